"""What `fit` and `predict` print, and how the command ends."""

import io
import json
import os
import pty
import re
import signal
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fedinla
from tests.linalg.conftest import NO_KERNEL

FIT = "fit study.toml s0.csv s1.csv s2.csv --out result"
MAIN = "from fedinla_client.cli import main; main()"


def start(line, code=MAIN, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.Popen([sys.executable, "-c", code, *line.split()], text=True, **options)


def test_fit_prints_the_table_and_keeps_progress_and_warnings_on_stderr(run, folder):
    pd.read_csv("s0.csv").assign(x=lambda frame: frame.x.shift()).to_csv("s0.csv", index=False)
    code, out, err = run(FIT)
    row = next(line.split() for line in out.splitlines() if line.startswith("arm[b]"))
    stored = fedinla.load("result").fixed.loc["arm[b]"]
    np.testing.assert_allclose(list(map(float, row[1:7])), [*stored, np.exp(stored["q0.5"])], atol=0.005)
    assert code == 0 and "rate ratio" in out and "warning" not in out and out.endswith("result/report.html\n")
    assert re.match(r"\[ +\d+\.\d s\] ", err) and "\x1b" not in err and "warning: 1 of 150 rows" in err
    assert (folder / "result/sites/s1/report.html").exists()

    code, out, err = run(f"{FIT} --json --quiet --no-report")
    assert json.loads(out)["fixed"][2] == {"name": "arm[b]", **stored} and json.loads(out)["rows"] == 149
    assert err.startswith("warning: ") and err.count("\n") == 1 and not list(folder.rglob("*.html"))


def test_predict_gives_what_python_gives(run, folder):
    run(f"{FIT} --no-report")
    (folder / "new.csv").write_text("x,arm\n1,a\n,b\n3,c\n")
    expected = fedinla.load("result").predict("new.csv", new="site", above=2)
    line = "predict result new.csv --new site --above 2"
    code, out, err = run(f"{line} --out p.csv --json")
    assert code == 0 and "1 of 3 rows have a missing value" in err
    pd.testing.assert_frame_equal(pd.read_csv("p.csv", index_col="line"), expected)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(run(line).out), index_col="line"), expected)
    assert json.loads(out)[0] == {"line": 2, **expected.loc[2]} and json.loads(out)[1]["mean"] is None
    assert "Private effects are set to zero: site" in run("predict result new.csv --out p.csv").err
    code, _, err = run("predict result new.csv --out new.csv")
    assert code == 2 and "left alone" in err and (folder / "new.csv").read_text().startswith("x,arm")


def test_a_result_of_independent_blocks_is_queried_under_its_own_prior(run, folder):
    effect = '[effects.e]\nmodel = "ar1"\nindex = "t"\nrange = [1, 5]\n'
    (folder / "study.toml").write_text(f'formula = "y ~ 1"\nfamily = "gaussian"\nvariance = "v"\n{effect}')
    run("partition study.toml s0.csv --scheme independent --out parts")
    parts = " ".join(map(str, Path("parts").glob("part-*.csv")))
    assert run(f"fit parts/study.toml {parts} --method consensus --out result").code == 0
    posterior = fedinla.load("result")
    np.testing.assert_allclose(
        posterior.combine({t: {f"e[{t}]": 1} for t in "12345"}), posterior.effects["e"], atol=1e-4
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit none.toml s0.csv --out result", "none.toml does not exist"),
        ("fit s0.csv study.toml --out result", "not valid TOML"),
        ("fit study.toml s0.csv ./s0.csv --out result", "would both be the site"),
        ("fit study.toml s0.csv --out s1.csv", "is a file"),
        (f"{FIT} --method exakt", "Did you mean 'exact'"),
        ("predict . s0.csv", "not a fedinla result"),
        ("predict . s0.csv --out none/p.csv", "folder that exists"),
        ("init study.toml", "error: "),
    ],
)
def test_bad_input_exits_2_with_one_message(run, line, message):
    code, out, err = run(f"{line} --quiet")
    assert (code, out) == (2, "") and message in err and err.count("\n") == 1


def test_an_error_of_the_system_is_one_line_too(run):
    code, _, err = run(f"fit study.toml s0.csv --quiet --out {'x' * 300}")
    assert code and err.startswith("error: ") and "too long" in err and err.count("\n") == 1


def test_version(run):
    assert run("--version") == (0, f"fedinla {version('fedinla')}\n", "")


