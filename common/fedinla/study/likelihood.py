"""The keys that say how a site's response depends on the latent field."""

from itertools import pairwise
from typing import Self

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat

from fedinla.errors import InputError, suggest
from fedinla.families import FAMILIES
from fedinla.families.base import Family
from fedinla.study.formula import Formula, parse_formula

MAX_CUTS = 500
_KNOWN_VARIANCES = "gaussian_known"
_FAMILY_KEYS = ("family", "trials", "event", "variance", "event_label")


class Likelihood(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    formula: str = Field(description="R style, as in 'deaths ~ age + offset(log(expected)) + (1 | site)'.")
    family: str = Field(description="The distribution of the response.")
    trials: str | None = Field(None, description="Column of binomial trials.")
    event: str | None = Field(None, description="Column of 1 = event, 0 = censored.")
    variance: str | None = Field(None, description="Column of known Gaussian variances.")
    event_label: str | None = Field(None, description="The label that means 1 in a binary response or in `event`.")
    cuts: tuple[FiniteFloat, ...] = Field((), max_length=MAX_CUTS, description="Where a cox baseline hazard may step.")

    @property
    def terms(self) -> Formula:
        return parse_formula(self.formula)

    @property
    def distribution(self) -> Family:
        return FAMILIES[_KNOWN_VARIANCES if self.family == "gaussian" and self.variance else self.family]

    @property
    def extra_column(self) -> str | None:
        return self.trials or self.event or self.variance

    @property
    def binary_response(self) -> bool:
        return self.distribution.binary and self.trials is None and self.terms.response.is_column

    def checked(self) -> Self:
        """Raises InputError if the keys do not fit together."""
        parse_formula(self.formula)
        known = sorted(set(FAMILIES) - {_KNOWN_VARIANCES})
        if self.family not in known:
            raise InputError(
                f"The family '{self.family}' is not one of {', '.join(known)}.{suggest(self.family, known)}"
            )
        family = self.distribution
        for key in ("trials", "event", "variance"):
            if getattr(self, key) is not None and key != family.extra:
                raise InputError(f"The key '{key}' does not apply to the {self.family} family. Remove it.")
        if family.needs_extra and not self.extra_column:
            raise InputError(f'The {self.family} family needs {family.extra} = "column".')
        if self.event_label is not None and not (self.binary_response or self.event):
            raise InputError("'event_label' applies to a binary response or an 'event' column only. Remove it.")
        if self.family == "cox" and (not self.cuts or any(a >= b for a, b in pairwise((0.0, *self.cuts)))):
            raise InputError("The cox family needs positive, increasing cut points, as in cuts = [0.5, 1, 2, 5].")
        return self


class Variant(BaseModel):
    """How some sites differ. A key left out is the study's, but a new `family` brings its own columns."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    sites: tuple[str, ...] = Field(min_length=1, description="The sites that differ.")
    formula: str | None = None
    family: str | None = None
    trials: str | None = None
    event: str | None = None
    variance: str | None = None
    event_label: str | None = None
    own_intercept: bool = Field(True, description="Whether these sites' intercept may differ from the others'.")

    def applied_to(self, base: Likelihood) -> Likelihood:
        inherited = {key: getattr(base, key) for key in ("formula", "cuts", *(() if self.family else _FAMILY_KEYS))}
        return Likelihood(**inherited | self.model_dump(include={"formula", *_FAMILY_KEYS}, exclude_none=True))
