from contextlib import closing

import pytest

from tests.faults.deployment import Deployment


@pytest.fixture(scope="module")
def shared_deployment(tmp_path_factory):
    with closing(Deployment(tmp_path_factory.mktemp("consortium"))) as deployment:
        yield deployment


@pytest.fixture
def deployment(shared_deployment):
    shared_deployment.mend()
    return shared_deployment
