"""Puts the commands together, and turns whatever goes wrong into a message and an exit code."""

import io
import os
import sys
from typing import Annotated

import typer

from fedinla.errors import FedinlaError
from fedinla_client.cli import console, local, network, partition, predict, prepare

_INTERRUPTED = 130

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
for module in (prepare, local, predict, partition, network):
    module.register(app)


def _print_version(wanted: bool) -> None:
    if wanted:
        import fedinla

        print(f"fedinla {fedinla.__version__}")
        raise typer.Exit


@app.callback(epilog="Try `fedinla demo`. Every command has --help, with an example.")
def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    """The pooled Bayesian posterior (INLA) from sites that share only summaries."""


def run() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may lie outside the locale's alphabet
    try:
        try:
            app(prog_name="fedinla")
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    except BrokenPipeError:
        sys.exit(1)
    except Exception as error:
        if os.environ.get("FEDINLA_DEBUG"):
            raise
        console.tell(f"error: {console.printable(_in_words(error))}")
        sys.exit(error.exit_code if isinstance(error, FedinlaError) else 1)
    finally:
        _silence_dead_streams()


def _in_words(error: Exception) -> str:
    if isinstance(error, FedinlaError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The machine ran out of memory. Use a coarser model, or a larger machine."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: '{error.filename}'." if error.filename else f"{error.strerror}."
    return (
        f"{type(error).__name__}: {error}. This is a bug in fedinla. Set FEDINLA_DEBUG=1 to see where, and report it."
    )


def _silence_dead_streams() -> None:
    """Python flushes both once more as it exits, and would complain of a closed pipe or a full disk."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
