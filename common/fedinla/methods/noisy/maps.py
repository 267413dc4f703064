"""A disease map from one noisy release of the counts by area. The rest is INLA at the coordinator."""

import math

import numpy as np

from fedinla.arrays import Floats
from fedinla.checks.study import check_study
from fedinla.inla.budget import plan_budget
from fedinla.inla.conditional import Conditionals
from fedinla.inla.diagnostics import diagnose
from fedinla.inla.hyper.conflict import prior_conflicts
from fedinla.inla.hyper.evaluator import Evaluator
from fedinla.inla.hyper.integration import integrate
from fedinla.inla.latent import CorrectedGaussian, Corrector
from fedinla.inla.quadrature import first_orders
from fedinla.inla.search.mode import find_mode
from fedinla.inla.second_order import find_second_order
from fedinla.linalg import blas_threads
from fedinla.methods.noisy.counts import NoisyCounts
from fedinla.methods.noisy.releases import Releases
from fedinla.methods.summary import build_result, exchange_summary, latent_marginals
from fedinla.model import Model
from fedinla.model.areas import AreaDesign, area_plan
from fedinla.model.declared import response_range
from fedinla.model.field import Field
from fedinla.plan import Moments
from fedinla.questions.noisy import COUNTS
from fedinla.results.result import Result

_SWAMPED = 0.1  # the share of the counts' information that the noise leaves


def fit_map(releases: Releases) -> Result:
    study, sites, progress = releases.study, releases.sites, releases.progress
    plan = area_plan(study, sites.names)
    # Whatever is wrong with the study shows before anything is spent.
    design = AreaDesign.of(model := Model(study, plan))
    budget = plan_budget(Field(model), areas := plan.rows)
    answer, most = releases.ask(COUNTS), response_range(study)[1]
    counts, sd = answer.sums[:, 0] * most, answer.sd * most

    level = math.log(max(counts.sum(), sd * math.sqrt(areas)) / np.exp(design.offset).sum())
    model = Model(study, plan.model_copy(update={"predictors": {"": Moments(mean=level, sd=1.0)}}))
    field, likelihood = Field(model), NoisyCounts(model, sites, design, counts, sd)
    conditionals = Conditionals(field, likelihood)
    with blas_threads(field.solver.flops):
        orders, private = first_orders(model, areas)
        search, choice = find_mode(conditionals, budget, areas, orders, progress)
        second = None if search.problem else find_second_order(conditionals, budget, search.taylor)
        evaluator = Evaluator(conditionals, budget, search.taylor, not search.problem, second)
        integration = integrate(evaluator, Corrector(conditionals, areas))
        marginals = latent_marginals(model, integration.points, integration.weights)
        diagnostics, warnings = diagnose(
            model, integration, marginals, choice, private, second, has_other_error=bool(search.problem)
        )
        warnings = [*search.warnings, *([] if search.problem else prior_conflicts(evaluator)), *warnings]
        centre = integration.points[int(integration.weights.argmax())]
        width = _widening(field, likelihood, centre, marginals.sd[model.fixed.size :])
    means = np.exp(likelihood.predictor(centre.mean))
    if (means**2 / (means + sd**2)).sum() < _SWAMPED * means.sum():
        warnings.append(
            f"The noise has swamped the counts: it has an sd of {sd:.3g} in each area, and the median area has about "
            f"{np.median(means):.3g} cases. The map rests mostly on its prior. Raise epsilon, or use larger areas."
        )
    summary = exchange_summary(model, "exact", sites.traffic) | {
        "approximate": False,
        "solver": field.solver.name,
        "converged": not search.problem,
        "diagnostics": diagnostics,
        "privacy": {"width": width, "noise_sd": sd},
        "warnings": [*check_study(study), *warnings],
    }
    return build_result(model, integration.points, marginals, integration.marginals, summary)


def _widening(field: Field, likelihood: NoisyCounts, point: CorrectedGaussian, sds: Floats) -> float:
    """The median over the effects' nodes of their `sds`, against those from counts without noise at the point's θ."""
    model = field.model
    plain = field.factor(point.theta, likelihood.on_layout(np.exp(likelihood.predictor(point.mean))))
    nodes = np.concatenate([effect.visible for effect in model.effects])
    return float(np.median(sds / np.sqrt(plain.selected_inverse()[field.pattern.diagonal][nodes])))
