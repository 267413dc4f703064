"""What a result's numbers stand for, in the words that the terminal and the pages share."""

from typing import NamedTuple

from fedinla.checks.robust import KEY as ROBUST
from fedinla.model.coding import INTERCEPT, variants_in_use
from fedinla.model.fixed_prior import ALL_COEFFICIENTS
from fedinla.report.ratios import ratio_conditions
from fedinla.results import Result
from fedinla.study.likelihood import Likelihood
from fedinla.wording import counted


class Criterion(NamedTuple):
    name: str
    value: float
    better: str
    parameters: float | None


def likelihoods_in_use(result: Result) -> dict[str, Likelihood]:
    return {name: result.study.likelihoods[name] for name in variants_in_use(result.study, result.plan)}


def ratio_name(result: Result) -> str:
    """What exp(coefficient) is called, such as "odds ratio". Empty where it means nothing at some site."""
    is_binary = result.summary.get(ROBUST, {}).get("binary_outcome")
    families = (likelihood.distribution for likelihood in likelihoods_in_use(result).values())
    names = {family.binary_ratio if is_binary else family.ratio for family in families}
    return "" if "" in names else names.pop() if len(names) == 1 else "ratio"


def ratio_coefficients(result: Result) -> dict[str, str]:
    """The coefficients of which exp is that ratio, each with where it holds if that is not everywhere."""
    return ratio_conditions(result.study, result.plan) if ratio_name(result) else {}


def default_priors(result: Result) -> dict[str, str]:
    """The resolved priors of the parameters to which the study gives none, by name or as one of a group."""
    study, given = result.study, set(result.study.priors)
    if ALL_COEFFICIENTS in given:
        given.update(name for name in result.fixed.names if name != INTERCEPT)
    for group in study.priors.keys() & study.per_site:
        owner, _, hyper = group.rpartition(".")
        given.update(f"family[{site}].{hyper}" for site in result.plan.sites if study.family_owner(site) == owner)
    return {name: prior for name, prior in result.summary["priors"].items() if name not in given}


def subset_lines(result: Result) -> list[str]:
    """To go under the formula."""
    return [f"subset = {result.study.condition}"] if result.study.subset else []


def family_names(result: Result) -> str:
    return " and ".join(dict.fromkeys(likelihood.family for likelihood in likelihoods_in_use(result).values()))


def rows_in_words(result: Result) -> str:
    rows, privacy = result.summary["rows"], result.study.privacy
    if privacy and privacy.areas:
        return f"the counts of {counted(rows, 'area')}"
    return "about " * bool(privacy) + counted(rows, "row")


def run_in_brief(result: Result) -> str:
    summary = result.summary
    if not result.study.has_model:
        rows, sites = rows_in_words(result), counted(len(summary["sites"]), "site")
        return f"{rows} at {sites}; {counted(summary['rounds'], 'round')}{', masked' * summary['secure_aggregation']}"
    method = f"{summary['method']} method{' (approximate)' if summary.get('approximate') else ''}"
    return (
        f"{family_names(result)}; {rows_in_words(result)} at {counted(len(summary['sites']), 'site')}; "
        f"{method}, {counted(summary['rounds'], 'round')}{', masked' if summary['secure_aggregation'] else ''}"
        f"{'' if summary['converged'] else '; NOT CONVERGED'}"
    )


def criteria(result: Result) -> list[Criterion]:
    """Those that the method computed."""
    found = result.summary.get("criteria") or {}
    rows = (
        ("WAIC", found.get("waic"), "lower", found.get("waic_parameters")),
        ("DIC", found.get("dic"), "lower", found.get("dic_parameters")),
        ("log CPO", found.get("log_cpo"), "higher", None),
        ("log marginal likelihood", result.summary.get("log_marginal_likelihood"), "higher", None),
    )
    return [Criterion(name, value, better, count) for name, value, better, count in rows if value is not None]
