"""What each private study has cost each data set, in zCDP. It is ledger.json in the home, and depends on no row."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from fedinla.errors import FedinlaError, InputError, RefusalError
from fedinla.wire.files import read_record, write_durable_record
from fedinla.wire.locks import locked
from fedinla_client.audit import AuditLog
from fedinla_client.audit.events import Charge, Charged
from fedinla_client.policy.budget import epsilon_left
from fedinla_client.policy.settings import Budget
from fedinla_client.site.folder import AUDIT_LOG, StudyFolder

NAME = "ledger.json"
_CHARGES = TypeAdapter(dict[str, Charge])


@dataclass(frozen=True)
class Ledger:
    """A change is on the disk when its method returns. Whatever doubts the ledger raises a RefusalError."""

    home: Path

    def charges(self) -> dict[str, Charge]:
        """By study."""
        answered = {
            path.parent.name for path in self.home.glob("studies/*/release-*.json")
        }  # first, for want of a lock
        charges = self._read()
        if lost := answered - charges.keys():
            raise self._doubt(f"It lacks study {min(lost)}, which was answered.")
        return charges

    def spent(self, dataset: str, source: str, but: str = "") -> float:
        """With what open studies have reserved, `but` one, and what was spent on that source under another name."""
        own = (each for study, each in self.charges().items() if study != but and each.is_of(dataset, source))
        return math.fsum(each.rho for each in own)

    def reserve(self, study: str, charge: Charge, budget: Budget | None, allow: Callable[[float], None]) -> None:
        """A study's whole cost, unless `allow` raises on what others have spent. It may be repeated."""
        with self._editing() as charges:
            for other, logged in self._logged().items():
                if other not in charges or (not logged.is_open and charges[other].rho < logged.rho):
                    raise self._doubt(f"The audit log has a charge for study {other} that it lacks.")
            if study in charges and not (charges[study].is_open and charges[study].digest == charge.digest):
                raise RefusalError("Its ledger has closed this study, which it never answers again. Submit it anew.")
            allow(self.spent(charge.dataset, charge.source, but=study))
            self._enter(charges, study, charges.get(study, charge), budget)

    def note_release(self, study: str, index: int) -> None:
        """Call before that answer leaves."""
        with self._editing() as charges:
            if study not in charges or not charges[study].is_open:
                raise self._doubt(f"It holds no reservation for study {study}.")
            if index >= charges[study].released:
                self._write(charges | {study: charges[study].model_copy(update={"released": index + 1})})

    def settle(self, study: str, rounds: int, budget: Budget | None) -> None:
        """Gives back what an ended study has not released, unless the coordinator has had more `rounds` than that."""
        with self._editing() as charges:
            charge = charges[study]
            stored = len(list(self.home.glob(f"studies/{study}/release-*.json")))
            made = len(charge.costs) if max(rounds, stored - 1) > charge.released else max(charge.released, stored)
            if charge.is_open:
                self._enter(charges, study, charge.closed(made), budget)

    def recover(self, study: str, charge: Charge, budget: Budget | None) -> None:
        """Charges in full a study that was answered by a later state of this home."""
        with self._editing() as charges:
            if study not in charges:
                self._enter(charges, study, charge.closed(len(charge.costs)), budget)

    def rebuild(self, earlier_logs: Iterable[Path] = ()) -> None:
        """From the audit log. A lost study whose end is not logged is charged in full, and never answered again."""
        with locked(self._file.with_suffix(".lock")):
            try:
                charges = self._read()
            except RefusalError:
                charges = {}
                self._file.replace(self._file.with_suffix(".damaged"))
            for study, logged in self._logged(earlier_logs).items():
                charges[study] = charges.get(study, logged.closed(len(logged.costs))) if logged.is_open else logged
            self._write(charges)

    def _enter(self, charges: dict[str, Charge], study: str, charge: Charge, budget: Budget | None) -> None:
        """The ledger first, so that a crash never leaves it behind the log."""
        self._write(charges | {study: charge})
        left = epsilon_left(budget, self.spent(charge.dataset, charge.source)) if budget else None
        log = StudyFolder(self.home, study).log
        if not any(isinstance(each, Charged) and each.charge.is_open == charge.is_open for each in log.events(study)):
            log.append(study, Charged(charge=charge, epsilon_left=left))

    def _logged(self, earlier_logs: Iterable[Path] = ()) -> dict[str, Charge]:
        entries = (link.entry for path in (*earlier_logs, self.home / AUDIT_LOG) for link in AuditLog(path).links())
        return {entry.study: entry.event.charge for entry in entries if isinstance(entry.event, Charged)}

    @contextmanager
    def _editing(self) -> Iterator[dict[str, Charge]]:
        with locked(self._file.with_suffix(".lock")):
            yield self.charges()

    def _read(self) -> dict[str, Charge]:
        if not self._file.exists():
            return {}
        try:
            return _CHARGES.validate_python(read_record(self._file, "charges")["charges"])
        except InputError as error:
            raise self._doubt(error.message) from None
        except ValidationError:
            raise self._doubt("It is damaged.") from None

    def _write(self, charges: dict[str, Charge]) -> None:
        write_durable_record(self._file, {"charges": _CHARGES.dump_python(charges, mode="json")})

    def _doubt(self, cause: str) -> FedinlaError:
        return RefusalError(
            "The site's privacy ledger is damaged, missing or out of date, so it answers no private study.",
            f"{self._file}: {cause} Put the newest copy back, or run `fedinla site budget --rebuild`.",
        )

    @property
    def _file(self) -> Path:
        return self.home / NAME
