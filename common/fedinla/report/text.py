"""A result as plain text."""

import textwrap
import unicodedata
from collections.abc import Iterator, Mapping, Sequence

from fedinla.report.descriptive import counts_in_words
from fedinla.report.figures import ratios, table_row
from fedinla.report.hazards import hazard_rows
from fedinla.report.meaning import criteria, default_priors, ratio_coefficients, ratio_name, run_in_brief, subset_lines
from fedinla.report.privacy import privacy_note
from fedinla.report.robust import robust_note
from fedinla.report.tables import shown_tables
from fedinla.results import Estimates, Result
from fedinla.wording import counted, printable

_HEADINGS = ("mean", "sd", "2.5%", "50%", "97.5%")
_MOST_PRIORS = 8  # lines
_NOTE_WIDTH = 100


def aligned(rows: Sequence[Sequence[str]], right: Sequence[int] = ()) -> list[str]:
    """Lines in which the cells stand in columns, flush left but for the columns `right`."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(_width(row[j]) for row in cells if j < len(row)) for j in range(max(map(len, cells)))]

    def padded(j: int, cell: str) -> str:
        gap = " " * (widths[j] - _width(cell))
        return gap + cell if j in right else cell + gap

    return ["  ".join(padded(j, cell) for j, cell in enumerate(row)).rstrip() for row in cells]


def describe(result: Result) -> str:
    conditions, rows = ratio_coefficients(result), []
    if result.fixed.names:
        rows += [
            ["Fixed effects", *_HEADINGS, f" {ratio_name(result)} (95%)" if conditions else ""],
            *_rows(result.coefficients, conditions),
            [],
        ]
    if result.hyper.names:
        rows += [["Hyperparameters", *_HEADINGS], *_rows(result.hyper, {}), []]
    heading = [" ".join(result.study.formula.split()), *subset_lines(result), run_in_brief(result)]
    lines = [*map(printable, filter(None, [*heading, counts_in_words(result)])), ""]
    lines += aligned(rows, right=range(1, 6)) if rows else []
    if note := robust_note(result) or privacy_note(result):
        lines += [*textwrap.wrap(printable(note), _NOTE_WIDTH), ""]
    if tests := hazard_rows(result):
        lines += [*aligned([["Proportional hazards", "chi-square", "df", "p"], *tests], right=range(1, 4)), ""]
    for shown in shown_tables(result).values():
        if shown.rows and shown.in_terminal:
            numbers = range(shown.keys, len(shown.headings))
            lines += [printable(shown.title), *aligned([shown.headings, *shown.rows], right=numbers), ""]
    lines += _default_priors(result)
    shared = [f"{name} ({counted(len(table.names), 'node')})" for name, table in result.effects.items()]
    private = [f"{name} ({counted(count, 'group')})" for name, count in result.plan.private.items()]
    for kind, names in (("Shared", shared), ("Private", private)):
        lines += [printable(f"{kind} effects: {', '.join(names)}")] if names else []
    if scores := [f"{criterion.name} {criterion.value:.1f}" for criterion in criteria(result)]:
        lines.append(f"Fit: {', '.join(scores)}")
    return "\n".join(lines + _estimated_error(result)).rstrip()


def _estimated_error(result: Result) -> list[str]:
    """Nothing for a result that was stored without one."""
    diagnostics = result.summary.get("diagnostics", {})
    if "estimated_error_sd" not in diagnostics:
        return []
    error = diagnostics["estimated_error_sd"]
    line = "Estimated worst error: " + ("not known" if error is None else f"{error:.2f} posterior sd")
    if draws := diagnostics.get("check_effective_draws"):
        line += f" (importance sampling: {draws:,.0f} effective draws)"
    return [line]


def _default_priors(result: Result) -> list[str]:
    """Hyperparameters first, as their priors matter most. Parameters with the same prior share a line."""
    defaults, sharing = default_priors(result), dict[str, list[str]]()
    for name in (*result.hyper.names, *result.fixed.names):
        if name in defaults:
            sharing.setdefault(defaults[name], []).append(name)
    if not sharing:
        return []
    rows = [
        [", ".join(names[:3]) + f" and {len(names) - 3:,} more" * (len(names) > 3), prior]
        for prior, names in sharing.items()
    ]
    rest = sum(map(len, list(sharing.values())[_MOST_PRIORS:]))
    more = [f"and {rest:,} more, in summary.json"] if rest else []
    return ["Default priors", *aligned(rows[:_MOST_PRIORS]), *more, ""]


def _rows(estimates: Estimates, conditions: Mapping[str, str]) -> Iterator[list[str]]:
    for name, values in zip(estimates.names, estimates.values, strict=True):
        as_ratio = " {1} ({0} to {2}) {3}".format(*ratios(values[2:]), conditions[name]) if name in conditions else ""
        yield [name, *table_row(values), as_ratio]


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)
