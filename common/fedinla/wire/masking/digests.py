"""Hashes that bind a signature or a mask to its context."""

import hashlib
import json
from collections.abc import Iterable

import numpy as np

from fedinla.sites import Request


def digest_of(parts: Iterable[bytes | memoryview]) -> bytes:
    """SHA-256 of the parts, each after its length, so that no two lists of parts read alike."""
    state = hashlib.sha256()
    for part in parts:
        state.update(memoryview(part).nbytes.to_bytes(8, "little"))
        state.update(part)
    return state.digest()


def request_digest(request: Request) -> bytes:
    """Covers all of the request that travels, whatever the order of its mappings."""
    # Kept with the request as a cached property would be: a site's log, policy and masks each need it.
    if "digest" not in vars(request):
        vars(request)["digest"] = _digest(request)
    return vars(request)["digest"]


def _digest(request: Request) -> bytes:
    names = sorted(request.arrays)
    header = [
        request.kind,
        request.plan,
        request.wide,
        [(name, np.shape(request.arrays[name])) for name in names],
        [(name, [int(length) for length in request.expects[name]]) for name in sorted(request.expects)],
    ]
    values = (np.ascontiguousarray(request.arrays[name], dtype="<f8").ravel().data for name in names)
    return digest_of([json.dumps(header).encode(), *values])
