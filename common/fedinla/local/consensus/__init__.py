"""A site's answers to the consensus method."""

from collections.abc import Sequence

from fedinla.errors import RefusalError
from fedinla.local.rows import Rows
from fedinla.results.result import PrivateResult
from fedinla.sites import Request, Summary
from fedinla.study import Study


class LocalFits:
    def __init__(self, study: Study, parts: Sequence[Rows], private_by_site: dict[str, PrivateResult]) -> None:
        pass

    def answer(self, request: Request) -> Summary:
        raise RefusalError("The consensus method is not available.")
