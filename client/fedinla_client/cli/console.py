"""What the commands share: their options, progress on stderr, and the result on stdout."""

import filecmp
import json
import os
import re
import sys
import time
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedinla import wording
from fedinla.errors import InputError

if TYPE_CHECKING:
    from fedinla.results import PrivateResult, Result

StudyArgument = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (TOML).")]
FilesArgument = Annotated[list[Path], typer.Argument(metavar="FILE...", help="One for each site, named by its stem.")]
OutOption = Annotated[Path, typer.Option("--out", metavar="DIR", help="The result folder.")]
NoReportFlag = Annotated[bool, typer.Option("--no-report", help="Do not draw report.html.")]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON in place of text.")]
QuietFlag = Annotated[bool, typer.Option("--quiet", help="Show no progress.")]

_SLOW_SOLVER = (
    "note: The fit used SciPy's sparse solver, which is slow on large models. "
    "Where the fit runs, install fedinla again with a C compiler, or run: pip install 'fedinla[cholmod]'"
)
_NUMBER = re.compile(r"-?[0-9][0-9.,]*(e[+-]?[0-9]+)?")
_DIM, _PLAIN, _ERASE_LAST_LINE = "\x1b[2m", "\x1b[0m", "\x1b[F\x1b[K"


def sites_of(files: Sequence[Path], names: Sequence[str] = ()) -> dict[str, Path]:
    """Each file under its stem, or under `names`. Settings files, which `sites/*` brings along, are no sites."""
    from fedinla.tables.settings import data_stem, is_settings_file

    data = [file for file in files if not is_settings_file(file)]
    if files and not data:
        raise InputError(f"'{files[0]}' is a settings file. Name the data file beside it.")
    for settings in filter(is_settings_file, files):
        if not any(settings.name.casefold().startswith(f"{data_stem(file).casefold()}.") for file in data):
            warn(f"'{settings}' has the name of none of the data files, so its settings are not used.")
    sites: dict[str, Path] = {}
    if names and (len(names) != len(data) or not all(map(str.strip, names))):
        raise InputError("Each site needs a name that is not empty. Give --name once for each file, or not at all.")
    for file, given in zip(data, names or map(data_stem, data), strict=True):
        name = unicodedata.normalize("NFC", given)
        if any(unicodedata.category(c) == "Cs" for c in name):
            raise InputError(f"The name of '{file}' is not in this system's encoding. Rename the file.")
        if name in sites:
            raise InputError(f"'{sites[name]}' and '{file}' would both be the site '{name}'. Rename one of them.")
        if twin := next((other for other in sites.values() if _are_copies(other, file)), None):
            warn(f"'{twin}' and '{file}' have the same content. If one is a copy, its rows count twice: leave it out.")
        sites[name] = file
    return sites


def _are_copies(first: Path, second: Path) -> bool:
    try:
        return filecmp.cmp(first, second, shallow=False)
    except OSError:  # reading the table will say what is wrong
        return False


def printable(text: str) -> str:
    """Line by line, so that a message may have several."""
    return "\n".join(map(wording.printable, text.split("\n")))


def tell(text: str) -> None:
    """On stderr. The work goes on if nobody listens there."""
    if sys.stderr:
        with suppress(OSError):
            print(text, file=sys.stderr, flush=True)


def warn(text: str) -> None:
    tell(f"warning: {printable(text)}")


class _Progress:
    """A log gets every line. On a terminal, a line that differs from the last only in its numbers replaces it."""

    def __init__(self) -> None:
        self._start, self._last = time.monotonic(), ""
        self._on_terminal = bool(sys.stderr) and sys.stderr.isatty() and os.environ.get("TERM", "dumb") != "dumb"

    def __call__(self, message: str) -> None:
        last, self._last = self._last, ""
        clock, text, wording = (
            f"[{time.monotonic() - self._start:6.1f} s]",
            printable(message),
            _NUMBER.sub("", message),
        )
        if not self._on_terminal:
            return tell(f"{clock} {text}")
        # Only a line that does not wrap can be erased, so one that repeats is cut to the width.
        room = max((os.get_terminal_size(sys.stderr.fileno()).columns or 80) - len(clock) - 2, 10)
        if len(text) > room and wording != message and ": " in text[:room]:
            text = f"{text[: room - 3]}..."
        if len(text) <= room and text.isascii() and "\n" not in text:
            self._last = wording
        clock = clock if os.environ.get("NO_COLOR") else f"{_DIM}{clock}{_PLAIN}"
        tell(f"{_ERASE_LAST_LINE if last and wording == last else ''}{clock} {text}")


def progress_printer(quiet: bool) -> Callable[[str], None]:
    return (lambda message: None) if quiet else _Progress()


def deliver(
    result: "Result", out: Path, private: "Mapping[str, PrivateResult]", report: bool = True, as_json: bool = False
) -> None:
    """Write the result folder, and print the estimates."""
    from fedinla.report import write_with_report
    from fedinla.report.text import describe
    from fedinla.results import write_result

    problems = []
    if report:
        problems = write_with_report(result, out, private)
    else:
        write_result(result, out, private)
    for warning in (*result.summary["warnings"], *problems):
        warn(warning)
    if result.summary["solver"] == "scipy" and not os.environ.get("FEDINLA_SOLVER"):
        tell(_SLOW_SOLVER)
    if as_json:
        tables = {"fixed": result.coefficients.records(), "hyper": result.hyper.records()}
        further = {name: table.records() for name, table in result.tables.items()}
        print(json.dumps({**result.summary, **tables, "tables": further, "folder": str(out)}))
    else:
        place = f"Report: {out / 'report.html'}" if report and not problems else f"Result: {out}"
        print(describe(result), printable(place), sep="\n")
