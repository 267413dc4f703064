"""The keys of an `[effects.NAME]` table, from which a latent model is built. `fedinla.study.effects` checks them."""

from pydantic import Field

from fedinla.geometry.content import Content, GraphContent, MeshContent


class EffectKeys(Content):
    model: str
    index: str | None = Field(default=None, min_length=1)
    coordinates: tuple[str, str] | None = None
    degrees: bool = Field(default=False, strict=True)
    range: tuple[float, float] | None = None
    cyclic: bool = False
    bins: int | None = Field(default=None, ge=2, strict=True)
    levels: tuple[str, ...] | None = Field(default=None, min_length=1)
    graph: GraphContent | None = None
    mesh: MeshContent | None = None
    over: "EffectKeys | None" = None
    sites: tuple[str, ...] | None = Field(default=None, min_length=1)
    contains: tuple[str, ...] | None = Field(default=None, min_length=1)

    @property
    def open_indices(self) -> tuple[str, ...]:
        """Index columns whose labels must be agreed from the sites' data."""
        return tuple(part.index for part in self._factors if part.index and not part._declared_nodes)

    @property
    def label_columns(self) -> tuple[str, ...]:
        return tuple(part.index for part in self._factors if part.index and not part.range)

    @property
    def number_columns(self) -> tuple[str, ...]:
        return (*(self.coordinates or ()), *(part.index for part in self._factors if part.index and part.range))

    @property
    def _factors(self) -> tuple["EffectKeys", ...]:
        return (self, self.over) if self.over else (self,)

    @property
    def fewest_nodes(self) -> int:
        """Before the sites' labels are known."""
        return max(self._declared_nodes, 1) * (self.over.fewest_nodes if self.over else 1)

    @property
    def _declared_nodes(self) -> int:
        """Along this table's own axis; 0 if the sites' data decide."""
        if self.range:
            return self.bins or int(self.range[1]) - int(self.range[0]) + 1
        return len(self.mesh.vertices if self.mesh else self.graph.labels if self.graph else self.levels or ())
