import pytest

from fedinla.linalg import compiled

# A statement after which a process is as if installed without a compiler.
NO_KERNEL = "import fedinla.linalg.compiled as compiled; compiled.is_built = lambda: False"


@pytest.fixture(params=["compiled", "cholmod", "scipy", "dense"])
def backend(request):
    return available(request.param)


@pytest.fixture(params=["compiled", "cholmod", "scipy"])
def sparse_backend(request):
    return available(request.param)


def available(name):
    if name == "cholmod":
        pytest.importorskip("sksparse.cholmod")
    if name == "compiled" and not compiled.is_built():
        pytest.skip("the kernel is not built: run python hatch_build.py")
    return name
