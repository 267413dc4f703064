"""The pages. Every value passes through Jinja's escaping, and the shared report is drawn from the `Result` alone."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from fedinla.arrays import Floats
from fedinla.marginals import PROBABILITIES, Mixture
from fedinla.model import Model
from fedinla.model.between_sites import why_not_compared
from fedinla.model.coding import INTERCEPT
from fedinla.model.terms import PrivateTerm
from fedinla.report import figures, meaning, methods, parameters, wording
from fedinla.report.charts import Chart, Interval, Maps
from fedinla.report.curves import curve_charts, curve_names
from fedinla.report.effects import Unit, column_title, effect_charts, level_charts
from fedinla.report.hazards import hazard_rows
from fedinla.report.privacy import privacy_note
from fedinla.report.robust import interval_kind, robust_note
from fedinla.report.tables import observed_view, shown_tables
from fedinla.results import PrivateResult, Result
from fedinla.results.folder import site_folder
from fedinla.results.spreadsheet import file_name
from fedinla.study.formula import SITE
from fedinla.wording import counted, printable

REPORT = "report.html"
FIGURES = "figures"
_SURPRISING_ROWS = 5


def draw_pages(result: Result, private: Mapping[str, PrivateResult]) -> dict[str, str]:
    """By their paths in the result folder, with each chart of the shared report as an SVG file."""
    if not result.study.has_model:
        return _description_pages(result)
    model = Model(result.study, result.plan)
    with np.errstate(all="ignore"):
        pages = _shared_pages(result, model)
        for site, own in private.items():
            drawn = _figures({name: observed_view(table).charts for name, table in own.tables.items()})
            own_pages = {REPORT: _site_page(result, model, own), **drawn}
            pages |= {f"{site_folder(site)}/{path}": text for path, text in own_pages.items()}
        return pages


def notebook_view(result: Result) -> str:
    return _render("notebook.html", result, tables=shown_tables(result))


def _shared_pages(result: Result, model: Model) -> dict[str, str]:
    forests, spreads = parameters.coefficient_forest(result, model), list(parameters.heterogeneity(result, model))
    densities = [parameters.hyper_curve(result, model, index) for index in range(len(result.hyper.names))]
    curves = {name: curve_charts(result, model, name) for name in curve_names(model)}
    effects = {each.name: effect_charts(result, each) for each in model.effects if each.name not in model.smooths}
    tables = shown_tables(result)
    page = _render(
        REPORT,
        result,
        tables=tables,
        forests=forests,
        hazards=hazard_rows(result),
        heterogeneity=spreads,
        densities=densities,
        curves=curves,
        effects=effects,
        parts=wording.random_parts(result, model),
        likelihood=" ".join(wording.likelihood_sentences(result)),
        priors=wording.priors_in_words(result, model),
        exchange=" ".join(methods.exchange_sentences(result)),
        paragraph=methods.methods_paragraph(result, model),
    )
    charts: dict[str, Sequence[Chart]] = {name: shown.charts for name, shown in tables.items()}
    charts |= {"fixed": forests, "hyper": densities, "heterogeneity": [each.chart for each in spreads]}
    charts |= {f"curve-{name}": drawn for name, drawn in curves.items()}
    charts |= {f"effect-{name}": drawn for name, drawn in effects.items()}
    return {REPORT: page, **_figures(charts)}


def _description_pages(result: Result) -> dict[str, str]:
    tables, exchange = shown_tables(result), " ".join(methods.exchange_sentences(result))
    paragraph = methods.description_paragraph(result)
    page = _render("description.html", result, tables=tables, exchange=exchange, paragraph=paragraph)
    return {REPORT: page, **_figures({name: shown.charts for name, shown in tables.items()})}


def _figures(charts: Mapping[str, Sequence[Chart]]) -> dict[str, str]:
    template, files = _environment().get_template("figure.svg"), {}
    for name, drawn in charts.items():
        for number, chart in enumerate(drawn, 1):
            stem = file_name(f"{name}-{number}" if len(drawn) > 1 else name)
            files[f"{FIGURES}/{stem}.svg"] = template.render(chart=chart, title=chart.title).strip()
    return files


def _site_page(result: Result, model: Model, own: PrivateResult) -> str:
    terms = (term for term in model.private if term.name in own.effects)
    return _render(
        "site.html",
        result,
        site=own.site,
        effects={term.name: list(_against_consortium(result, term, own)) for term in terms},
        parts=wording.random_parts(result, model),
        tables={name: observed_view(table) for name, table in own.tables.items()},
        not_compared=why_not_compared(model),
        surprising=_surprising(own.rows),
    )


def _against_consortium(result: Result, term: PrivateTerm, own: PrivateResult) -> Iterator[Chart]:
    table, between = own.effects[term.name], parameters.group_variances(result, term)
    ranges = Mixture(result.support.weights, 0 * between, between, 0 * between).quantiles(PROBABILITIES).T
    count, anyone = len(table.names) // len(term.columns), "site" if term.grouping == (SITE,) else "group"
    for index, (column, quantiles) in enumerate(zip(term.columns, ranges, strict=True)):
        rows, suffix = slice(index * count, (index + 1) * count), f":{column.name}"
        is_plain = [each.name for each in term.columns] == [INTERCEPT]
        names = [name if is_plain else name.removesuffix(suffix) for name in table.names[rows]]
        unit = Unit.of(result).of_deviations(column)
        others = Interval(f"Any {anyone}", quantiles, unit.as_ratio, wide=True)
        yield from level_charts(column_title(column, term.columns), names, table.values[rows], unit, [others])


def _surprising(rows: Mapping[str, Floats]) -> list[tuple[int, float, float]]:
    """The line, log CPO and PIT of the rows that the others predict worst."""
    if "log_cpo" not in rows:
        return []
    worst = np.argsort(rows["log_cpo"], kind="stable")[:_SURPRISING_ROWS]
    return [
        (int(rows["line"][i]), rows["log_cpo"][i], rows["pit"][i]) for i in worst if np.isfinite(rows["log_cpo"][i])
    ]


def _render(template: str, result: Result, **content: Any) -> str:
    formulas = (" ".join(each.formula.split()) for each in meaning.likelihoods_in_use(result).values())
    return (
        _environment()
        .get_template(template)
        .render(
            result=result,
            summary=result.summary,
            title=wording.title(result),
            formulas=[*filter(None, dict.fromkeys(formulas)), *meaning.subset_lines(result)],
            brief=meaning.run_in_brief(result),
            ratio=meaning.ratio_name(result),
            conditions=meaning.ratio_coefficients(result),
            criteria=meaning.criteria(result),
            interval_kind=interval_kind(result),
            robust_note=robust_note(result),
            privacy_note=privacy_note(result),
            **content,
        )
    )


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("fedinla.report"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=lambda value: printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["version"] = version("fedinla")
    functions = (figures.table_row, figures.ratios, counted, figures.byte_size, wording.capitalised, file_name)
    environment.filters |= {function.__name__: function for function in functions} | {"png": _png}
    return environment


def _png(picture: Floats, maps: Maps) -> str:
    from fedinla.report.maps import as_png

    return as_png(picture, maps)
