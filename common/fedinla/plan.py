"""What the set-up rounds agree on. With the study it fixes the model, at the coordinator and at every site."""

from typing import Self

from pydantic import BaseModel, ConfigDict, FiniteFloat, NonNegativeInt, ValidationError

from fedinla.errors import InputError


class Moments(BaseModel):
    """Pooled over all rows. `sd` is 0 for a constant."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    mean: FiniteFloat
    sd: FiniteFloat = 0.0


class Plan(BaseModel):
    """Each round of the set-up fills in more of it. Everything here is pooled over the sites.

    factors:    levels of each factor in the formulas, the reference first.
    groups:     labels of each shared grouping, by its columns joined with ':'.
    private:    number of groups of each private term.
    nesting:    the private terms from the outermost in; empty if they are crossed.
    columns:    moments of each fixed and random-slope column, by coefficient name.
    predictors: moments of a rough guess at the linear predictor less its offset, by variant.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    sites: tuple[str, ...]
    factors: dict[str, tuple[str, ...]] = {}
    groups: dict[str, tuple[str, ...]] = {}
    rows: NonNegativeInt = 0
    rows_left_out: NonNegativeInt = 0
    private: dict[str, NonNegativeInt] = {}
    nesting: tuple[str, ...] = ()
    columns: dict[str, Moments] = {}
    predictors: dict[str, Moments] = {}

    def to_json(self) -> str:
        return self.model_dump_json()

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        try:
            return cls.model_validate_json(text)
        except ValidationError:
            raise InputError("The plan of the study is malformed. Check that all run the same release.") from None
