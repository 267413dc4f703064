"""What a study with [privacy] may use. Whatever is not listed here is refused by name, later additions included."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from fedinla.errors import InputError
from fedinla.families import FAMILIES
from fedinla.study.domain import Domain
from fedinla.study.effects import EffectSpec
from fedinla.study.expression import ARITHMETIC, COMPARISONS, FACTORS, TRANSFORMS, Expression
from fedinla.study.factors import named_labels, stated_levels
from fedinla.study.formula import SITE
from fedinla.study.likelihood import Likelihood
from fedinla.study.privacy import Privacy
from fedinla.study.ranges import range_of
from fedinla.study.standardise import as_number
from fedinla.study.transforms import transform_spec

_KEYS = ("formula", "family", "event_label", "subset", "factors", "columns", "priors", "describe", "effects", "privacy")
_EFFECT_KEYS = ("model", "index", "graph", "levels", "range", "cyclic", "over")
_WORDS = ("title", "purpose", "reference")
# Each of these gives a row a value that depends on no other row.
_ROW_WISE = (
    *(*ARITHMETIC, *COMPARISONS, *FACTORS, "&", "|", "!", "%in%", "is.na", "ifelse", "pmin", "pmax", "as.numeric"),
    *("as.Date", "scale", "poly", "ns", "c", "seq", ":", "=", "column", "number", "label", "date", "constant"),
)
_FROM_THE_STUDY = {
    "scale": "Give center and scale as numbers",
    "poly": "Add raw = TRUE",
    "ns": "Give knots and Boundary.knots",
}
_LARGEST = 1e15


def check_private_keys(keys: Mapping[str, Any], likelihood: Likelihood) -> None:
    """`keys` are those that the study gives."""
    names = [name for name in keys if name not in (*_KEYS, *_WORDS)]
    names += [f"describe.{name}" for name in keys.get("describe", ()) if name not in ("columns", "by")]
    for name in names:
        raise _refused(f"the key '{name}'")
    families = [name for name, family in FAMILIES.items() if family.canonical]
    if "formula" in keys and keys.get("family") not in families:
        what = f"the {keys['family']} family" if "family" in keys else "survival curves"
        raise _refused(what, f"The families are {', '.join(families)}")
    terms = likelihood.terms
    if likelihood.response_columns:
        raise _refused("cbind(...) or Surv(...)", "Give each outcome a row of its own")
    for term in terms.random:
        raise _refused(f"the random effect of '{term.name}'")
    for smooth in terms.smooths:
        raise _refused(f"'{smooth.basis}'", "Use ns(...) with knots and Boundary.knots")
    for node in (node for each in likelihood.own_expressions for node in each.walk()):
        if node.operator not in _ROW_WISE:
            raise _refused(f"'{node}'")
        if node.operator in TRANSFORMS:
            spec = transform_spec(node)
            if None in (spec.centre, spec.scale, spec.knots, spec.boundary):
                raise _refused(f"'{node}', which depends on the rows", _FROM_THE_STUDY[node.operator])


def check_declarations(likelihood: Likelihood, domain: Domain, columns: Iterable[str], has_model: bool) -> None:
    """Of the `columns` that sites read."""
    for name in columns:
        if name not in domain.ranges and name not in domain.levels:
            raise InputError(
                f"With [privacy], the study must say what '{name}' may hold. Give [columns.{name}] a range or values, "
                "or list its levels under [factors]."
            )
    if (binary := likelihood.binary_column) and binary not in domain.numbers:
        raise InputError(
            f"With [privacy], list the two labels of '{binary}' as the values of [columns.{binary}], and name the one "
            "that is the event with event_label."
        )
    for name, labels in named_labels(*likelihood.own_expressions).items():
        for label in (each for each in labels if name != SITE and each not in domain.levels.get(name, ())):
            raise InputError(f"The study names the label '{label}', which is not among the values of '{name}'. Add it.")
    if has_model:
        low, high = _bounded(likelihood.terms.response, domain)
        if not low < high:
            raise InputError(f"With [privacy], the response '{likelihood.terms.response}' needs a range. Widen it.")


def check_regression(likelihood: Likelihood, domain: Domain, effects: Iterable[str]) -> None:
    for name in effects:
        raise _refused(f"[effects.{name}] in a regression", "For a disease map, give 'areas' under [privacy]")
    for variable in likelihood.terms.variables:
        if not (variable.is_factor or (variable.is_column and variable.token in (SITE, *domain.factors))):
            _bounded(variable.operand, domain)
        elif stated_levels(variable, domain.levels_among([SITE])) is None:
            raise _refused(f"'{variable}', whose levels depend on the rows", "Give its column values, or use cut(...)")
    for offset in likelihood.terms.offsets:
        low, high = range_of(offset, domain.ranges)
        # On the log scale, an exposure may start at 0.
        if not (abs(high) < _LARGEST and (abs(low) < _LARGEST or likelihood.distribution.counts)):
            raise _unbounded(offset)


def check_map(likelihood: Likelihood, privacy: Privacy, effects: Mapping[str, EffectSpec]) -> None:
    areas, terms = privacy.areas or {}, likelihood.terms
    if not (likelihood.distribution.counts and effects):
        raise InputError(
            "'areas' under [privacy] is for a disease map. Give it a poisson family and an [effects.NAME]."
        )
    for name, spec in effects.items():
        given = spec.model_dump(exclude_defaults=True, exclude={"graph"})
        for key in (key for key in (*given, *given.get("over", ())) if key not in _EFFECT_KEYS):
            raise _refused(f"'{key}' in [effects.{name}]", "Give the effect an index of areas or periods")
    indices = area_indices(effects)
    for each in (*terms.variables, *terms.offsets):
        if not each.is_arithmetic or set(each.columns) & set(likelihood.factors):
            raise _refused(f"'{each}' in a map", "Add it to 'areas' as columns of numbers")
    numbers = [name for each in (*terms.variables, *terms.offsets) for name in each.columns]
    for name in (name for name in (*indices, *numbers) if name not in areas):
        raise InputError(f"A private map takes '{name}' from the public table 'areas', which lacks it. Add the column.")
    for name in (name for name in numbers if not all(math.isfinite(as_number(cell)) for cell in areas[name])):
        raise InputError(f"In 'areas' under [privacy], '{name}' must be a number in every row. Correct it.")
    keys = list(zip(*(areas[name] for name in indices), strict=True))
    if len(set(keys)) < len(keys):
        raise InputError(f"In 'areas' under [privacy], two rows have the same {' and '.join(indices)}. Merge them.")


def area_indices(effects: Mapping[str, EffectSpec]) -> tuple[str, ...]:
    """The columns that place a site's row in a row of `areas`."""
    return tuple(dict.fromkeys(name for spec in effects.values() for name in spec.label_columns + spec.number_columns))


def _bounded(expression: Expression, domain: Domain) -> tuple[float, float]:
    low, high = range_of(expression, domain.ranges)
    if not (abs(low) < _LARGEST and abs(high) < _LARGEST):
        raise _unbounded(expression)
    return low, high


def _unbounded(expression: Expression) -> InputError:
    return InputError(
        f"With [privacy], '{expression}' must be a number within ±{_LARGEST:g} over the declared ranges, as log(x) is "
        "not where x may be 0. Narrow the range, or bound it with pmax(...) and pmin(...)."
    )


def _refused(what: str, remedy: str = "Remove it") -> InputError:
    return InputError(f"A study with [privacy] cannot use {what}. {remedy}, or do without [privacy].")
