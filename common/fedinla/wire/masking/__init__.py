"""Secure aggregation by pairwise masks (Bonawitz et al. 2017), without their recovery of sites that drop out.

Each pair of sites derives one key stream, which one of them adds to its answer and the other subtracts. Only the sum
over every site is free of masks, and nobody holds anything that could unmask less than that.
"""

from fedinla.wire.masking.codec import TooNarrowError
from fedinla.wire.masking.digests import request_digest
from fedinla.wire.masking.masker import Masker, MaskSpentError
from fedinla.wire.masking.total import MaskedSum

__all__ = ["MaskSpentError", "MaskedSum", "Masker", "TooNarrowError", "request_digest"]
