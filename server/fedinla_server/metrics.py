"""Prometheus metrics. They are plain HTTP, so they hold counts only: no names and no results."""

from collections.abc import Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fedinla.errors import InputError
from fedinla.wire.addresses import Address
from fedinla.wire.daemons import log
from fedinla.wire.states import state_name
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_server.scheduler import Scheduler


class _DocketCollector(Collector):
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler

    def collect(self) -> Iterator[Metric]:
        scheduler, counts = self._scheduler, self._scheduler.store.counts_by_state()
        studies = GaugeMetricFamily("fedinla_studies", "Studies in the store.", labels=["state"])
        for state in pb.State.values()[1:]:
            studies.add_metric([state_name(state)], counts.get(state, 0))
        yield studies
        paused = sum(bool(run.trouble) for run in scheduler.runs().values())
        yield GaugeMetricFamily("fedinla_studies_paused", "Studies that wait for room on the disk.", paused)
        queued = len(scheduler.around.queue.waiting())
        yield GaugeMetricFamily("fedinla_studies_queued", "Studies that wait for others to end.", queued)
        connected = len(scheduler.around.presence.connected())
        yield GaugeMetricFamily("fedinla_sites_connected", "Sites with an open connection.", connected)
        work = scheduler.work()
        yield CounterMetricFamily("fedinla_rounds", "Rounds finished or replayed.", work["rounds"])
        yield CounterMetricFamily("fedinla_request_bytes", "Bytes to sites in those rounds.", work["requests"])
        yield CounterMetricFamily("fedinla_answer_bytes", "Bytes from sites in those rounds.", work["answers"])


@contextmanager
def exporting(scheduler: Scheduler, bind: Address) -> Iterator[None]:
    registry = CollectorRegistry()
    registry.register(_DocketCollector(scheduler))
    ProcessCollector(registry=registry)
    try:
        server, _ = start_http_server(bind.port, bind.host, registry)
    except OSError as error:
        raise InputError(f"Cannot serve metrics on {bind}: {error.strerror}. Choose another --metrics.") from None
    log("serving metrics", bind=Address(bind.host, server.server_port))
    with server:
        try:
            yield
        finally:
            server.shutdown()
