"""A study and a plan, compiled. The coordinator and every site build the same one."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fedinla.arrays import Bools, Floats, Ints
from fedinla.effects import build_effect
from fedinla.effects.base import LabelAxis, LatentModel
from fedinla.effects.grouped import GroupCovariance, GroupedEffect
from fedinla.effects.smooth import Penalised
from fedinla.errors import InputError, RefusalError, suggest
from fedinla.geometry.content import MOST_NODES
from fedinla.linalg import Pattern
from fedinla.model.baseline import family_of, own_latent
from fedinla.model.coding import Column, SmoothTerm, code_terms, smooth_terms, variants_in_use
from fedinla.model.fixed import FixedEffects
from fedinla.model.fixed_prior import ALL_COEFFICIENTS, AT_MEANS, FixedPrior, fixed_prior, stated_prior
from fedinla.model.layout import Structure
from fedinla.model.parameters import Parameters, UnknownParameterError
from fedinla.model.scales import predictor_unit, response_size, typical_size
from fedinla.model.standardisation import priors_at_origin
from fedinla.model.terms import PrivateTerm, SharedEffect, SiteFamily
from fedinla.plan import Plan, unpacked_integers
from fedinla.study import Study
from fedinla.study.formula import SITE, RandomTerm


class Model:
    """η = offset + A x + Z u, with `size` shared nodes x (the fixed ones first) and each site's private nodes u.

    anonymous: nodes after the effects' for the first few `private` terms. They have no prior and no name, and only
               carry a factor of the curvature; see `fedinla.local.private.anonymous`. `tags` says whose they are.
    """

    def __init__(self, study: Study, plan: Plan) -> None:
        if not study.has_model:
            raise InputError(
                "This study has only [describe], and no model. Give it a formula and a family, and fit it."
            )
        self.study, self.plan = study, plan
        self.fixed = FixedEffects(study, plan)
        self.size = self.fixed.size
        self.unit = predictor_unit(study, plan, self.fixed.spans_constant)
        self.parameters = Parameters(study)
        self.families = {site: self._family_at(site) for site in plan.sites}
        self.effects: list[SharedEffect] = []
        self.private: list[PrivateTerm] = []
        self._grouped: list[tuple[GroupCovariance, Ints]] = []
        for name, spec in study.all_effects.items():
            latent = build_effect(name, spec, plan.groups) if name in study.effects else own_latent(name, study, plan)
            indices = self.parameters.add_all(name, latent.hypers, [self.unit])
            sites = frozenset(site for site in plan.sites if name in study.effects_at(site))
            nodes = self._claim_nodes(name, latent)
            self.effects.append(SharedEffect(name, latent, nodes, indices, sites, contains=spec.contains or ()))
        self.smooths = smooth_terms(study, plan)
        for name, smooth in self.smooths.items():
            self._add_smooth(name, smooth)
        for term in study.random_terms.values():
            self._add_random_term(term)
        if plan.nesting:
            self.private.sort(key=lambda term: plan.nesting.index(term.name))
        self.anonymous: list[SharedEffect] = []
        self.tags: list[Ints] = []
        for outer in self.private[: len(plan.anonymous)]:
            self._add_anonymous(outer)
        self._check_names()

    @cached_property
    def fixed_prior(self) -> FixedPrior:
        """Under the exact method no site needs it."""
        return fixed_prior(self.fixed, self.study, self.plan)

    @cached_property
    def layout(self) -> Pattern:
        """The entries of the curvature that sites send."""
        return self.structure.pattern()

    @cached_property
    def structure(self) -> Structure:
        names = [term.name for term in self.integrated]
        linked = frozenset(each.name for each in self.effects if self.partial or not set(names) <= set(each.contains))
        effects = [*self.effects, *self.anonymous]
        return Structure(self.size, self.fixed.size, effects, linked, [] if self.partial else names, self.plan)

    @property
    def integrated(self) -> list[PrivateTerm]:
        """The private terms that the sites take out of the curvature themselves."""
        return self.private[len(self.anonymous) :]

    @cached_property
    def is_linked(self) -> Bools:
        """(size,): whether one group of those terms may see the node together with any other such node."""
        is_linked = np.arange(self.size) < self.fixed.size
        for effect in self.effects:
            is_linked[effect.nodes] = effect.name in self.structure.linked
        return is_linked

    @property
    def group_width(self) -> int:
        """About how many nodes a site's arrays hold for each group of those terms."""
        return int(self.is_linked.sum()) + len(self.structure.effects) - len(self.structure.linked)

    @property
    def partial(self) -> bool:
        """Whether the likelihood compares the rows of a stratum. It does so at all sites or at none."""
        return self._first_family.family.partial

    @property
    def has_inner_groups(self) -> bool:
        """Whether some private term has several groups in a site."""
        return any(term.grouping != (SITE,) for term in self.private)

    @property
    def links_all_nodes(self) -> bool:
        """Private effects and risk sets link nodes that share no row."""
        return bool(self.private) or self.partial

    @cached_property
    def node_units(self) -> Floats:
        """(size,): a typical value of each node. Answers are in these units, so that they fit fixed-point numbers."""
        units = np.full(self.size, self.unit)
        for effect in self.effects:
            units[effect.nodes] = np.repeat(self._units(effect.columns), effect.latent.size // len(effect.columns))
        for effect in self.anonymous:
            units[effect.nodes] = 1
        return units

    @cached_property
    def entry_units(self) -> Floats:
        """(layout.nnz,)."""
        return self.node_units[self.layout.rows] * self.node_units[self.layout.cols]

    @property
    def latent_start(self) -> Floats:
        return np.append(self.fixed.start, np.zeros(self.size - self.fixed.size))

    @property
    def depth(self) -> int:
        """How many private coefficients one row has."""
        return sum(len(term.columns) for term in self.private)

    @property
    def quadratic(self) -> bool:
        """Whether the latent field given θ is exactly Gaussian."""
        return all(each.family.quadratic for each in self.families.values())

    @property
    def mixture(self) -> bool:
        """Whether the latent field given θ may have several modes."""
        return any(each.family.mixture for each in self.families.values())

    @property
    def held_nodes(self) -> int:
        """Of effects whose sd is not estimated, such as a baseline hazard. Few events there cannot bias an sd."""
        return sum(effect.latent.size for effect in self.effects if not effect.latent.hypers)

    @cached_property
    def site_indices(self) -> Ints:
        """The components of θ on which the sites' answers depend."""
        indices = [each.indices for each in self.families.values()] + [term.indices for term in self.private]
        return np.unique(np.concatenate(indices))

    @property
    def priors(self) -> dict[str, str]:
        """Of every parameter, as resolved."""
        entries = enumerate(self.parameters.entries)
        return self.fixed_prior.marginals | {
            each.name: f"{each.prior}{AT_MEANS * (j in self.centred)}" for j, each in entries
        }

    @property
    def centred(self) -> list[int]:
        """The components of θ that belong to centred random slopes, while results report them at the origin."""
        return [int(j) for covariance, indices in self._grouped for j in indices[covariance.transformed]]

    def prior_mean(self, theta: Floats) -> Floats:
        """(size,). It depends on θ where the family's hyperparameters set the predictor's level."""
        own, fixed, prior = self._first_family, self.fixed, self.fixed_prior
        shift = own.family.predictor_level(fixed.level, list(theta[own.indices])) - fixed.level
        return np.append(prior.mean + shift * prior.mean_slope, np.zeros(self.size - fixed.size))

    @cached_property
    def _first_family(self) -> SiteFamily:
        """That of the variant whose intercept is `Intercept`."""
        variant = variants_in_use(self.study, self.plan)[0]
        return next(each for site, each in self.families.items() if self.study.variant_at(site) == variant)

    def natural(self, theta: Floats) -> Floats:
        """(K, d) hyperparameters as results report them, from θ (K, d)."""
        values = np.empty(theta.shape)
        for j, entry in enumerate(self.parameters.entries):
            values[:, j] = entry.hyper.natural(theta[:, j])
        for covariance, indices in self._grouped:
            values[:, indices] = covariance.natural(theta[:, indices])
        return values

    def owner_of(self, node: int) -> str:
        """In words, for messages."""
        if node < self.fixed.size:
            return f"the coefficient '{self.fixed.names[node]}'"
        return f"the effect '{next(effect.name for effect in self.structure.effects if node < effect.nodes.stop)}'"

    def _units(self, columns: tuple[Column, ...]) -> list[float]:
        return [self.unit / typical_size(self.plan.columns[c.name]) if c.parts else self.unit for c in columns]

    def _family_at(self, site: str) -> SiteFamily:
        variant = self.study.variant_at(site)
        family = family_of(self.study, self.plan, variant)
        owner = self.study.family_owner(site)
        unit = response_size(self.plan, variant) if owner != "family" or self.unit == 1 else self.unit
        indices = []
        for hyper in family.hypers:
            group = f"{owner}.{hyper.name}"
            name = f"family[{site}].{hyper.name}" if group in self.study.per_site else group
            indices.append(self.parameters.add(name, hyper, unit, group))
        return SiteFamily(family, np.array(indices, dtype=int))

    def _claim_nodes(self, name: str, latent: LatentModel) -> slice:
        self.size += latent.size
        if self.size > MOST_NODES:
            raise RefusalError(f"With '{name}' the model has more than {MOST_NODES:,} nodes. Make the effect coarser.")
        return slice(self.size - latent.size, self.size)

    def _add_smooth(self, name: str, term: SmoothTerm) -> None:
        if name in self.study.all_effects:
            raise InputError(f"The name of [effects.{name}] is taken by another part of the model. Rename it.")
        size = typical_size(self.plan.columns[str(term.multiplier)], centred=False) if term.multiplier else 1.0
        latent = Penalised(len(term.columns))
        indices = self.parameters.add_all(name, latent.hypers, [self.unit / size])
        sites = frozenset(site for site in self.plan.sites if self.study.variant_at(site) in term.variants)
        self.effects.append(SharedEffect(name, latent, self._claim_nodes(name, latent), indices, sites, term.columns))

    def _add_random_term(self, term: RandomTerm) -> None:
        sites = frozenset(self._sites_with(term))
        columns = tuple(code_terms(term.coefficients, self.plan.factors))
        if not sites or not columns:
            return
        matrix, units = np.eye(len(columns)), self._units(columns)
        if basis := self.plan.slopes.get(term.name):
            matrix, units = np.reshape(basis.matrix, matrix.shape), [self.unit / size for size in basis.sizes]
        if stated := priors_at_origin(self.study, term, columns, matrix):
            raise InputError(
                f"The stored batches have '{term.name}' at the covariates' means, so they cannot take a prior for "
                f"'{stated[0]}', which is at their origin. Remove it, or fit all the files again."
            )
        covariance = GroupCovariance(tuple(column.name for column in columns), term.correlated, matrix)
        indices = self.parameters.add_all(term.name, covariance.hypers, units)
        self._grouped.append((covariance, indices))
        if term.private:
            self.private.append(PrivateTerm(term.name, term.grouping, columns, covariance, indices, sites))
        else:
            latent = GroupedEffect(LabelAxis(term.grouping, self.plan.groups[term.name]), covariance)
            nodes = self._claim_nodes(term.name, latent)
            self.effects.append(SharedEffect(term.name, latent, nodes, indices, sites, columns))

    def _add_anonymous(self, term: PrivateTerm) -> None:
        tags = unpacked_integers(self.plan.anonymous[term.name], MOST_NODES)
        if not len(tags) or self.partial or (len(self.plan.anonymous) != len(self.private) and not self.plan.nesting):
            raise ValueError("The plan cannot give these private groups nodes.")
        latent = GroupedEffect(LabelAxis(term.grouping, tuple(map(str, range(len(tags))))), term.covariance)
        nodes = self._claim_nodes(term.name, latent)
        self.anonymous.append(SharedEffect(term.name, latent, nodes, term.indices, term.sites, term.columns))
        self.tags.append(tags)

    def _sites_with(self, term: RandomTerm) -> Iterator[str]:
        for site in self.plan.sites:
            if term in self.study.likelihoods[self.study.variant_at(site)].terms.random:
                yield site

    def _check_names(self) -> None:
        if len({each.family.partial for each in self.families.values()}) > 1:
            raise InputError("Some sites' formulas have strata(site) and others' do not. Give it to all or to none.")
        if not self.size and self.partial:
            raise InputError("With strata(site) the baseline cancels, so nothing is left to estimate. Add a term.")
        if not self.size:
            raise InputError("The model has nothing that the sites share. Give the formula an intercept or a term.")
        for name in self.fixed.names:
            stated_prior(self.study, name)
        known = list(dict.fromkeys([*self.fixed.names, ALL_COEFFICIENTS, *self.parameters.prior_names]))
        known += [f"{name}.sd" for name in self.study.family_effects]  # it is estimated once it has a prior
        for name in self.study.priors:
            if name not in known:
                remedy = suggest(name, known) or f" Known are: {', '.join(known[-30:])}."
                raise UnknownParameterError(f"[priors] names '{name}', which is no parameter of this model.{remedy}")
        known = [name for name in self.parameters.prior_names if name.startswith("family")]
        for name in self.study.per_site:
            if name not in known:
                raise InputError(
                    f"per_site names '{name}', which is no hyperparameter of a family.{suggest(name, known)}"
                )
