"""What a site is asked to agree to."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import or_
from typing import Any

from fedinla.consortium.subtraction import fewest_with
from fedinla.questions.methods import method_named
from fedinla.questions.question import Cells, Question
from fedinla.release import own_features
from fedinla.study import Study


@dataclass(frozen=True)
class Proposal:
    """`updates` is the id of the recursive study that this one continues, if any.

    `features` are those that this site had when it first described the study. They are no part of the digest.
    Nor are `fingerprints`, which are only the coordinator's word for each site's key.

    With `at_least`, the study goes on with any so many of its sites. Once the coordinator has fixed who takes part,
    `sites` are those, and `asked` are all that were asked.
    """

    id: str
    study: Study
    method: str
    sites: tuple[str, ...]
    analyst: str
    dataset: str
    secure_aggregation: bool
    updates: str = ""
    features: frozenset[str] = field(default_factory=own_features)
    at_least: int = 0
    asked: tuple[str, ...] = ()
    fingerprints: Mapping[str, str] = field(default_factory=dict, compare=False)

    @cached_property
    def questions(self) -> dict[str, Question[Any]]:
        """All that the steward reads about, and so all that the site answers."""
        of_method = method_named(self.method).questions_for(self.study)
        return {each.name: each for each in of_method if not each.feature or each.feature in self.features}

    @property
    def exposed(self) -> Cells:
        """The kinds of cell that the answers show."""
        return reduce(or_, (question.cells for question in self.questions.values()))

    @cached_property
    def digest(self) -> str:
        """Of the terms that all sites share. An approval holds for this digest only, and masks are bound to it."""
        terms = [self.id, self.study.digest, self.method, sorted(self.asked or self.sites), self.analyst, self.dataset]
        terms_since = [{"at_least": self.at_least}] if self.at_least else []
        return hashlib.sha256(
            json.dumps([*terms, self.secure_aggregation, self.updates, *terms_since]).encode()
        ).hexdigest()

    def own_answers_of(self, site: str) -> list[str]:
        """Why the coordinator would see this site's answer, or a part of it, in spite of masks."""
        alone = [f"{part} is at site '{site}' alone" for part, sites in self.partial_sums.items() if sites == (site,)]
        if not alone and self.fewest_sites_with(site, below=2):
            alone = [f"the part of site '{site}' follows by subtraction, since {self.partial_parts}"]
        return [*method_named(self.method).own_answers(self._as_if_all_were(site)), *alone]

    def fewest_sites_with(self, site: str, below: int) -> tuple[str, ...]:
        """Fewer than `below` sites, `site` among them, that the partial sums and the total set apart. Or none."""
        return fewest_with(site, self.sites, self.partial_sums.values(), below)

    @property
    def partial_parts(self) -> str:
        return f"only some sites have {' or '.join(self.partial_sums)}"

    def _as_if_all_were(self, site: str) -> Study:
        """The study with this site's formula and effects everywhere. Another site's exposure is for it to refuse."""
        study = self.study
        if not study.has_model:  # Then all sites are alike, and its likelihood is only a stand-in.
            return study
        own = (name for name in study.effects_at(site) if name in study.effects)
        effects = {name: study.effects[name].model_copy(update={"sites": None}) for name in own}
        return study.having(**dict(study.likelihoods[study.variant_at(site)]), variants={}, effects=effects)

    @cached_property
    def partial_sums(self) -> dict[str, tuple[str, ...]]:
        """The parts of the model that only some sites have, and those sites. Their sums are over no others."""
        study, parts = self.study, {}
        for variant in study.likelihoods:
            name = f"the variant '{variant}'" if variant else "the main formula"
            parts[name] = tuple(site for site in self.sites if study.variant_at(site) == variant)
        for effect in study.all_effects:
            parts[f"the effect '{effect}'"] = tuple(site for site in self.sites if effect in study.effects_at(site))
        return {name: sites for name, sites in parts.items() if 0 < len(sites) < len(self.sites)}

    @property
    def warnings(self) -> list[str]:
        """What the analyst and every steward should know before the study starts."""
        if not self.at_least or self.asked:
            return self._of_sites
        rule = f"The study goes on with any {self.at_least} or more of its {len(self.sites)} sites that accept it."
        pair = " If only two do, each can subtract its own part from a sum." if self.at_least == 2 else ""
        return [rule + pair, *self._of_sites]

    @property
    def _of_sites(self) -> list[str]:
        if len(self.sites) == 1:
            return ["With one site, the sums are that site's own answers."]
        if not self.secure_aggregation:
            return ["Secure aggregation is off, so the coordinator sees each site's own answers."]
        subtract = "each can subtract its own part from a sum and learn the other's."
        warnings = [f"With two sites, {subtract}"] if len(self.sites) == 2 else []
        warnings += [
            f"Two sites have {part}: {subtract}" for part, sites in self.partial_sums.items() if len(sites) == 2
        ]
        pairs = {frozenset(self.fewest_sites_with(site, below=3)) for site in self.sites}
        pairs -= set(map(frozenset, self.partial_sums.values()))
        for first, second in sorted(sorted(pair) for pair in pairs if len(pair) == 2):
            warnings.append(f"Since {self.partial_parts}, subtraction sets '{first}' and '{second}' apart: {subtract}")
        reasons = dict.fromkeys(reason for site in self.sites for reason in self.own_answers_of(site))
        return warnings + [f"Masks do not hide a site's own answer here: {reason}." for reason in reasons]
