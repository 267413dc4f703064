"""A study as its steward is shown it, part by part. It is stored with the proposal, so keys may only be added."""

from collections.abc import Iterator
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict

from fedinla.wording import printable
from fedinla_client.audit.wording import listed


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True)


class Column(_Part):
    """`declared` is what the study says it holds. The rest is how the site read it, and quotes the rows."""

    name: str
    declared: str = ""
    kind: str = ""
    missing: int = 0
    content: str = ""


class Verdict(_Part):
    """`rule` is a key of the policy. "total" means that only the other sites' people can make up for a breach."""

    rule: str
    words: str
    outcome: Literal["kept", "broken", "total", "not applied", "not reached"]
    findings: tuple[str, ...] = ()


class Overlap(_Part):
    """An earlier study of the data set: the columns that both read, and how their rows compare."""

    study: str
    title: str
    columns: tuple[str, ...]
    rows: str


class Particulars(_Part):
    """A line that is indented belongs to the one before it. A study that cannot run here has only its terms."""

    id: str
    digest: str
    analyst: str
    dataset: str
    others: tuple[str, ...]
    masked: bool
    title: str = ""
    purpose: str = ""
    reference: str = ""
    analysis: tuple[str, ...] = ()
    rows: tuple[str, ...] = ()
    columns: tuple[Column, ...] = ()
    sums: tuple[str, ...] = ()
    labels: dict[str, tuple[str, ...]] = {}
    budget: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    verdicts: tuple[Verdict, ...] = ()
    overlaps: tuple[Overlap, ...] = ()
    fault: tuple[str, ...] = ()
    private: bool = False

    def having(self, **parts: object) -> Self:
        return self.model_copy(update=parts)

    def warned(self, *warnings: str) -> Self:
        return self.having(warnings=tuple(dict.fromkeys([*self.warnings, *warnings])))

    @property
    def heading(self) -> str:
        return printable(f"Study {self.id}, proposed by {self.analyst} (hash {self.digest[:12]})")

    def text(self) -> str:
        """For a terminal. Whatever it says, the console shows too."""
        lines = [self.heading]
        about = {"Title": self.title, "Purpose": " ".join(self.purpose.split()), "Reference": self.reference}
        lines += [f"{name}, in the analyst's words: {text}" for name, text in about.items() if text]
        lines += [*self.analysis, *(self.fault or self._exchange()), *self.remarks]
        return "\n".join(map(printable, [*lines, *(f"Warning: {warning}" for warning in self.warnings)]))

    def _exchange(self) -> Iterator[str]:
        yield from self.rows
        yield f"Columns read: {', '.join(column.name for column in self.columns)}"
        yield from (f"  '{column.name}': {column.declared}" for column in self.columns if column.declared)
        yield f"Other sites: {', '.join(self.others) or 'none'}"
        cover = "masked so that the coordinator sees only the total over sites"
        yield f"What leaves, as sums over this site's rows, {cover if self.masked else 'NOT masked'}:"
        yield from (f"  - {words}" for words in self.sums)
        for column, sent in self.labels.items():
            yield f"Labels that leave NOT masked, from '{column}': {listed(sent)}"
        if not self.labels:
            yield "No labels leave."
        yield from self.budget
