"""`--method consensus`."""

from collections.abc import Callable

from fedinla.errors import InputError
from fedinla.results.result import Result
from fedinla.sites import Sites
from fedinla.study import Study


def fit_consensus(study: Study, sites: Sites, progress: Callable[[str], None]) -> Result:
    raise InputError("The consensus method is not available.")


def own_answers(study: Study) -> list[str]:
    return []
