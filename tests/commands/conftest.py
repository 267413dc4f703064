import sys
from typing import NamedTuple

import pytest

from fedinla_client.cli import main
from tests.posterior.studies import by_site, rows


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The current folder, with s0.csv to s2.csv and a study of them."""
    for name, frame in by_site(rows()).items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "study.toml").write_text('formula = "count ~ x + arm + (1 | site)"\nfamily = "poisson"\n')
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(folder, monkeypatch, capsys):
    """The command in this process, which saves starting an interpreter."""

    def command(line):
        monkeypatch.setattr(sys, "argv", ["fedinla", *line.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        return Outcome(stopped.value.code, *capsys.readouterr())

    return command
