"""How a result was computed and what was exchanged for it, claiming no more than the result records."""

from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import Any

from fedinla.checks import hazards
from fedinla.checks.comparison import unchecked_in_words
from fedinla.families.ordered import Ordered
from fedinla.model import Model
from fedinla.model.levels import factor_levels
from fedinla.model.measures import measures
from fedinla.questions.methods import method_named
from fedinla.report.descriptive import counts_in_words, description_sentences
from fedinla.report.figures import byte_size
from fedinla.report.imputation import imputation_sentences
from fedinla.report.meaning import likelihoods_in_use, rows_in_words
from fedinla.report.privacy import noisy_exchange, privacy_sentences
from fedinla.report.robust import interval_kind, weighting_sentences
from fedinla.report.standardised import standardising_sentences
from fedinla.report.wording import likelihood_sentences, listed, priors_in_words, random_parts
from fedinla.results import Result
from fedinla.study.formula import SITE
from fedinla.wording import counted

_SOURCE = "(Figueira, Conesa, López-Quílez and Rue, 2026)"
_JOINT_PRIOR = (
    "The priors marked as joint are the marginals of a normal prior under which the coefficients of the "
    "orthonormalised design are independent (a g-prior; Zellner, 1986)."
)
_INLA = "integrated nested Laplace approximation (INLA; Rue, Martino and Chopin, 2009)"
_NOISY = "a normal approximation to the likelihood of the noisy sums"
_METHODS = {
    "exact": (
        "It was computed from the log-likelihood and its derivatives, summed over the sites, which gives the same "
        "result as a fit to the pooled rows."
    ),
    "consensus": f"Each site fitted its own rows, and the fits were combined by the consensus method {_SOURCE}.",
    "recursive": f"The data entered in batches, the posterior after each being the prior for the next {_SOURCE}.",
    "pooled": "The rows of all sites were pooled for this.",
}


def description_paragraph(result: Result) -> str:
    """For a study without a model."""
    masked = " by secure aggregation" * result.summary["secure_aggregation"]
    last = f"All figures came from sums that were added over the sites{masked}, with fedinla {version('fedinla')}."
    return " ".join([*_sample_sentences(result), last])


def _sample_sentences(result: Result) -> list[str]:
    plan = result.plan
    left_out = f", after leaving out {plan.rows_left_out:,} with a missing value" if plan.rows_left_out else ""
    sentences = [f"We analysed {rows_in_words(result)} from {counted(len(plan.sites), 'site')}{left_out}."]
    if result.study.subset:
        sentences.append(f"Only the rows with {result.study.condition} were eligible.")
    if counts := counts_in_words(result):
        sentences.append(f"The rows held {counts}.")
    return [*sentences, *(privacy_sentences if result.study.privacy else description_sentences)(result)]


def methods_paragraph(result: Result, model: Model) -> str:
    summary, sentences = result.summary, _sample_sentences(result)
    sentences += imputation_sentences(result)
    sentences += likelihood_sentences(result)
    sentences += _threshold_sentences(result)
    if "events" in summary:
        sentences.append(
            f"The likelihood rested on {counted(summary['events'], 'event')}, each compared within its stratum."
        )
    if parts := list(random_parts(result, model).values()):
        last = f"; and {parts.pop()}" if len(parts) > 1 else ""
        sentences.append(f"The random part had {'; '.join(parts)}{last}.")
    priors = "; ".join(f"for {prior.names}, {prior.words}" for prior in priors_in_words(result, model))
    sentences += [
        f"The priors were: {priors}.",
        _JOINT_PRIOR if model.fixed_prior.is_joint else "",
        f"The posterior was found by {_NOISY if result.study.privacy and not model.effects else _INLA} with "
        f"fedinla {version('fedinla')}.",
        *_refinements(model, summary.get("diagnostics", {})),
        "" if result.study.privacy else _METHODS.get(summary["method"], ""),
        "This approximates the fit to the pooled rows." if summary.get("approximate") else "",
        "The sites' contributions were summed by secure aggregation." if summary["secure_aggregation"] else "",
        "" if summary["converged"] else "The search for the posterior mode did not converge.",
        "Proportional hazards were checked by score tests (Grambsch and Therneau, 1994)." * (hazards.KEY in summary),
        f"We report posterior medians with central 95% {interval_kind(result)} intervals.",
        *weighting_sentences(result),
        *standardising_sentences(result, model),
    ]
    return " ".join(filter(None, sentences))


