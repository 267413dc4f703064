"""Sparse symmetric algebra: factor, solve, log-determinant, selected inverse and sampling under linear constraints."""

from fedinla.linalg.base import NotPositiveDefiniteError
from fedinla.linalg.factor import Factor
from fedinla.linalg.memory import reuse_freed_memory
from fedinla.linalg.pattern import Pattern
from fedinla.linalg.solver import Solver, default_backend
from fedinla.linalg.threads import blas_threads, cores, in_order, in_threads, is_alone

__all__ = [
    "Factor",
    "NotPositiveDefiniteError",
    "Pattern",
    "Solver",
    "blas_threads",
    "cores",
    "default_backend",
    "in_order",
    "in_threads",
    "is_alone",
    "reuse_freed_memory",
]
