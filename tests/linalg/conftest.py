import pytest


@pytest.fixture(params=["cholmod", "scipy", "dense"])
def backend(request):
    if request.param == "cholmod":
        pytest.importorskip("sksparse.cholmod")
    return request.param


@pytest.fixture(params=["cholmod", "scipy"])
def sparse_backend(request):
    if request.param == "cholmod":
        pytest.importorskip("sksparse.cholmod")
    return request.param
