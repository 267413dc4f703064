from datetime import timedelta

import pytest

from tests.federation.consortium import Consortium


@pytest.fixture
def consortium(tmp_path):
    with Consortium(tmp_path) as running:
        yield running


@pytest.fixture
def impatient(tmp_path):
    """Ends a study at its first failure, for tests with a site that never answers."""
    with Consortium(tmp_path, grace=timedelta(0)) as running:
        yield running
