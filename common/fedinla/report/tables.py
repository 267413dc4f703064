"""A result's further tables as people read them, with their charts."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from fedinla.report.charts import Forest, Interval
from fedinla.report.descriptive import curve_view, flow_view, table_one_view
from fedinla.report.privacy import noisy_table_view
from fedinla.report.shown import Shown, plainly
from fedinla.report.standardised import forest_chart, standardised_charts
from fedinla.results import Result, Table
from fedinla.results.descriptive import AT_RISK, INCIDENCE, SURVIVAL, TABLE1, TABLE1_WEIGHTED, curves_of
from fedinla.results.flow import FLOW


def observed_view(table: Table) -> Shown:
    """A site's own table of observed and expected outcomes. A ratio of 0 has no place on a log axis, so no chart."""
    name, (quantiles,) = str(table.rows[0][0]), table.numbers("q0.025", "estimate", "q0.975")
    as_ratio, shown = "/" in name, plainly(table)
    if not np.isfinite(values := np.log(quantiles) if as_ratio else quantiles).all():
        return shown
    return shown._replace(charts=[Forest.of("", [Interval("This site", values, as_ratio)], name)])


# By a table's name, what shows it otherwise than `plainly`, or with charts. None leaves it to its CSV file.
VIEWS: Mapping[str, Callable[[Result, Table], Shown | None]] = {
    FLOW: flow_view,
    TABLE1: lambda result, table: (noisy_table_view if result.study.privacy else table_one_view)(result, table),
    TABLE1_WEIGHTED: table_one_view,
    **{name: partial(curve_view, name) for name in (SURVIVAL, INCIDENCE)},
    **dict.fromkeys((AT_RISK, curves_of(SURVIVAL), curves_of(INCIDENCE)), lambda result, table: None),
    "standardised": lambda result, table: plainly(table)._replace(charts=standardised_charts(result, table)),
    "forest": lambda result, table: plainly(table)._replace(charts=[forest_chart(result, table)]),
}


def shown_tables(result: Result) -> dict[str, Shown]:
    views = {name: VIEWS[name](result, t) if name in VIEWS else plainly(t) for name, t in result.tables.items()}
    return {name: view for name, view in views.items() if view}
