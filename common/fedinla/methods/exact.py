"""`--method exact`: the pooled posterior, by Newton's method on the sites' summed gradients and curvatures.

Given the shared nodes x and θ, the sites are independent: log p(y | x, θ) = Σₛ log ∫ p(yₛ | x, uₛ, θ) p(uₛ | θ) duₛ,
where uₛ are the private effects of site s. INLA needs only that sum and its derivatives.

Rue, H., Martino, S. and Chopin, N. (2009). Approximate Bayesian inference for latent Gaussian models by using
integrated nested Laplace approximations. Journal of the Royal Statistical Society B 71, 319-392.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fedinla.arrays import Ints
from fedinla.checks import hazards
from fedinla.checks.robust import Sample, check_clusters
from fedinla.checks.set_up import naming_causes
from fedinla.checks.survival import of_size
from fedinla.inla import identification
from fedinla.inla.budget import DEFAULT_LIMITS, Budget, CostLimits, plan_budget
from fedinla.inla.conditional import Conditionals
from fedinla.inla.diagnostics import diagnose
from fedinla.inla.hazards import check_hazards
from fedinla.inla.hyper.conflict import prior_conflicts
from fedinla.inla.hyper.evaluator import Evaluator
from fedinla.inla.hyper.integration import integrate
from fedinla.inla.latent import Corrector
from fedinla.inla.layout import why_dense, with_sparse_layout
from fedinla.inla.propagation import Propagation
from fedinla.inla.quadrature import first_orders
from fedinla.inla.rounds import Rounds
from fedinla.inla.sampling_check import check_by_sampling
from fedinla.inla.sandwich import find_sandwich, weigh
from fedinla.inla.search.mode import find_mode
from fedinla.inla.second_order import find_second_order
from fedinla.inla.setup import Agreement, agree, check_named_sites
from fedinla.linalg import blas_threads
from fedinla.methods.forest import with_forest
from fedinla.methods.imputation import fit_imputed
from fedinla.methods.robust import made_robust
from fedinla.methods.standardise import check_values, with_standardised
from fedinla.methods.summary import build_result, exchange_summary, finish_at_sites, fit_criteria, latent_marginals
from fedinla.model import Model
from fedinla.model.between_sites import forest_column
from fedinla.model.field import Field
from fedinla.model.layout import CROSSED_FILL
from fedinla.questions.exact import PROPAGATION, may_refit
from fedinla.questions.robust import check_size
from fedinla.results.result import Result
from fedinla.sites import Sites
from fedinla.study import Study

Progress = Callable[[str], None]


def fit_exact(
    study: Study, sites: Sites, progress: Progress, method: str = "exact", limits: CostLimits = DEFAULT_LIMITS
) -> Result:
    check_named_sites(study, sites.names)
    progress("Agreeing on columns and levels")
    agreement = agree(study, sites)
    plan, sample = weigh(study, agreement.plan, sites) if study.robust_key else (agreement.plan, None)
    model = Model(study, plan)
    if sample:
        check_size(model)
        check_clusters(model, sample)
    check_values(model)
    if study.forest:
        forest_column(model)
    progress(f"Rows: {model.plan.rows:,}; shared nodes: {model.size:,}; hyperparameters: {len(model.parameters)}")
    for note in of_size(study, agreement.design_rows):
        progress(note)
    model = with_sparse_layout(model, sites, limits)
    for note in why_dense(model, limits):
        progress(note)
    agreement, rounds = replace(agreement, plan=model.plan), Rounds(model, sites)
    field = Field(model, occupied := occupied_entries(rounds))
    budget = plan_budget(field, agreement.design_rows, limits)

    def fit_completed(own: Sites) -> Result:
        conditionals = Conditionals(Field(model, occupied), Rounds(model, own))
        return _Fit(agreement, conditionals, budget, lambda text: None, None).result(own, method)

    with blas_threads(field.solver.flops), naming_causes(agreement.warnings):
        if study.imputes:
            return fit_imputed(model, sites, progress, fit_completed)
        result = _Fit(agreement, Conditionals(field, rounds), budget, progress, sample).result(sites, method)
        if study.standardise:
            progress("Standardising")
            result = with_standardised(result, model, sites)
        if study.forest:
            progress("Asking for the sites' own estimates")
            result = with_forest(result, model, sites)
        return replace(result, summary={**result.summary, **exchange_summary(model, method, sites.traffic)})


def occupied_entries(rounds: Rounds) -> Ints | slice:
    """Crossed effects fill the layout but share few rows. Where the plan does not list their pairs, one look at
    the summed curvature keeps the factor sparse."""
    model = rounds.model
    # Slopes and private effects can cancel an entry at one point and not at another.
    plain = [effect for effect in model.effects if not any(column.parts for column in effect.columns)]
    if (
        model.links_all_nodes
        or model.plan.crossed
        or len(plain) < max(2, len(model.effects))
        or model.layout.nnz < CROSSED_FILL * model.size
    ):
        return slice(None)
    answer = rounds.expand(model.parameters.start[None], model.latent_start[None], ())
    is_reported = (model.layout.cols < model.fixed.size) | (model.layout.rows == model.layout.cols)
    return slice(None) if answer.failed[0] else np.flatnonzero((answer.curvature[0] != 0) | is_reported)


def _needs_mode(model: Model) -> bool:
    """Whether an output is read at the mode of θ, or the recursive method would give the same density and points."""
    options = model.study.inference
    by_mode = options.approximation == "laplace" or options.hyper_marginals not in ("auto", "interpolation")
    return bool(by_mode or model.partial or model.study.robust_key or model.quadratic)


@dataclass(frozen=True)
class _Fit:
    agreement: Agreement
    conditionals: Conditionals
    budget: Budget
    progress: Progress
    sample: Sample | None  # if the intervals are robust

    def result(self, sites: Sites, method: str) -> Result:
        conditionals, model, rows = self.conditionals, self.conditionals.model, self.agreement.design_rows
        orders, private = first_orders(model, rows)
        # Elsewhere, Laplace's method is judged and corrected at its mode.
        rough = (bool(orders) or self.budget.expensive) and not _needs_mode(model)
        search, choice = find_mode(conditionals, self.budget, rows, orders, self.progress, rough=rough)
        proportional = check_hazards(conditionals, search.taylor.centre, sites)
        sandwich = self.sample and find_sandwich(conditionals, search.taylor.centre, self.sample.clusters)

        self.progress("Integrating over the hyperparameters")
        can_refit = may_refit(model.study) and not sites.lacking(PROPAGATION)
        propagation = Propagation(conditionals, self.budget, rows) if can_refit else None
        second = None if search.problem else find_second_order(conditionals, self.budget, search.taylor, propagation)
        evaluator = Evaluator(conditionals, self.budget, search.taylor, not search.problem, second)
        integration = integrate(evaluator, Corrector(conditionals, rows, propagation))
        points, weights = integration.points, integration.weights
        warnings = [*self.agreement.warnings, *search.warnings]
        warnings += identification.at_mode(conditionals, integration.highest, self.agreement)
        warnings += hazards.hazard_warnings(proportional)
        warnings += [] if search.problem else prior_conflicts(evaluator)
        marginals, check = latent_marginals(model, points, weights), None
        if draws := model.study.inference.check_draws:
            self.progress("Checking by importance sampling")
            check = check_by_sampling(conditionals, self.budget, rows, integration, marginals, draws)
        self.progress("Finishing at the sites")
        sums = finish_at_sites(conditionals.rounds, points, weights, conditionals.orders)
        diagnostics, of_accuracy = diagnose(
            model, integration, marginals, choice, private, second, check=check, has_other_error=bool(search.problem)
        )
        summary = exchange_summary(model, method, sites.traffic) | {
            **({"events": self.agreement.events} if model.partial else {}),
            "approximate": False,
            "solver": conditionals.field.solver.name,
            "converged": not search.problem,
            "log_marginal_likelihood": integration.log_evidence,
            "criteria": fit_criteria(sums),
            **({hazards.KEY: proportional} if proportional else {}),
            "diagnostics": diagnostics | {"evaluations": conditionals.evaluations},
            "warnings": warnings + of_accuracy,
        }
        plain = build_result(model, points, marginals, integration.marginals, summary)
        return made_robust(plain, model, integration, sandwich, self.sample) if sandwich and self.sample else plain
