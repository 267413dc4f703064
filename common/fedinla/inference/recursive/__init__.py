"""`--method recursive`."""

from collections.abc import Callable

from fedinla.errors import InputError
from fedinla.results.result import Result
from fedinla.sites import Sites
from fedinla.study import Study


def fit_recursive(study: Study, sites: Sites, progress: Callable[[str], None], previous: Result | None) -> Result:
    raise InputError("The recursive method is not available.")


def own_answers(study: Study) -> list[str]:
    return []
