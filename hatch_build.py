"""Compiles the sparse kernel into the wheel. Without a C compiler the wheel is pure Python, and fits are slower.

In a checkout, `python hatch_build.py` compiles it again.
"""

import hashlib
import os
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import Any

_SOURCE = Path(__file__).parent / "common/fedinla/linalg/kernel.c"


def compile_kernel() -> Path | None:
    """The library, under the name that `fedinla.linalg.compiled` looks for."""
    library = _SOURCE.with_name(f"kernel-{hashlib.sha256(_SOURCE.read_bytes()).hexdigest()[:12]}.so")
    compiler = shlex.split(os.environ.get("CC") or "cc")
    try:
        subprocess.run([*compiler, "-std=c99", "-O3", "-shared", "-fPIC", "-o", library, _SOURCE], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        print(f"fedinla goes without its compiled kernel: {error}", file=sys.stderr)
        return None
    return library


def get_build_hook() -> type:
    from hatchling.builders.hooks.plugin.interface import BuildHookInterface

    class Hook(BuildHookInterface):
        def initialize(self, version: str, build_data: dict[str, Any]) -> None:
            library = compile_kernel()
            if library and version != "editable":
                build_data["force_include"][str(library)] = f"fedinla/linalg/{library.name}"
                # It does not use Python's C API, so it suits every Python on the platform.
                platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
                build_data.update(pure_python=False, tag=f"py3-none-{platform}")

    return Hook


if __name__ == "__main__":
    sys.exit(compile_kernel() is None)
