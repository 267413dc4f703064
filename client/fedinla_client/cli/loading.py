"""Loading the library quickly, since that is most of a small fit's time."""

import gc
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# SciPy asks NumPy for every attribute, which imports these. Nothing here uses them.
_UNUSED = ("f2py", "testing")


@contextmanager
def quick_imports() -> Iterator[None]:
    """For a command that fits and exits. What imports create is never garbage, so the collector is kept off it."""
    gc.disable()
    try:
        for name in _UNUSED:
            _load_on_first_use(name)
        yield
    finally:
        gc.freeze()
        gc.enable()


def _load_on_first_use(name: str) -> None:
    import numpy as np

    if f"numpy.{name}" not in sys.modules and (spec := importlib.util.find_spec(f"numpy.{name}")) and spec.loader:
        spec.loader = importlib.util.LazyLoader(spec.loader)
        sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        setattr(np, name, module)