@pytest.mark.parametrize(
    ("line", "unwanted"),
    [("--help", {"numpy", "pydantic"}), (f"{FIT} --no-report", {"jinja2", "PIL"}), (FIT, set())],
)
def test_a_command_imports_nothing_heavy_that_it_does_not_need(folder, line, unwanted):
    process = start(line, f"import atexit, sys; atexit.register(lambda: print(*sys.modules)); {MAIN}")
    modules = set(process.communicate()[0].splitlines()[-1].split())
    assert process.returncode == 0 and "typer" in modules
    assert not modules & {*unwanted, "pandas", "matplotlib", "rich", "grpc"}


def test_closed_pipes_lose_no_fit_and_raise_no_complaint(folder):
    reader, writer = os.pipe()
    os.close(reader)
    assert start(f"{FIT} --quiet --no-report", stdout=writer).communicate()[1] == ""
    deaf = start(f"{FIT}2 --no-report", stderr=writer)
    assert "Fixed effects" in deaf.communicate()[0] and deaf.returncode == 0
    os.close(writer)
    assert fedinla.load("result").fixed.equals(fedinla.load("result2").fixed)


def test_ctrl_c_ends_quietly_and_leaves_nothing(folder):
    os.mkfifo("slow.csv")
    process = start(
        "fit study.toml slow.csv --out result", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    with (folder / "slow.csv").open("w"):  # returns once the command is reading
        process.send_signal(signal.SIGINT)
    assert process.communicate() == ("", "") and process.returncode == 130 and not (folder / "result").exists()


def test_on_a_terminal_the_steps_of_a_search_replace_each_other(folder):
    ours, theirs = pty.openpty()
    code = (
        "from fedinla_client.cli.console import progress_printer; show = progress_printer(False)\n"
        "for line in ('Reading', '2.50 sd from the mode', '0.01 sd from the mode', 'Done'): show(line)"
    )
    start("", code, stderr=theirs, env=os.environ | {"TERM": "xterm"}).communicate()
    shown = os.read(ours, 4096).decode()
    os.close(ours), os.close(theirs)
    assert [line.startswith("\x1b[F\x1b[K") for line in shown.splitlines()] == [False, False, True, False]


def test_a_copy_of_a_file_gets_a_warning(run, folder):
    (folder / "copy.csv").write_bytes((folder / "s0.csv").read_bytes())
    outcome = run("fit study.toml s0.csv s1.csv copy.csv --out result --no-report")
    assert outcome.code == 0
    assert "'s0.csv' and 'copy.csv' have the same content" in outcome.err


def test_fit_lists_the_priors_that_the_study_omits(run, folder):
    def listed(study):
        (folder / "study.toml").write_text(f'family = "gaussian"\n{study}')
        section = run(f"{FIT} --no-report").out.partition("Default priors\n")[2].partition("\n\n")[0]
        return [tuple(re.split("  +", line)) for line in section.splitlines()]

    found = listed('formula = "y ~ x + arm"\npriors = { "arm[b]" = "normal(0, 1)" }')
    resolved = fedinla.load("result").summary["priors"]
    assert found == [(name, resolved[name]) for name in ("family.sd", "Intercept", "x", "arm[c]")]

    priors = 'priors = { Intercept = "normal(0, 9)", fixed = "normal(0, 9)", "family.sd" = "pc(1, 0.1)" }\n'
    assert listed(f'formula = "y ~ x"\nper_site = ["family.sd"]\n{priors}') == []
    variant = 'variants.other = { sites = ["s2"], family = "gaussian" }'
    assert [name for name, _ in listed(f'formula = "y ~ x"\n{priors}{variant}')] == ["family[other].sd"]

    many = listed('formula = "y ~ x * v * t * east"')
    assert len(many) == 9 and many[-1] == ("and 9 more, in summary.json",)


@pytest.mark.slow
def test_fit_says_when_the_slow_solver_stands_in(folder):
    effect = '[effects.e]\nmodel = "ar1"\nindex = "t"\nrange = [1, 1500]\n'
    (folder / "study.toml").write_text(f'formula = "y ~ 1"\nfamily = "gaussian"\nvariance = "v"\n{effect}')
    code = f"import sys; sys.modules['sksparse'] = None; {NO_KERNEL}; {MAIN}"
    for chosen, notes in (("", 1), ("scipy", 0)):
        process = start(f"{FIT} --no-report --quiet", code, env=os.environ | {"FEDINLA_SOLVER": chosen})
        assert process.communicate()[1].count("fedinla[cholmod]") == notes and process.returncode == 0
