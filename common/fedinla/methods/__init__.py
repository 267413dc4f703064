"""The inference methods. They see the sites only through `Sites`, and so only sums.

`fedinla.questions.methods` says what each asks and refuses. The approximate methods are imported only when asked for,
which a small exact fit would notice.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from fedinla.checks.comparison import not_compared, unchecked_in_words
from fedinla.errors import InputError
from fedinla.methods.exact import Progress, fit_exact
from fedinla.questions.methods import METHODS, method_named
from fedinla.results.result import Result
from fedinla.sites import Sites
from fedinla.study import Study

__all__ = ["METHODS", "run"]


def run(study: Study, sites: Sites, method: str, progress: Progress, previous: Result | None = None) -> Result:
    """For a method that pools rows, the caller puts them all into one site."""
    chosen = method_named(method)
    chosen.check(study)
    if previous is not None and not chosen.in_batches:
        raise InputError(f"A result cannot be updated by the {method} method. Fit all the files again.")
    if study.privacy:
        from fedinla.methods.noisy import fit_noisy

        return fit_noisy(study, sites, progress)
    fit = _FITS[method] if previous is None else partial(_FITS[method], previous=previous)
    if study.describe:
        fit = partial(_with_description, fit, method)
    if not (outdated := not_compared(sites)):
        return fit(study, sites, progress)
    # No warning: the analyst can do nothing about it in this study, and would see it in every one.
    progress(unchecked_in_words(outdated))
    result = fit(study, sites, progress)
    return replace(result, summary={**result.summary, "not_compared": outdated})


def _with_description(
    fit: Callable[..., Result], method: str, study: Study, sites: Sites, progress: Progress
) -> Result:
    from fedinla.methods.descriptive import with_description, without_model

    result = fit(study, sites, progress) if study.has_model else without_model(study, sites, progress, method)
    return with_description(result, sites, progress)


def _consensus(study: Study, sites: Sites, progress: Progress) -> Result:
    from fedinla.methods.consensus import fit_consensus

    return fit_consensus(study, sites, progress)


def _recursive(study: Study, sites: Sites, progress: Progress, previous: Result | None = None) -> Result:
    from fedinla.methods.recursive import fit_recursive

    return fit_recursive(study, sites, progress, previous)


_FITS: Mapping[str, Callable[..., Result]] = {
    "exact": fit_exact,
    "consensus": _consensus,
    "recursive": _recursive,
    "pooled": partial(fit_exact, method="pooled"),
}
