import pytest

from tests.federation.consortium import Consortium


@pytest.fixture
def consortium(tmp_path):
    with Consortium(tmp_path) as running:
        yield running
