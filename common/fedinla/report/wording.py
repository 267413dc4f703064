"""The model and its priors in words."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fedinla.model import Model
from fedinla.model.baseline import STEP_SD, own_effects
from fedinla.model.coding import INTERCEPT, Column
from fedinla.model.fixed_prior import AT_MEANS
from fedinla.model.measures import transformed_variables
from fedinla.report.figures import on_scale
from fedinla.report.meaning import default_priors, likelihoods_in_use
from fedinla.results import Result
from fedinla.study.effects import EffectSpec
from fedinla.study.factors import LOGICAL_LEVELS
from fedinla.study.formula import SITE
from fedinla.study.priors import Prior
from fedinla.wording import counted

_MOST_LISTED = 12
# An effect that is not listed goes by its name in the study file.
_EFFECTS = {
    "iid": "independent effects",
    "rw1": "a first-order random walk",
    "rw2": "a second-order random walk",
    "ar1": "a first-order autoregression",
    "besag": "an intrinsic conditional autoregression (Besag)",
    "bym2": "a BYM2 spatial effect",
    "matern": "a Matérn field (SPDE)",
}
_PRIORS = {
    "normal": "normal with mean {0:.4g} and sd {1:.4g}",
    "lognormal": "log-normal, its log with mean {0:.4g} and sd {1:.4g}",
    "gamma": "gamma with shape {0:.4g} and rate {1:.4g}",
    "beta": "beta with shapes {0:.4g} and {1:.4g}",
    "lkj": "LKJ with shape {0:.4g}",
}
_TAILS = {"sd": "a value above", "range": "a value below", "rho": "an absolute value above"}


class PriorInWords(NamedTuple):
    names: str
    words: str
    is_default: bool


def listed(items: Iterable[str]) -> str:
    names = list(items)
    if len(names) > _MOST_LISTED:
        names[_MOST_LISTED - 1 :] = [f"{len(names) - _MOST_LISTED + 1:,} more"]
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def title(result: Result) -> str:
    if result.study.title:
        return result.study.title
    if not result.study.has_model:
        return "Description of the rows"
    likelihoods = likelihoods_in_use(result).values()
    responses = listed(dict.fromkeys(str(each.terms.response) for each in likelihoods))
    if all(each.distribution.estimates for each in likelihoods):
        return f"Meta-analysis of {responses}"
    return capitalised(f"{listed(dict.fromkeys(each.distribution.title for each in likelihoods))} model of {responses}")


def likelihood_sentences(result: Result) -> Iterator[str]:
    likelihoods = likelihoods_in_use(result)
    for variant, each in likelihoods.items():
        sites = [site for site in result.plan.sites if result.study.variant_at(site) == variant]
        opening = f"At {listed(sites)} we" if len(likelihoods) > 1 else "We"
        family, named = each.distribution, each.response_columns
        details = [family.link.words, *(c.words.format(named[c.name]) for c in family.columns if c.name in named)]
        if each.terms.offsets:
            details.append(f"the offset {' + '.join(map(str, each.terms.offsets))}")
        if each.terms.strata:
            details.append(f"strata by {listed(map(str, each.terms.strata))}")
        yield f"{opening} modelled {each.terms.response} by a {family.title} likelihood with {listed(details)}."
        terms = [":".join(map(str, term)) for term in each.terms.fixed.terms]
        terms += [f"a change in the effect of {variable} with the log of time" for variable in each.terms.time_varying]
        if fixed := ["an intercept"] * each.terms.fixed.intercept + terms:
            yield f"The fixed part had {listed(fixed)}."
    yield from _transform_sentences(result)
    factors = {name: levels for name, levels in result.plan.factors.items() if levels and levels != LOGICAL_LEVELS}
    if references := [f"{levels[0]} for {name}" for name, levels in factors.items()]:
        yield f"The reference level{'s were' if len(references) > 1 else ' was'} {listed(references)}."


def _transform_sentences(result: Result) -> Iterator[str]:
    """What was taken from the pooled rows, so that the same columns can be made elsewhere."""
    for name, variable in transformed_variables(result.study).items():
        found = result.plan.transforms.get(name)
        if found and variable.operator == "scale":
            yield f"In {name} the centre was {found.centre:.6g} and the scale {found.scale:.6g}."
        elif found and variable.operator in ("ns", "s"):
            low, *inner, high = (on_scale(knot, found.scale) for knot in found.knots)
            knots = f"knots at {', '.join(inner)} and " if inner else ""
            yield f"The natural cubic spline {name} had {knots}boundary knots at {low} and {high}."


def random_parts(result: Result, model: Model) -> dict[str, str]:
    """Each effect as a noun phrase, by name."""
    study, parts = result.study, {}
    for term in model.private:
        inner, count = ":".join(column for column in term.grouping if column != SITE), result.plan.private[term.name]
        groups = f"each {inner} within a site ({counted(count, 'group')})" if inner else "each site"
        parts[term.name] = f"{_coefficients(term.columns, term.covariance.correlated)} for {groups}"
    for effect in model.effects:
        sizes = [len(axis.labels) for axis in effect.latent.axes]
        if effect.name in study.random_terms:
            words = _coefficients(effect.columns, study.random_terms[effect.name].correlated)
            parts[effect.name] = f"{words} for each {effect.name} ({counted(sizes[0], 'level')}), shared by the sites"
        elif effect.name in model.smooths:
            parts[effect.name] = f"the curvature of {effect.name}, with a penalty on its squared second derivative"
        elif spec := study.effects.get(effect.name):
            over = f", times {_structure(spec.over, sizes[1])}" if spec.over else ""
            parts[effect.name] = (
                f"{_structure(spec, sizes[0])}{over}{f', at {listed(spec.sites)}' if spec.sites else ''}"
            )
        else:
            own = own_effects(study, result.plan)[effect.name]
            parts[effect.name] = own.words.format(listed(f"{step:g}" for step in own.steps))
            parts[effect.name] += "" if effect.latent.hypers else f" whose steps have an sd of {STEP_SD:g}"
            parts[effect.name] += f", for each level of {study.stratum}" if study.stratum else ""
    return parts


def priors_in_words(result: Result, model: Model) -> list[PriorInWords]:
    """Parameters with the same prior share a line."""
    defaults, grouped = default_priors(result), dict[tuple[str, bool], list[str]]()
    for name, text in model.fixed_prior.marginals.items():
        spelling, _, remark = text.partition(")")
        words = _PRIORS["normal"].format(*Prior.parse(name, f"{spelling})").parameters) + remark
        grouped.setdefault((words, name in defaults), []).append(name)
    for j, entry in enumerate(model.parameters.entries):
        prior = entry.prior
        if prior.form == "pc":
            bound, tail = prior.parameters
            words = f"penalised complexity, with probability {tail:.4g} of {_TAILS[entry.hyper.kind]} {bound:.4g}"
        else:
            words = _PRIORS.get(prior.form, str(prior)).format(*prior.parameters)
            words += ", cut to the possible values" if prior.form == "normal" else ""
        words += AT_MEANS * (j in model.centred)
        grouped.setdefault((words, entry.name in defaults), []).append(entry.name)
    return [PriorInWords(listed(names), words, is_default) for (words, is_default), names in grouped.items()]


def _coefficients(columns: tuple[Column, ...], correlated: bool) -> str:
    names = ["intercept" if column.name == INTERCEPT else f"slope of {column.name}" for column in columns]
    relation = "" if len(names) == 1 else ", correlated," if correlated else ", uncorrelated,"
    return f"a random {listed(names)}{relation}"


def _structure(spec: EffectSpec, size: int) -> str:
    words = _EFFECTS.get(spec.model, f"a {spec.model} effect")
    words = words.replace("a ", "a cyclic ", 1) if spec.cyclic else words
    if spec.coordinates:
        unit = ", projected to km," * spec.degrees
        return f"{words} over {listed(spec.coordinates)}{unit} on a mesh of {size:,} vertices"
    nodes = counted(size, "area" if spec.graph else "bin" if spec.bins else "value" if spec.range else "level")
    return f"{words} over {spec.index} ({nodes})"
