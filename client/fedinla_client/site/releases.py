"""What a site keeps so that a private study outlasts a restart: its rows, its peers' keys and each noisy answer."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from fedinla.errors import RefusalError
from fedinla.local.noisy.rows import BoundedRows
from fedinla.sites import Summary
from fedinla.wire.files import read_record, write_durable_record, write_private_file
from fedinla_client.site import snapshots
from fedinla_client.site.folder import StudyFolder

ROWS_FORMAT = 1
_ARRAYS = ("y", "offset", "design", "area", "clamped")
_DESCRIBED = "described/"


@dataclass(frozen=True)
class Releases:
    folder: StudyFolder

    def begin(self, rows: BoundedRows, pins: Mapping[str, str]) -> None:
        """The copy of the rows goes, like a query's snapshot, when the study ends."""
        arrays = {name: getattr(rows, name) for name in _ARRAYS}
        arrays |= {f"{_DESCRIBED}{place}": each for place, each in enumerate(rows.described.values())}
        archive = io.BytesIO()
        np.savez(archive, format=ROWS_FORMAT, names=np.array(list(rows.described), dtype=str), **arrays)
        write_private_file(self._rows, archive.getvalue())
        write_durable_record(self._file("sharing"), {"pins": dict(pins)})

    def rows(self) -> BoundedRows:
        try:
            with np.load(self._rows) as kept:
                if kept["format"] == ROWS_FORMAT:
                    described = {str(name): kept[f"{_DESCRIBED}{at}"] for at, name in enumerate(kept["names"])}
                    return BoundedRows(**{name: kept[name] for name in _ARRAYS}, described=described, notes={})
        except (OSError, ValueError, KeyError, EOFError, BadZipFile):
            pass
        raise RefusalError("It has lost its copy of the rows that began the study. Submit it again.", f"({self._rows})")

    def pins(self) -> dict[str, str]:
        """The keys of the sites that share the noise. An answer with only a share may be masked with no others."""
        return dict(read_record(self._file("sharing"), "pins")["pins"])

    def answers(self) -> list[tuple[str, Summary]]:
        """In the schedule's order, each with the digest of its request."""
        found: list[tuple[str, Summary]] = []
        while (path := self._file(f"release-{len(found)}")).exists():
            record = read_record(path, "request", "arrays")
            found.append((record["request"], Summary({n: np.array(a, float) for n, a in record["arrays"].items()})))
        return found

    def keep(self, index: int, request: str, answer: Summary) -> None:
        arrays = {name: each.tolist() for name, each in answer.arrays.items()}
        write_durable_record(self._file(f"release-{index}"), {"request": request, "arrays": arrays})

    def _file(self, name: str) -> Path:
        return self.folder.home / "studies" / self.folder.id / f"{name}.json"

    @property
    def _rows(self) -> Path:
        return self.folder.home / snapshots.FOLDER / f"{self.folder.id}-bounded.npz"
