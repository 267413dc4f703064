"""`Consortium`: an analyst's commands, from Python."""

import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from fedinla.consortium.analyst import Analyst
from fedinla.consortium.home import DEFAULT_HOME, HOME_VARIABLE
from fedinla.consortium.member import Member
from fedinla.consortium.status import facts_of
from fedinla.posterior.calls import Location, Progress, announced, study_of, teller
from fedinla.posterior.posterior import FitWarning, Posterior
from fedinla.wire.v1 import federation_pb2 as pb


def connect(home: Location | None = None) -> "Consortium":
    """With the membership that `fedinla join` made in `home`. By default that is $FEDINLA_HOME, or ~/.fedinla."""
    chosen = Path(home or os.environ.get(HOME_VARIABLE) or DEFAULT_HOME)
    return Consortium(Member.load(chosen.expanduser().absolute()))


class Consortium:
    """From `fedinla.connect`. Each call opens a connection of its own, so there is nothing to close."""

    def __init__(self, member: Member) -> None:
        self._analyst = Analyst(member)
        self._title = f"<Consortium at {member.address}, as {member.identity.role} '{member.identity.name}'>"

    def sites(self) -> pd.DataFrame:
        """By name: whether each site is `connected`, and the `version` and `data` sets that it last stated.

        If any has a privacy budget, `budgets` gives each data set's `epsilon`, `delta` and `epsilon_left`.
        """
        sites = self._analyst.sites()
        columns = list(sites[0]) if sites else ["name", "connected", "version", "data"]
        return pd.DataFrame(sites, columns=columns).set_index("name")

    def submit(
        self,
        study: Location | Mapping[str, Any] | None = None,
        data: str | None = None,
        *,
        sites: str | Sequence[str] | None = None,
        method: str | None = None,
        update: str | None = None,
        at_least: int | None = None,
        secure_aggregation: bool = True,
        timeout: float | None = None,
        **keys: Any,
    ) -> str:
        """Proposes a study, given as to `fit`, and returns its id at once.

        data:     the name of the data set at the sites. By default, the only one on offer.
        sites:    by default, every site that offers it.
        method:   exact, consensus or recursive.
        update:   the id of a finished recursive study, to which these rows are added.
        at_least: go on with the sites that accept, if so many do. By default all must.
        timeout:  how many seconds to try for while the coordinator is away, which is said on stderr. By default 300.
        """
        submitted = self._analyst.submit_study(
            study_of(study, keys),
            lambda message: warnings.warn(message, FitWarning, stacklevel=4),
            data=data,
            sites=[sites] if isinstance(sites, str) else sites,
            method=method,
            update=update,
            at_least=at_least,
            unmasked=secure_aggregation is False,
            timeout=timeout,
            tell=lambda line: print(line, file=sys.stderr, flush=True),
        )
        return submitted.id

    def studies(self) -> pd.DataFrame:
        """The `status` of each of your studies by its id, oldest first."""
        rows = [facts_of(each) for each in self._analyst.statuses()]
        return pd.DataFrame(rows, columns=list(facts_of(pb.Status()))).set_index("id")

    def status(self, study: str) -> dict[str, Any]:
        """As `fedinla status ID --json` gives it."""
        return facts_of(self._analyst.status(study))

    def cancel(self, study: str) -> dict[str, Any]:
        """Ends the study if it is still open, and returns its status."""
        return facts_of(self._analyst.cancel(study))

    def wait(self, study: str, *, timeout: float | None = None, progress: Progress | None = None) -> Posterior:
        """The study's posterior, once it has finished. It raises what ended any other study.

        After `timeout` seconds it raises TimeoutError. Neither that nor an interrupt cancels the study.
        """
        return announced(self._analyst.await_result(study, teller(progress), timeout), {})

    def __repr__(self) -> str:
        return self._title
