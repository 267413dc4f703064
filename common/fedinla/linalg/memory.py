"""Keeping freed memory in the process, for programs that factorise large matrices over and over."""

import ctypes
import platform

import numpy as np

_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4
_M_ARENA_MAX = -8


def reuse_freed_memory() -> None:
    """Tell glibc's allocator to keep large freed blocks for the next request. Does nothing with another C library.

    By default each large block goes back to the kernel, and every page of the next factor faults in again. The
    change lasts for the life of the process, which then stays at its peak size: it is for commands that fit and
    exit, and not for a daemon or a library call.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_ARENA_MAX, 1)  # a thread's own arena would give its blocks back
        mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)


def expect_large_temporaries() -> None:
    """The mild form, safe in any process: glibc keeps blocks up to the largest yet freed, if that was under 32 MB."""
    np.empty(31 << 20, dtype=np.uint8)  # never touched, so it takes no memory
