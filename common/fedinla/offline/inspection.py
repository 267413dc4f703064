"""A site's file against a study, offline: how it is read, and what a fit would stop on there.

Everything here quotes the file, and is for the site's eyes only.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from fedinla.backends.inprocess import InProcessSites
from fedinla.checks.set_up import what_excludes
from fedinla.errors import InputError
from fedinla.findings import Finding
from fedinla.inla.layout import with_sparse_layout
from fedinla.inla.setup import agree
from fedinla.local.columns import effect_nodes
from fedinla.local.descriptive.answers import described_labels
from fedinla.local.imputation.gaps import Withhold
from fedinla.local.overview import Reading, readers
from fedinla.local.private.contained import check_contained
from fedinla.local.rows import Rows
from fedinla.local.site import Site
from fedinla.model import Model
from fedinla.model.layout import MAX_ENTRIES
from fedinla.plan import Transform
from fedinla.study import Study
from fedinla.study.errors import PooledRowsError
from fedinla.study.formula import SITE
from fedinla.tables import Table
from fedinla.wording import counted


@dataclass
class Inspection:
    """`rows` is empty if the complete rows could not be worked out, and else holds them."""

    columns: list[Reading] = field(default_factory=list)
    rows: list[Rows] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    transforms: dict[str, Transform] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    anonymous: tuple[str, ...] = ()  # the private terms without whose nodes the study would be too large

    def attempt(self, step: Callable[[], object]) -> None:
        try:
            step()
        except InputError as error:
            if str(error) not in self.problems:
                self.problems.append(str(error))


def inspect(study: Study, table: Table, person: str = "", withhold: Withhold | None = None) -> Inspection:
    """Goes on after a problem wherever it can, so that one look shows them all."""
    found = Inspection(notes=list(table.notes))
    for read in readers(study, table):
        found.attempt(partial(lambda read: found.columns.append(read()), read))
    if not found.problems:
        found.attempt(lambda: _rehearse_set_up(study, table, person, withhold, found))
    return found


def _rehearse_set_up(study: Study, table: Table, person: str, withhold: Withhold | None, found: Inspection) -> None:
    """The set-up rounds with this site alone, then its rows' places in each effect."""
    alone = _as_if_alone(study, table.name)
    site = Site(alone, [table], person=person, withhold=withhold)
    found.rows, (found.findings,) = site.parts, site.file_findings
    if alone.priors != study.priors:
        found.notes.append("Some names under [priors] depend on the other sites, so none is checked here.")
    if table.has(SITE) and any(term.private for term in study.random_terms.values()):
        found.notes.append(f"The column '{SITE}' is ignored: in a formula, `{SITE}` is the name of the site.")
    for (column, label), count in site.parts[0].selection.labels.items():
        found.notes += [] if count else [f"The study names the label '{label}', which '{column}' does not have here."]
    for column, lines in site.parts[0].selection.imputed.items():
        found.notes.append(f"'{column}' would be imputed in {counted(len(lines), 'row')}.")
    if rare := [name for name in study.imputed_columns(study) if withhold and name in site.parts[0].left_out]:
        found.notes.append(
            f"Some rows that lack '{rare[0]}' stay out: they also lack what cannot be imputed, or the rows with their "
            "pattern of gaps do not pass the policy on their own."
        )
    if not site.with_rows:
        found.notes.append(f"{what_excludes(study)} leaves no complete row here, so this site would answer with zeros.")
        return
    if study.describe:
        found.attempt(partial(described_labels, site))
        found.notes.append("A policy refuses no cell of [describe]. It merges or withholds those that are too small.")
    if not study.has_model:
        return
    try:
        plan = agree(alone, InProcessSites({table.name: site})).plan
    except PooledRowsError as error:
        found.notes.append(f"Other sites' rows may mend this, so the model is not checked here: {error.message}")
        return
    found.transforms = plan.transforms
    if any(each.operator in ("ns", "s") and str(each) in plan.transforms for each in alone.expressions):
        found.notes.append("The policy is tried with knots at this file's quantiles. A study uses the pooled ones.")
    model = Model(alone, plan)
    for effect in model.effects:
        found.attempt(partial(effect_nodes, site.parts[0], effect, plan))
    found.attempt(partial(check_contained, model, site.parts[0]))

    def agree_on_layout() -> None:
        sparse = with_sparse_layout(model, InProcessSites({table.name: site}))
        found.anonymous = tuple(sparse.plan.anonymous) if model.structure.entries > MAX_ENTRIES else ()

    found.attempt(agree_on_layout)


def _as_if_alone(study: Study, site: str) -> Study:
    """Without what refers to other sites' effects, families or levels."""
    keys: dict[str, object] = {}
    effects = {name: spec for name, spec in study.effects.items() if name in study.effects_at(site)}
    if study.variants or effects != study.effects or any("[" in name for name in study.priors):
        keys |= {"priors": {}, "per_site": ()}
    if "cuts" not in study.likelihoods[study.variant_at(site)].distribution.takes:
        keys["cuts"] = ()
    return study.having(**keys, effects=effects)
