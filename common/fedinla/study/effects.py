"""An `[effects.NAME]` table of the study file. It holds content, never a path: it also comes from the network."""

from functools import partial
from pathlib import Path
from typing import Any, Self

from pydantic import model_validator

from fedinla.effects import MODELS
from fedinla.effects.keys import EffectKeys
from fedinla.errors import InputError, suggest
from fedinla.geometry.content import MOST_NODES, repeated
from fedinla.geometry.sources import inline_graph, inline_mesh

_EXAMPLES = {
    "index": 'index = "column"',
    "coordinates": 'coordinates = ["x", "y"]',
    "range": "range = [first, last]",
    "graph": 'graph = "areas.graph"',
    "mesh": "mesh = { box = [x0, y0, x1, y1], max_edge = ... }",
}
_FOR_EVERY_MODEL = ("model", "over", "sites", "contains")
_LARGEST_INDEX = 2**53  # beyond it, floats skip whole numbers


class EffectSpec(EffectKeys):
    """Without `bins`, the nodes of a `range` are its whole numbers. `sites` are the only ones that have the effect.

    It `contains` the private terms whose groups each lie within one of its nodes.
    """

    over: "EffectSpec | None" = None

    @model_validator(mode="before")
    @classmethod
    def _check_spelling(cls, table: Any) -> Any:
        for key in map(str, table) if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                remedy = suggest(key, cls.model_fields) or f" The keys are {', '.join(cls.model_fields)}."
                raise ValueError(f"'{key}' is not a key of an effect.{remedy}")
        return table

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_keys()
        self._check_nodes()
        self._check_over()
        columns = self.label_columns + self.number_columns
        for kind, names in (("level", self.levels), ("site", self.sites), ("column", columns)):
            if twice := repeated(names or ()):
                raise ValueError(f"The {kind} '{twice[0]}' is named twice. Name each {kind} once.")
        return self

    def _check_keys(self) -> None:
        if self.model not in MODELS:
            raise ValueError(
                f"There is no model '{self.model}'.{suggest(self.model, MODELS)} The models are {', '.join(MODELS)}."
            )
        model = MODELS[self.model]
        given = [key for key in type(self).model_fields if getattr(self, key) and key not in _FOR_EVERY_MODEL]
        for key in given:
            if key not in model.required + model.optional:
                takers = ", ".join(name for name, other in MODELS.items() if key in other.required + other.optional)
                raise ValueError(f"The model {self.model} takes no `{key}`. Remove it, or choose from: {takers}.")
        for key in model.required:
            if key not in given:
                raise ValueError(f"The model {self.model} needs `{key}`. Add {_EXAMPLES.get(key, key)}.")

    def _check_nodes(self) -> None:
        if self.mesh and self.degrees != bool(self.mesh.centre):
            raise ValueError("A mesh has a `centre` if, and only if, its effect has degrees = true.")
        if self.bins and not self.range:
            raise ValueError(f"`bins` divides a range. Add {_EXAMPLES['range']}.")
        if self.range:
            low, high = self.range
            if self.levels:
                raise ValueError("`levels` and `range` both declare the nodes. Remove one.")
            if not -_LARGEST_INDEX < low < high < _LARGEST_INDEX:
                raise ValueError("`range` must run from a lower number to a higher one, both within ±9e15.")
            if not self.bins and (low % 1 or high % 1):
                raise ValueError("`range` must be whole numbers. For a continuous covariate, add `bins`.")
            if self._declared_nodes < (fewest := MODELS[self.model].fewest_nodes):
                raise ValueError(
                    f"The model {self.model} needs at least {fewest} nodes. Widen `range` or raise `bins`."
                )
        if self.fewest_nodes > MOST_NODES:
            raise ValueError(f"The effect has more than {MOST_NODES:,} nodes. Use fewer `bins` or a coarser mesh.")

    def _check_over(self) -> None:
        if self.over and not MODELS[self.over.model].serves_over:
            choices = ", ".join(name for name, model in MODELS.items() if model.serves_over)
            raise ValueError(f"`over` cannot be {self.over.model}. Choose from: {choices}.")
        if self.over and (self.over.over or self.over.sites or self.over.contains):
            raise ValueError("`over` takes no `over`, `sites` or `contains` of its own. Remove it.")


def inline_files(name: str, table: dict[str, Any], base: Path) -> dict[str, Any]:
    """The raw table of effect `name`, with content in place of paths (relative to `base`) and of a mesh to build."""
    inlined = dict(table)
    for key, inline in (("graph", inline_graph), ("mesh", partial(inline_mesh, degrees=table.get("degrees") is True))):
        if table.get(key) is not None:
            try:
                inlined[key] = inline(table[key], base)
            except InputError as error:
                raise InputError(f"[effects.{name}] {key}: {error.message}") from None
    return inlined
