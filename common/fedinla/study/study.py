"""The study: everything that the sites agree to, as one immutable value that travels as JSON."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationError, field_validator

from fedinla.errors import InputError
from fedinla.families import FAMILIES
from fedinla.families.base import Family, OwnEffect
from fedinla.geometry.content import MOST_NODES
from fedinla.labels import canonical_labels
from fedinla.study.columns import ColumnSpec
from fedinla.study.consensus import ConsensusOptions
from fedinla.study.consistency import (
    check_columns,
    check_contained,
    check_description,
    check_effect_names,
    check_variants,
)
from fedinla.study.describe import Describe, NoModel
from fedinla.study.domain import Domain
from fedinla.study.effects import EffectSpec
from fedinla.study.expression import Expression
from fedinla.study.forest import ForestPlot
from fedinla.study.formula import SITE, Formula, RandomTerm
from fedinla.study.likelihood import Likelihood, Variant
from fedinla.study.missing import Missing, covariates, formula_obstacles
from fedinla.study.options import InferenceOptions
from fedinla.study.priors import Prior
from fedinla.study.privacy import Privacy
from fedinla.study.private_scope import (
    area_indices,
    check_declarations,
    check_map,
    check_private_keys,
    check_regression,
)
from fedinla.study.raw_keys import prepared
from fedinla.study.standardise import Standardise
from fedinla.study.validation import explain
from fedinla.study.weighting import Weighting
from fedinla.textfiles import read_toml


class Study(Missing, Weighting, Likelihood):
    """A model and its priors. Build one with `read` or `from_keys`."""

    formula: str = Field("", description=Likelihood.model_fields["formula"].description)
    family: str = Field("", description="The distribution of the response. Only [describe] can do without it.")
    describe: Describe | None = Field(None, description="Table 1 and, for a survival response, its curves.")
    effects: dict[str, EffectSpec] = Field({}, description="Structured effects by name.")
    priors: dict[str, str] = Field({}, description="By parameter name; 'fixed' is every coefficient but Intercept.")
    per_site: tuple[str, ...] = Field((), description="Family hyperparameters of which each site has its own.")
    variants: dict[str, Variant] = Field({}, description="Sites whose formula or family differs.")
    declared: dict[str, ColumnSpec] = Field({}, alias="columns", description="What a column may hold, and its unit.")
    title: str = Field("", max_length=200, description="For the stewards and the report.")
    purpose: str = Field("", max_length=4000, description="Why the study is made, for the stewards and the report.")
    reference: str = Field("", max_length=400, description="A protocol, registration or ethics approval.")
    standardise: Standardise | None = Field(None, description="Mean outcomes with one column set to given values.")
    forest: ForestPlot | None = Field(None, description="A forest plot, which shows each site's own estimate.")
    privacy: Privacy | None = Field(None, description="Differential privacy: every sum leaves a site with noise.")
    inference: InferenceOptions = InferenceOptions()
    consensus: ConsensusOptions = ConsensusOptions()

    @classmethod
    def read(cls, path: str | Path) -> Self:
        """From a study file. Paths in it are relative to it."""
        keys = read_toml(Path(path))
        try:
            return cls.from_keys(keys, Path(path).parent)
        except InputError as error:
            raise InputError(f"{Path(path).name}: {error.message}", error.detail) from None

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any], folder: Path = Path()) -> Self:
        """From the keys of a study file. The files that they name, relative to `folder`, are read now."""
        return cls._validated(prepared(keys, folder, cls.model_fields))

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """The inverse of `to_json`. Opens no file, so the text may come from anyone."""
        try:
            keys = json.loads(text)
        except (ValueError, RecursionError):
            raise InputError("The study is not valid JSON. Submit it again from its study file.") from None
        try:
            return cls._validated(keys)
        except InputError as error:
            raise InputError(f"{error.message} If a later release wrote this study, upgrade fedinla here.") from None

    @classmethod
    def _validated(cls, keys: Any) -> Self:
        try:
            return cls.model_validate(keys).checked()
        except ValidationError as error:
            raise InputError(explain(error, cls)) from None

    def to_json(self) -> str:
        """Without defaults, so that keys added in later releases leave a study's digest as it is."""
        return self.model_dump_json(exclude_defaults=True, by_alias=True)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.to_json().encode()).hexdigest()

    @field_validator("factors", mode="before")
    @classmethod
    def _levels_as_labels(cls, factors: Any) -> Any:
        if not isinstance(factors, Mapping):
            return factors
        return {column: canonical_labels(levels) for column, levels in factors.items()}

    @field_validator("priors", mode="before")
    @classmethod
    def _join_dotted_names(cls, priors: Any) -> Any:
        """TOML reads an unquoted `site.sd = ...` as a table within a table."""
        for _ in range(3):
            if isinstance(priors, Mapping):
                tables = {name: value if isinstance(value, Mapping) else {"": value} for name, value in priors.items()}
                priors = {
                    f"{name}.{key}" if key else name: value for name in tables for key, value in tables[name].items()
                }
        return priors

    @cached_property
    def likelihoods(self) -> dict[str, Likelihood]:
        """The study's own under the name "", then each variant's."""
        own = Likelihood(**{key: getattr(self, key) for key in Likelihood.model_fields})
        if not self.has_model:
            return {"": NoModel.of(own)}
        return {"": own} | {name: variant.applied_to(own) for name, variant in self.variants.items()}

    @property
    def has_model(self) -> bool:
        return bool(self.family) or self.describe is None

    @property
    def terms(self) -> Formula:
        return super().terms if self.has_model else self.likelihoods[""].terms

    @property
    def distribution(self) -> Family:
        return super().distribution if self.has_model else self.likelihoods[""].distribution

    @property
    def described_columns(self) -> tuple[str, ...]:
        return self.describe.columns_read if self.describe else ()

    @cached_property
    def describes_survival(self) -> bool:
        return self.describe is not None and all(each.distribution.survival for each in self.likelihoods.values())

    @property
    def description_in_words(self) -> str:
        """Empty without [describe]."""
        if (keys := self.describe) is None:
            return ""
        curves = f"the survival curves of {self.formula.partition('~')[0].strip()}" * self.describes_survival
        subject = " and ".join(filter(None, [", ".join(keys.variables), curves])) or "the number of rows"
        return f"{subject}, by {keys.by}" if keys.by else subject

    def variant_at(self, site: str) -> str:
        return next((name for name, variant in self.variants.items() if site in variant.sites), "")

    def family_owner(self, site: str) -> str:
        """What the names of its family's hyperparameters start with, unless they are `per_site`."""
        variant = self.variant_at(site)
        return f"family[{variant}]" if variant and self.variants[variant].family else "family"

    @cached_property
    def places_cuts(self) -> bool:
        """Whether the set-up places the cuts of a baseline hazard."""
        return any(each.needs_cuts for each in self.likelihoods.values())

    @cached_property
    def stratum(self) -> Expression | None:
        """The factor of which each level has its own shared baseline hazard."""
        found = {each.terms.stratum for each in self.likelihoods.values() if each.distribution.piecewise}
        if len(found) > 1:
            raise InputError("The formulas share a baseline hazard but differ in their strata. Give all the same.")
        return found.pop() if found else None

    @cached_property
    def family_effects(self) -> dict[str, OwnEffect]:
        """Those that the families bring, such as a baseline hazard."""
        return {name: own for each in self.likelihoods.values() for name, own in each.distribution.effects.items()}

    @cached_property
    def all_effects(self) -> dict[str, EffectSpec]:
        return {name: EffectSpec.model_validate(own.keys) for name, own in self.family_effects.items()} | self.effects

    def effects_at(self, site: str) -> dict[str, EffectSpec]:
        brought = self.likelihoods[self.variant_at(site)].distribution.effects
        return {
            name: spec
            for name, spec in self.all_effects.items()
            if (not spec.sites or site in spec.sites) and (name in self.effects or name in brought)
        }

    def declared_effects_at(self, site: str) -> dict[str, EffectSpec]:
        """Those under [effects]. Their columns are the file's, whereas a family derives those of its effects."""
        return {name: spec for name, spec in self.effects_at(site).items() if name in self.effects}

    @cached_property
    def random_terms(self) -> dict[str, RandomTerm]:
        """Of every formula, by name."""
        return {term.name: term for likelihood in self.likelihoods.values() for term in likelihood.terms.random}

    @cached_property
    def bare_columns(self) -> tuple[str, ...]:
        """Columns that stand as variables on their own: factors if they hold text or are declared so."""
        variables = (v for likelihood in self.likelihoods.values() for v in likelihood.terms.variables)
        return tuple(dict.fromkeys(variable.token for variable in variables if variable.is_column))

    @cached_property
    def expressions(self) -> tuple[Expression, ...]:
        """All that any site works out for each row."""
        return tuple(dict.fromkeys(each for own in self.likelihoods.values() for each in own.own_expressions))

    @cached_property
    def site_in_predictor(self) -> bool:
        """Whether a term or an offset depends on the site's name."""
        formulas = (likelihood.terms for likelihood in self.likelihoods.values())
        return any(SITE in each.columns for formula in formulas for each in (*formula.variables, *formula.offsets))

    @cached_property
    def shared_groupings(self) -> tuple[tuple[str, ...], ...]:
        """Columns, or combinations of them, whose labels index shared nodes and are not fixed by a map or a grid."""
        of_terms = (term.grouping for term in self.random_terms.values() if not term.private)
        of_effects = ((index,) for spec in self.effects.values() for index in spec.open_indices)
        return tuple(dict.fromkeys((*of_terms, *of_effects)))

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """Every column that any site reads."""
        read = (column for each in self.likelihoods.values() for column in _columns(each, self.effects))
        return tuple(dict.fromkeys((*read, *self.weighting_columns, *self.described_columns)))

    def columns_at(self, site: str) -> tuple[str, ...]:
        if self.privacy:
            return tuple(dict.fromkeys((*self.bounded_columns, *filter(None, [self.privacy.person]))))
        read = _columns(self.likelihoods[self.variant_at(site)], self.declared_effects_at(site))
        return tuple(dict.fromkeys((*read, *self.weighting_columns, *self.described_columns)))

    @cached_property
    def bounded_columns(self) -> tuple[str, ...]:
        """Under [privacy], those that sites read and hold to the `domain`. A map's terms and offsets are public."""
        if not (self.privacy and self.privacy.areas):
            return self.columns
        own = (name for each in (self.terms.response, self.condition) if each for name in each.columns if name != SITE)
        return tuple(dict.fromkeys((*own, *area_indices(self.effects), *self.described_columns)))

    @cached_property
    def domain(self) -> Domain:
        areas = (self.privacy and self.privacy.areas) or {}
        indices = {name: areas[name] for name in area_indices(self.effects) if name in areas}
        return Domain.of(self.likelihoods[""], self.declared, indices)

    def having(self, **changes: Any) -> "Study":
        """With other values for some fields, unchecked. Unlike `model_copy`, it keeps nothing that was cached."""
        return self.model_construct(**{name: getattr(self, name) for name in type(self).model_fields} | changes)

    def is_confirmed(self, column: str) -> bool:
        """Whether the study accepts that the sites differ in it. A range or a unit does not: [0, 250] admits metres."""
        spec = self.declared.get(column)
        return spec is not None and (spec.differs_by_site or spec.values is not None)

    def checked(self) -> Self:
        self._check_parts()
        if self.privacy:
            check_private_keys(self.model_dump(exclude_defaults=True, by_alias=True), self.likelihoods[""])
        for likelihood in self.likelihoods.values():
            likelihood.checked()
            for term in likelihood.terms.random:
                if term != self.random_terms[term.name]:
                    raise InputError(f"The formulas give '{term.name}' different coefficients. Spell it alike in each.")
        for name, text in self.priors.items():
            Prior.parse(name, text)
        if self.cuts and not any("cuts" in each.distribution.takes for each in self.likelihoods.values()):
            takers = " or ".join(name for name, family in FAMILIES.items() if "cuts" in family.takes)
            raise InputError(f"The key 'cuts' applies to the {takers} family only. Remove it.")
        if sum(spec.fewest_nodes for spec in self.effects.values()) > MOST_NODES:
            raise InputError(f"The effects have more than {MOST_NODES:,} nodes together. Make them coarser.")
        self.check_weighting(self.likelihoods.values(), self.effects)
        check_effect_names(self.effects, {"family", *self.random_terms, *self.family_effects})
        check_columns(self.factors, self.declared, self.columns)
        check_variants(self.variants)
        check_contained(self.effects, self.random_terms, self.likelihoods.values())
        if self.standardise:
            read = [name for spec in self.effects.values() for name in (*spec.label_columns, *spec.number_columns)]
            self.standardise.check(list(self.likelihoods.values()), read, self.declared.get(self.standardise.column))
        if self.forest:
            self.forest.check(self.random_terms, self.robust_key)
        self.check_missing(self, self._obstacles(self.imputed_columns(self)))
        if self.privacy:
            self._check_privacy(self.privacy)
        return self

    def _check_parts(self) -> None:
        """A study has a model, a description, or both."""
        if self.has_model and (missing := [key for key in ("formula", "family") if not getattr(self, key)]):
            raise InputError(" ".join(f"The key '{key}' is missing. Add it." for key in missing))
        if self.describe is not None:
            given = self.model_dump(exclude_defaults=True, by_alias=True)
            check_description(self.describe, given, self.has_model, self.describes_survival)

    def _check_privacy(self, privacy: Privacy) -> None:
        own = self.likelihoods[""]
        if privacy.areas:
            check_map(own, privacy, self.effects)
        check_declarations(own, self.domain, self.bounded_columns, self.has_model)
        if not privacy.areas:
            check_regression(own, self.domain, self.effects)

    @property
    def could_impute(self) -> bool:
        """Whether `missing = "impute"` would be accepted."""
        return bool(columns := tuple(covariates(self))) and not any(self._obstacles(columns))

    def _obstacles(self, imputed: tuple[str, ...]) -> Iterator[str]:
        """To imputing those columns."""
        yield from (f"[variants.{name}], since all sites share the imputation models" for name in self.variants)
        yield from (f"[effects.{name}], which the imputation models would ignore" for name in self.effects)
        if self.inference.check_draws:
            yield "'check_draws', which checks one fit and not the mixture of many"
        if self.frequency:
            yield "'frequency', since the people in one row would each need their own draw"
        if self.robust_key:
            yield f"'{self.robust_key}', since the imputation models take the rows as independent and of equal weight"
        for key in (key for key in ("standardise", "forest") if getattr(self, key)):
            yield f"[{key}], which is worked out for one set of rows and not for each completed one"
        yield from formula_obstacles(self, imputed)


def _columns(likelihood: Likelihood, effects: Mapping[str, EffectSpec]) -> tuple[str, ...]:
    formula = likelihood.terms
    names = [column for expression in likelihood.own_expressions for column in expression.columns]
    names += [column for term in formula.random for column in term.grouping]
    names += [column for spec in effects.values() for column in (*spec.label_columns, *spec.number_columns)]
    return tuple(name for name in dict.fromkeys(names) if name != SITE)
