"""What a result with [privacy] guarantees and what that cost, in words, and its Table 1."""

from collections.abc import Iterator

import numpy as np

from fedinla.report.figures import rounded
from fedinla.report.shown import Shown
from fedinla.results import Result, Table
from fedinla.results.descriptive import KEYS, NOISE, ROWS
from fedinla.wording import counted


def privacy_note(result: Result) -> str:
    """Empty without [privacy]."""
    return " ".join(_sentences(result))


def _sentences(result: Result) -> Iterator[str]:
    if (keys := result.study.privacy) is None:
        return
    found, unit = result.summary["privacy"], keys.unit + f", of which {keys.most_rows} count" * bool(keys.person)
    yield f"The result is differentially private, with ε = {keys.epsilon:g} and δ = {keys.delta:g}, for {unit}."
    if "width" in found:
        subject = "areas' intervals" if keys.areas else "intervals"
        yield f"The {subject} allow for the noise, and are about {found['width']:.2f} times as wide as without it."
    study = result.study
    if "widths" in found and any(
        name in study.domain.ranges for each in study.terms.variables for name in each.columns
    ):
        yield (
            "Rows with outlying covariates count for less, so if a skewed covariate's effect is not linear, its "
            "estimate can differ from an ordinary fit's by more than its interval."
        )
    if found.get("local"):
        yield "It was fitted locally, where no ledger is kept: every further fit to these rows spends its ε again."


def privacy_sentences(result: Result) -> Iterator[str]:
    """For a paper's methods."""
    if (keys := result.study.privacy) is None:
        return
    yield (
        "Values were clamped to their declared ranges, and each row's contribution was bounded. Each site added "
        "discrete Gaussian noise to its sums (Canonne, Kamath and Steinke, 2020)."
    )
    yield privacy_note(result)
    if result.study.has_model and not keys.areas:
        yield "Default priors took their scales from the declared ranges and the noisy sums."


def noisy_exchange(result: Result) -> Iterator[str]:
    assert result.study.privacy
    summary = result.summary
    yield f"In {counted(summary['rounds'], 'round')} the sites answered with sums over their rows, each with noise."
    if summary["secure_aggregation"]:
        yield (
            "The answers were masked, and the sites shared the noise. The guarantee holds if at most "
            f"{counted(result.study.privacy.colluding, 'site')} colluded with the coordinator."
        )
    elif summary["privacy"].get("local"):
        yield "Whoever ran the fit held the rows, so the guarantee is only for those who see no more than this result."
    else:
        yield "The answers were not masked, so each site added all the noise that the guarantee needs."


def noisy_table_view(result: Result, table: Table) -> Shown:
    groups = table.columns[len(KEYS) :]
    figures = dict(zip((row[: len(KEYS)] for row in table.rows), table.numbers(*groups), strict=True))
    rows: list[list[str]] = []
    last = None
    for (name, level, statistic), values in figures.items():
        if (sds := figures.get((name, level, f"{statistic}{NOISE}"))) is None:
            continue
        cells = [_with_noise(value, sd, statistic == "count") for value, sd in zip(values, sds, strict=True)]
        label = {"count": str(level), "percent": f"{level} (%)"}.get(str(statistic), str(statistic))
        rows.append(["" if name == last else "Rows" if name == ROWS else str(name), label, *cells])
        last = name
    by = result.study.describe.by if result.study.describe else ""
    headings = ["", "", *(name.removeprefix(f"{by}=") for name in groups)]
    return Shown(f"{table.title}, by {by}" if by else table.title, headings, rows, table.note, keys=2)


def _with_noise(value: float, sd: float, is_count: bool) -> str:
    if np.isnan(sd):
        return "–"
    return f"{value:,.0f} ± {sd:,.1f}" if is_count else "{} ± {}".format(*rounded(np.array([value, sd]), sd))
