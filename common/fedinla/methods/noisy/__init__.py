"""A study with [privacy]. All that is computed here comes from the noisy releases, and so costs no further privacy."""

from dataclasses import replace

from fedinla.methods.descriptive import without_parameters
from fedinla.methods.exact import Progress
from fedinla.methods.noisy.maps import fit_map
from fedinla.methods.noisy.regression import fit_regression
from fedinla.methods.noisy.releases import Releases
from fedinla.methods.noisy.table import noisy_table
from fedinla.methods.summary import traffic_summary
from fedinla.model.declared import declared_plan
from fedinla.results.descriptive import TABLE1
from fedinla.results.flow import COUNTS, FLOW
from fedinla.results.result import Result
from fedinla.sites import Sites
from fedinla.study import Study


def fit_noisy(study: Study, sites: Sites, progress: Progress) -> Result:
    assert study.privacy
    releases = Releases(study, sites, progress)
    result = (fit_map if study.privacy.areas else fit_regression)(releases) if study.has_model else None
    tables = {}
    if study.describe:
        tables[TABLE1], rows = noisy_table(releases)
        result = result or without_parameters(
            study, declared_plan(study, sites.names).model_copy(update={"rows": rows}), "exact", []
        )
    assert result
    guarantee = study.privacy.model_dump(include={"epsilon", "delta", "person", "most_rows", "colluding"})
    summary = {name: value for name, value in result.summary.items() if name != COUNTS}
    summary |= traffic_summary(sites.traffic) | {"rows_left_out": None}
    summary["privacy"] = guarantee | {"rho": releases.spent} | summary.get("privacy", {})
    tables |= {name: table for name, table in result.tables.items() if name != FLOW}
    return replace(result, summary=summary, tables=tables)
