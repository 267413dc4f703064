"""The study's choices for the consensus method, and the blocks that `fedinla partition` writes into it."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, model_validator

Scheme = Literal["correlated", "independent"]
Determinant = Literal["exact", "surrogate"]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Cut(_Table):
    by: str = Field(description="An effect's name, or NAME.over for its second factor.")
    blocks: tuple[NonNegativeInt, ...] = Field(min_length=2, description="The block of each of its nodes, from 0.")

    @property
    def count(self) -> int:
        return max(self.blocks) + 1

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(set(self.blocks)) != self.count:
            raise ValueError("The blocks must be numbered from 0, with none left out")
        return self


class Partition(_Table):
    scheme: Scheme = Field("correlated", description="Whether the links between blocks are kept.")
    determinant: Determinant = Field("exact", description="'surrogate' leaves out the interface term.")
    cuts: tuple[Cut, ...] = Field(min_length=1, max_length=2)
    parts: dict[str, tuple[NonNegativeInt, ...]] = Field(min_length=1, description="Each site's block in each cut.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, blocks in self.parts.items():
            if len(blocks) != len(self.cuts) or any(b >= cut.count for b, cut in zip(blocks, self.cuts, strict=True)):
                raise ValueError(f"The part '{name}' needs one existing block for each cut")
        return self


class ConsensusOptions(_Table):
    prior: Literal["divided", "equal", "size"] = Field(
        "divided", description="A site's share of the prior: all, to be divided out; 1/n; or more for fewer rows."
    )
    joint: Literal["combined", "product"] = Field(
        "combined", description="The hyperparameters' density: from the combined field, or the product of the sites'."
    )
    correction: Literal["after", "before", "none"] = Field(
        "after", description="When the variational correction of the mean is made: after or before combining."
    )
    recentre: bool = Field(True, description="Whether spare rounds place the design again.")
    draw_weights: Literal["precision", "marginal_likelihood"] = Field(
        "precision", description="How consensus Monte Carlo averages the sites' draws."
    )
    partition: Partition | None = None
