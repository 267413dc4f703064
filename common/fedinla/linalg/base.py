"""What a backend provides: the Cholesky factor of a positive definite matrix. Constraints are added above it."""

from typing import Protocol, runtime_checkable

from fedinla.arrays import Floats
from fedinla.errors import FitError


class NotPositiveDefiniteError(FitError):
    """A factorisation broke down. `node` is where, in the caller's numbering; the cause may lie with its neighbours."""

    def __init__(self, node: int) -> None:
        super().__init__(
            f"The precision matrix is not positive definite at latent node {node}. "
            "Look for collinear terms, or give tighter priors."
        )
        self.node = int(node)

    def __reduce__(self) -> tuple[type["NotPositiveDefiniteError"], tuple[int]]:
        # Dask copies a worker's exception by its constructor's arguments.
        return type(self), (self.node,)


class Cholesky(Protocol):
    """A = RRᵀ, where R is a lower triangle with its rows permuted. No method changes its argument."""

    log_det: float

    def solve(self, rhs: Floats) -> Floats:
        """A⁻¹ rhs, for (size,) or (size, m)."""

    def correlate(self, noise: Floats) -> Floats:
        """R⁻ᵀ noise, for (size, m): standard normal columns become draws of N(0, A⁻¹)."""

    def selected_inverse(self) -> Floats:
        """A⁻¹ on the pattern's entries, as a new (nnz,) array."""


@runtime_checkable
class Divisible(Protocol):
    """A `Cholesky` whose selected inverse can be shared out."""

    def inverse_part(self, part: int, parts: int) -> Floats:
        """A⁻¹ on some of the pattern's entries and zero on the others, so that the `parts` add up to the whole."""


class Analysis(Protocol):
    """The work on a pattern that all matrices with that pattern share."""

    flops: float
    factor_bytes: int

    def factor(self, values: Floats) -> Cholesky:
        """From finite (nnz,) values. Raises NotPositiveDefiniteError."""
