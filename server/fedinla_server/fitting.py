"""The coordinator's only contact with the statistics."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace

from fedinla import methods
from fedinla.cluster.connection import connected
from fedinla.errors import InputError
from fedinla.results import result_from_bytes, result_to_bytes
from fedinla.sites import Sites
from fedinla.study import Study
from fedinla.wire.daemons import log
from fedinla.wire.v1 import federation_pb2 as pb


def fit(
    proposal: pb.Proposal, sites: Sites, progress: Callable[[str], None], previous: bytes, scheduler: str = ""
) -> bytes:
    """The encoded result. `previous` is that of the study being updated, or empty. `scheduler` is Dask's, if any."""
    earlier = result_from_bytes(previous) if previous else None
    with _factorising_at(scheduler) if scheduler else nullcontext():
        result = methods.run(Study.from_json(proposal.study), sites, proposal.method, progress, earlier)
    if left_out := [site for site in proposal.sites if site not in sites.names]:
        warning = (
            f"Only {len(sites.names)} of the {len(proposal.sites)} sites that were asked took part: "
            f"{', '.join(sites.names)}. The result says nothing of {', '.join(left_out)}, whose rows may differ."
        )
        added = {"sites_left_out": left_out, "warnings": [warning, *result.summary["warnings"]]}
        result = replace(result, summary={**result.summary, **added})
    return result_to_bytes(result)


def check_scheduler(address: str) -> None:
    """Raises InputError unless a Dask scheduler answers there."""
    with connected(address):
        pass


@contextmanager
def _factorising_at(scheduler: str) -> Iterator[None]:
    """A study may have waited days for its stewards, so it does not fail for want of the cluster."""
    from fedinla.cluster.workers import on_cluster

    def warn(reason: str) -> None:
        log("without the cluster", logging.WARNING, reason=reason)

    with ExitStack() as stack:
        try:
            stack.enter_context(on_cluster(stack.enter_context(connected(scheduler)), warn))
        except InputError as error:
            warn(str(error))
        yield
