import pytest

from fedinla.cluster.connection import connected


@pytest.fixture(scope="session")
def client():
    """Of the cluster that `--scheduler local` starts. Its nannies replace a worker that dies."""
    pytest.importorskip("distributed")
    with connected("local", sites=2) as running:
        yield running
