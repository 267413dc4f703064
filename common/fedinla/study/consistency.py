"""Checks that the sections of a study fit together, once each is valid by itself."""

from collections.abc import Collection, Mapping

from fedinla.errors import InputError, suggest
from fedinla.study.describe import Describe
from fedinla.study.effects import EffectSpec
from fedinla.study.formula import SITE, RandomTerm
from fedinla.study.likelihood import Likelihood, Variant

_WITHOUT_MODEL = frozenset(
    "describe formula event_label subset factors columns frequency weights title purpose reference privacy".split()  # noqa: SIM905
)


def check_contained(
    effects: Mapping[str, EffectSpec], random_terms: Mapping[str, RandomTerm], likelihoods: Collection[Likelihood]
) -> None:
    private = [name for name, term in random_terms.items() if term.private]
    for name, spec in effects.items():
        if spec.contains and any(each.distribution.partial for each in likelihoods):
            raise InputError(f"[effects.{name}] has `contains`, but risk sets link all its nodes anyway. Remove it.")
        for term in (term for term in spec.contains or () if term not in private):
            known = f" They are: {', '.join(private)}." if private else " The formula has none, so remove the key."
            raise InputError(
                f"[effects.{name}] contains '{term}', which is not among the private terms."
                f"{suggest(term, private) or known}"
            )


def check_description(describe: Describe, given: Collection[str], has_model: bool, describes_survival: bool) -> None:
    """`given` are the keys that the study sets."""
    if not has_model and (of_model := [key for key in given if key not in _WITHOUT_MODEL]):
        raise InputError(f"The key '{of_model[0]}' needs a model. Remove it, or add a formula and a family.")
    if describe.times and not describes_survival:
        raise InputError(
            "[describe] has 'times', which need a survival response at every site. Remove them, or write one, "
            "as in formula = 'Surv(time, event) ~ 1'."
        )
    if not (describe.names or describes_survival):
        raise InputError('[describe] names no column. List some, as in columns = ["age", "sex"].')


def check_effect_names(effects: Collection[str], taken: Collection[str]) -> None:
    for name in effects:
        if name in taken or not name.strip():
            raise InputError(f"The name of [effects.{name}] is taken by another part of the model. Rename it.")


def check_columns(factors: Mapping[str, tuple[str, ...]], declared: Collection[str], columns: tuple[str, ...]) -> None:
    """[factors] and [columns] are about the `columns` that the study reads."""
    for column, levels in factors.items():
        if column not in (*columns, SITE):
            remedy = suggest(column, columns) or " Remove it."
            raise InputError(f"[factors] lists '{column}', which the model does not use.{remedy}")
        if not levels or len(set(levels)) < len(levels):
            raise InputError(f"[factors] must list each level of '{column}' once.")
    for column in (name for name in declared if name not in columns):
        remedy = suggest(column, columns) or " Remove it."
        raise InputError(f"[columns.{column}] is about a column that the model does not use.{remedy}")


def check_variants(variants: Mapping[str, Variant]) -> None:
    listed = [site for variant in variants.values() for site in variant.sites]
    if "" in variants or len(set(listed)) < len(listed):
        raise InputError("Each [variants.NAME] needs a name, and a site can be in one variant only.")
