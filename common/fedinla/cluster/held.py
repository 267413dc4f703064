"""What a worker keeps for the points. Each travels as its recipe, and is built where it is first used.

Dask frees memory by pickling a result to disk, which here lets go of the factor.
"""

import threading
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import cached_property
from typing import Any

from fedinla.arrays import Floats, Ints
from fedinla.errors import FedinlaError
from fedinla.linalg import Factor
from fedinla.model import Model
from fedinla.model.field import Field
from fedinla.plan import Plan
from fedinla.study import Study


class HeldField:
    def __init__(self, study: str, plan: str, occupied: Ints | slice) -> None:
        self._recipe = study, plan, occupied

    @cached_property
    def field(self) -> Field:
        study, plan, occupied = self._recipe
        return Field(Model(Study.from_json(study), Plan.from_json(plan)), occupied)

    def __reduce__(self) -> tuple[Any, ...]:
        return HeldField, self._recipe


class HeldFactor:
    def __init__(self, of: HeldField, theta: Floats, curvature: Floats) -> None:
        self._of, self._theta, self._curvature = of, theta, curvature
        self._factor: Factor | None = None
        self._lock = threading.Lock()  # that of a `cached_property` would be shared by all points in Python 3.11

    def apply(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        """An error is returned, because Dask would log a raised one, and a matrix that does not factorise is usual."""
        try:
            with self._lock:
                self._factor = self._factor or self._of.field.factor(self._theta, self._curvature)
            return function(self._of.field, self._factor, *deepcopy(arguments))  # aligned, as in process
        except FedinlaError as error:
            return error

    def __reduce__(self) -> tuple[Any, ...]:
        return HeldFactor, (self._of, self._theta, self._curvature)
