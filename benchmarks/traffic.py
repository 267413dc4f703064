"""The bytes that masked sites would send and receive, from a fit in one process: `python -m benchmarks.traffic FOLDER`.

It makes the coordinator's own choices from the same totals, and leaves out only the masks and the answers' headers.
"""

import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from fedinla import methods
from fedinla.backends.inprocess import InProcessSites
from fedinla.local.site import Site
from fedinla.sites import Request, Sites, Summary, Traffic, WrappedSites
from fedinla.study import Study
from fedinla.tables import read_table
from fedinla.wire.masking import TooNarrowError
from fedinla.wire.masking.codec import Layout, WrappingCodec
from fedinla.wire.masking.forecast import Forecast
from fedinla.wire.masking.widths import Widths
from fedinla.wire.meter import Meter
from fedinla.wire.pieces import pieces_of


class CountingSites(WrappedSites):
    """`sent_in_full` and `received_in_full` are the bytes of a study with a site that lacks both features."""

    def __init__(self, sites: Sites) -> None:
        super().__init__(sites)
        self.sent = self.sent_in_full = self.asked_again = 0
        self.received, self.received_in_full = Meter(), Meter()
        self._forecast = Forecast()

    @property
    def traffic(self) -> Traffic:
        return replace(self._sites.traffic, secure_aggregation=True)

    def ask(self, request: Request) -> Summary:
        total, widths = self._sites.ask(request), self._forecast.widths(request)
        self.received.count(request, pieces_of(request.arrays), widths)
        self.received_in_full.count(request, [], {})
        self.sent_in_full += Layout(request).size
        self._count_answers(request, total, widths)
        self._forecast.learn(request, total.arrays)
        return total

    def _count_answers(self, request: Request, total: Summary, widths: Mapping[str, Widths]) -> None:
        layout, narrow = Layout(request, widths), WrappingCodec()
        self.sent += layout.size
        if widths:
            values = layout.flatten(total.arrays, "total")
            values[layout.full :] = narrow.decode(narrow.encode(values[layout.full :]))
            try:
                layout.unflatten(values, len(self.names))
            except TooNarrowError as error:
                self.asked_again += 1
                self._count_answers(request, total, error.widths)


def main(folder: Path) -> None:
    """Prints the bytes sent and received, the same in full, and how often a round was asked again."""
    study, files = Study.read(folder / "study.toml"), {file.stem: file for file in (folder / "sites").glob("*.csv")}
    own = {name: Site(study, [read_table(file, name, study.columns_at(name))]) for name, file in files.items()}
    methods.run(study, sites := CountingSites(InProcessSites(own)), "exact", lambda _: None)
    print(sites.sent, sites.received.bytes, sites.sent_in_full, sites.received_in_full.bytes, sites.asked_again)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
