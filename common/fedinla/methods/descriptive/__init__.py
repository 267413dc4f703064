"""[describe]: Table 1 and survival curves of the rows that a study uses, from sums alone."""

from dataclasses import replace

import numpy as np

from fedinla.checks.comparison import Comparison
from fedinla.checks.set_up import unknown_labels
from fedinla.errors import InputError
from fedinla.inla.setup import with_labels, with_totals
from fedinla.marginals import Mixture
from fedinla.methods.descriptive.curves import survival_tables
from fedinla.methods.descriptive.rounds import DescriptiveRounds
from fedinla.methods.descriptive.table1 import table_one
from fedinla.methods.exact import Progress
from fedinla.methods.summary import traffic_summary
from fedinla.plan import Plan
from fedinla.questions import set_up_request
from fedinla.results.flow import with_flow
from fedinla.results.result import Estimates, Result, Support
from fedinla.results.table import COLUMNS
from fedinla.sites import Sites
from fedinla.study import Study


def with_description(result: Result, sites: Sites, progress: Progress) -> Result:
    progress("Describing the rows")
    rounds = DescriptiveRounds(result.study, result.plan, sites)
    tables, warnings = table_one(rounds)
    if result.study.describes_survival:
        curves, of_curves = survival_tables(rounds)
        tables, warnings = tables | curves, warnings + of_curves
    summary = {**result.summary, **traffic_summary(sites.traffic), "warnings": [*result.summary["warnings"], *warnings]}
    summary["withheld"] = any(each.any() for each in rounds.withheld.values())
    return replace(result, plan=rounds.plan, summary=summary, tables={**result.tables, **tables})


def without_model(study: Study, sites: Sites, progress: Progress, method: str) -> Result:
    """The rows are counted and the sites compared, as before a fit. The result has no parameters."""
    progress("Agreeing on columns and levels")
    plan, comparison = Plan(sites=sites.names, format=2), Comparison(study, sites, {})
    described = sites.ask(set_up_request("describe", study, plan))
    plan = with_labels(study, plan, described)
    totals = comparison.with_profile(set_up_request("totals", study, plan), plan)
    unknown = list(unknown_labels(study, plan, described))
    if not totals["design_rows"].sum():
        raise InputError(f"The subset leaves no row at any site. {' '.join(unknown) or 'Check its condition.'}")
    plan = with_totals(study, plan, totals)
    comparison.with_flags(set_up_request("totals", study, plan), plan)
    return with_flow(without_parameters(study, plan, method, [*comparison.warnings(plan), *unknown]))


def without_parameters(study: Study, plan: Plan, method: str, warnings: list[str]) -> Result:
    none, empty = Estimates((), np.zeros((0, len(COLUMNS)))), np.zeros((1, 0))
    marginals = Mixture(np.ones(1), empty, empty, empty)
    summary = {"method": method, "sites": list(plan.sites), "rows": plan.rows, "rows_left_out": plan.rows_left_out}
    summary |= {"priors": {}, "approximate": False, "solver": None, "converged": True, "warnings": warnings}
    support = Support(empty, marginals.weights, empty, empty)
    return Result(study, plan, none, none, {}, support, marginals, marginals, np.zeros((0, 2, 0)), summary)
