"""The methods as a site and its policy see them. What the coordinator computes for each is in `fedinla.methods`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from fedinla.errors import InputError, suggest
from fedinla.questions import (
    comparison,
    consensus,
    cuts,
    descriptive,
    distribution,
    exact,
    forest,
    imputation,
    layout,
    noisy,
    recursive,
    robust,
    standardise,
)
from fedinla.questions.question import Question
from fedinla.study import Study
from fedinla.study.formula import SITE
from fedinla.study.missing import IMPUTE
from fedinla.study.vocabulary import words_of
from fedinla.study.weighting import ROBUST_KEYS


@dataclass(frozen=True)
class Method:
    """One value of `--method`.

    questions:   all that a study approved for it may ask.
    refuses:     what to tell the analyst, for each word of `fedinla.study.vocabulary` that it cannot honour.
    shows:       why its own questions would show something of one site in spite of masks.
    pools_rows:  it needs every row in one place.
    partial:     why it cannot fit a likelihood that compares the rows of a stratum; empty if it can.
    in_batches:  it takes the rows batch by batch, so its result can be updated.
    """

    name: str
    questions: tuple[Question[Any], ...]
    refuses: Mapping[str, str]
    shows: Callable[[Study], list[str]] = lambda study: []
    pools_rows: bool = False
    in_batches: bool = False
    partial: str = ""

    def questions_for(self, study: Study) -> list[Question[Any]]:
        """Those that the study has any use for."""
        own = noisy.QUESTIONS if study.privacy else self.questions if study.has_model else _WITHOUT_MODEL
        return [each for each in self.questions if each in own and each.applies(study)]

    def check(self, study: Study) -> None:
        if study.privacy and not self.questions_for(study):
            raise InputError(f"The {self.name} method cannot fit a study with [privacy]. Use --method exact.")
        if refused := sorted(words_of(study) & self.refuses.keys()):
            raise InputError(self.refuses[refused[0]])
        if self.partial and any(each.distribution.partial for each in study.likelihoods.values()):
            raise InputError(f"The {self.name} method cannot fit strata(site): {self.partial}. Use --method exact.")

    def own_answers(self, study: Study) -> list[str]:
        """Why the sums would show something of one site alone, even under masks. Empty for most studies."""
        reasons = [f"each site has its own '{name}'" for name in study.per_site]
        reasons += [
            f"the variant '{name}' has one site" for name, each in study.variants.items() if len(each.sites) == 1
        ]
        if SITE in study.bare_columns:
            reasons.append("each site has its own fixed coefficient")
        named = (each for each in study.expressions if SITE in each.columns and not each.is_column)
        reasons += [f"'{each}' tells the sites apart" for each in named]
        for name, spec in study.effects.items():
            if SITE in spec.label_columns:
                reasons.append(f"each site has its own shared nodes in '{name}'")
            elif spec.sites and len(spec.sites) == 1:
                reasons.append(f"only one site has the effect '{name}'")
        if study.describe and SITE in study.describe.names:
            reasons.append("the description sets each site apart")
        if study.cluster == SITE:
            reasons.append("with each site as a cluster, the sandwich is made of the sites' own gradients")
        if study.forest:
            reasons.append(forest.OWN_ANSWER)
        return reasons + self.shows(study)


_COMMON = exact.QUESTIONS + distribution.QUESTIONS + cuts.QUESTIONS + comparison.QUESTIONS + descriptive.QUESTIONS
_WITHOUT_MODEL = (
    *(each for each in exact.QUESTIONS if each.name in ("describe", "totals")),
    *comparison.QUESTIONS,
    *descriptive.QUESTIONS,
)
_ONLY_CONSENSUS = {
    "hyper_marginals = consensus_monte_carlo": (
        "hyper_marginals = 'consensus_monte_carlo' needs --method consensus. Change one of them."
    )
}
_NO_SANDWICH = {
    f"key {key}": f"'{key}' needs every site's scores at the pooled mode, for robust intervals. Use --method exact."
    for key in ROBUST_KEYS
}
_NO_IMPUTATION = {
    "missing = impute": f"{IMPUTE} needs all sites' rows at once, for the imputation models. Use --method exact."
}
_NO_FURTHER = {
    f"key {key}": f"[{key}] asks every site again under the pooled posterior of all rows. Use --method exact."
    for key in ("standardise", "forest")
}
_NO_CHECK = {
    "key inference.check_draws": "'check_draws' checks the exact method's posterior. Remove it, or use --method exact."
}
_OF_EXACT = (
    _COMMON + robust.QUESTIONS + imputation.QUESTIONS + standardise.QUESTIONS + forest.QUESTIONS + layout.QUESTIONS
)
_NO_DESCRIPTION = {
    "key describe": "[describe] needs all rows at once, for its quartiles and risk sets. Use --method exact."
}
METHODS: Mapping[str, Method] = {
    method.name: method
    for method in (
        Method("exact", _OF_EXACT + noisy.QUESTIONS, _ONLY_CONSENSUS),
        Method(
            "consensus",
            _COMMON + consensus.QUESTIONS,
            _NO_SANDWICH | _NO_IMPUTATION | _NO_FURTHER | _NO_CHECK,
            consensus.own_answers,
            partial="a site's own fit needs a likelihood that is a sum over rows",
        ),
        Method(
            "recursive",
            _COMMON + recursive.QUESTIONS,
            _ONLY_CONSENSUS | _NO_DESCRIPTION | _NO_SANDWICH | _NO_IMPUTATION | _NO_FURTHER | _NO_CHECK,
            recursive.own_answers,
            in_batches=True,
            partial="the rows of a later batch belong in the risk sets of an earlier one",
        ),
        Method("pooled", _OF_EXACT, _ONLY_CONSENSUS, pools_rows=True),
    )
}


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise InputError(f"The method '{name}' is not one of {', '.join(METHODS)}.{suggest(name, METHODS)}")
    return METHODS[name]


def federated_method(name: str) -> Method:
    """One that can run between organisations."""
    names = [each.name for each in METHODS.values() if not each.pools_rows]
    if name not in METHODS:
        raise InputError(f"There is no method {name[:40]!r}.{suggest(name, names)} Use {', '.join(names)}.")
    if METHODS[name].pools_rows:
        raise InputError(
            f"The {name} method needs every row in one place, and rows never leave a site. The exact method gives the "
            f"same posterior; to compare, run `fedinla fit --method {name}` where all the files are."
        )
    return METHODS[name]
