"""Arithmetic on columns, as a tree that is walked and never `eval`ed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from fedinla.arrays import Floats

FUNCTIONS: Mapping[str, Callable[[Floats], Floats]] = {
    "I": np.positive,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sqrt": np.sqrt,
}
_UNARY: Mapping[str, Callable[[Floats], Floats]] = {**FUNCTIONS, "(": np.positive, "negate": np.negative}
_BINARY: Mapping[str, Callable[[Floats, Floats], Floats]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}


@dataclass(frozen=True)
class Expression:
    """A `column` or a `number` (its spelling is `token`), or an operator or function applied to `arguments`."""

    operator: str
    token: str = ""
    arguments: tuple["Expression", ...] = ()

    @property
    def is_column(self) -> bool:
        return self.operator == "column"

    @property
    def columns(self) -> tuple[str, ...]:
        if self.is_column:
            return (self.token,)
        return tuple(dict.fromkeys(name for argument in self.arguments for name in argument.columns))

    def evaluate(self, numbers: Mapping[str, Floats]) -> Floats:
        """May hold NaN or infinities, as log(0) does; the caller checks."""
        if self.is_column:
            return numbers[self.token]
        if self.operator == "number":
            return np.array(float(self.token))
        values = [argument.evaluate(numbers) for argument in self.arguments]
        with np.errstate(all="ignore"):
            return _BINARY[self.operator](*values) if len(values) == 2 else _UNARY[self.operator](values[0])

    def __str__(self) -> str:
        """Spaced as R prints it, since this names the coefficient."""
        if not self.arguments:
            return self.token
        first = self.arguments[0]
        if len(self.arguments) == 2:
            gap = "" if self.operator in "^/" else " "
            return f"{first}{gap}{self.operator}{gap}{self.arguments[1]}"
        return f"-{first}" if self.operator == "negate" else f"{self.operator.strip('(')}({first})"