def _threshold_sentences(result: Result) -> Iterator[str]:
    families = (each.distribution for each in likelihoods_in_use(result).values())
    ordered = dict.fromkeys(family.settings.levels for family in families if isinstance(family, Ordered))
    for levels in ordered:
        yield f"The levels were ordered as {' < '.join(levels)}."
    if ordered:
        yield (
            "An odds ratio above 1 means higher levels, and was taken to be the same at every threshold. The "
            "thresholds' priors were those of the intercept, which is minus the middle one, and of the gaps."
        )


def _refinements(model: Model, diagnostics: Mapping[str, Any]) -> Iterator[str]:
    if diagnostics.get("quadrature_orders"):
        yield "Random effects within sites were integrated out by adaptive Gauss-Hermite quadrature."
    if model.partial and model.private:
        yield "Random effects within sites were integrated out by a Gaussian approximation (Ormerod and Wand, 2012)."
    elif diagnostics.get("second_order_moved_sd") is not None:
        yield "Laplace's approximation was corrected to second order (Shun and McCullagh, 1995)."
    if diagnostics.get("propagation_error_sd") is not None:
        by = "variational Bayes" if model.links_all_nodes else "expectation propagation"
        yield f"Variances were corrected by {by}, with a second-order term (Opper, Paquet and Winther, 2013)."


def exchange_sentences(result: Result) -> Iterator[str]:
    summary, study, plan = result.summary, result.study, result.plan
    if study.privacy:
        yield from noisy_exchange(result)
        return
    if summary["method"] == "pooled":
        yield "Nothing was exchanged: the pooled method needs all rows in one place."
        return
    yield (
        f"In {counted(summary['rounds'], 'round')} the sites answered with {byte_size(summary['bytes_sent'])} in all: "
        f"counts and sums over their rows{', and their log-likelihood with its derivatives' * study.has_model}. "
        "Rows are not sent, though a sum over very few can reveal them."
    )
    if summary["method"] == "recursive":
        yield "Each batch also sent hashes of its rows and private groups, so that neither can be added twice."
    if not summary["secure_aggregation"]:
        yield "The answers were not masked, so whoever ran the fit could see each site's own."
    else:
        yield "The answers were masked, so the coordinator saw only their sum over the sites."
        if len(plan.sites) == 2:
            yield "With two sites, each can still subtract its own part from a sum and learn the other's."
        if reasons := method_named(summary["method"]).own_answers(study):
            yield f"Masks do not hide all of a site's own answer here: {'; '.join(r.rstrip('.') for r in reasons)}."
    if outdated := summary.get("not_compared"):
        yield unchecked_in_words(outdated)
    if any(measure.quantiles for measure in measures(study)):
        yield "Pooled quantiles were found from counts of the rows below points of a public grid."
    declared = {SITE, *study.factors, *(name for name, levels in factor_levels(study).items() if levels is not None)}
    named = (name for name in {**plan.factors, **plan.groups} if name not in declared)
    if sent := [name for name in named if not set(name.split(":")) <= declared]:
        yield f"The labels of {listed(sent)} were sent as they are."
    if plan.private:
        yield f"The levels of {listed(plan.private)} are private. They are in each site's own report, not in this one."
    if plan.anonymous:
        yield (
            f"Each group of {listed(plan.anonymous)} had a nameless row in the sums. The stored result shows which "
            "levels of the shared effects its rows came from, which may be enough to recognise it."
        )
