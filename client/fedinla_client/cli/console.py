"""What the commands share: their options, progress on stderr, and the result on stdout."""

import json
import sys
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedinla.errors import InputError

if TYPE_CHECKING:
    from fedinla.results import Estimates, PrivateResult, Result

StudyArgument = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (TOML).")]
FilesArgument = Annotated[list[Path], typer.Argument(metavar="FILE...", help="One for each site, named by its stem.")]
OutOption = Annotated[Path, typer.Option("--out", metavar="DIR", help="The result folder.")]
NoReportFlag = Annotated[bool, typer.Option("--no-report", help="Do not draw report.html.")]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON in place of text.")]
QuietFlag = Annotated[bool, typer.Option("--quiet", help="Show no progress.")]


def sites_of(files: Sequence[Path]) -> dict[str, Path]:
    """Each file under its stem."""
    sites: dict[str, Path] = {}
    for file in files:
        name = unicodedata.normalize("NFC", file.stem)
        if name in sites:
            raise InputError(f"'{sites[name]}' and '{file}' would both be the site '{name}'. Rename one of them.")
        sites[name] = file
    return sites


def printable(text: str) -> str:
    """With control characters spelt out, so that a label cannot drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


def progress_printer(quiet: bool) -> Callable[[str], None]:
    return lambda message: None if quiet else print(printable(message), file=sys.stderr, flush=True)


def deliver(
    result: "Result", out: Path, private: "Mapping[str, PrivateResult]", report: bool = True, as_json: bool = False
) -> None:
    """Write the result folder, and print the estimates."""
    from fedinla.results import write_result

    write_result(result, out, private)
    for warning in result.summary["warnings"]:
        print(f"warning: {printable(warning)}", file=sys.stderr)
    if as_json:
        print(json.dumps(dict(result.summary)))
    else:
        print(_table(result.fixed), _table(result.hyper), sep="\n\n")


def _table(estimates: "Estimates") -> str:
    rows = zip(estimates.names, estimates.values, strict=True)
    return "\n".join(f"{printable(name):24}" + "".join(f"{value:11.4g}" for value in row) for name, row in rows)
