"""site.toml, and how it meets the flags."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from fedinla.errors import InputError
from fedinla_client.policy import Policy
from fedinla_client.site.site_file import SiteFile

FIXTURE = Path(__file__).parent / "fixtures" / "site-format-1.toml"


@pytest.fixture
def home(tmp_path):
    (tmp_path / "home" / "exports").mkdir(parents=True)
    shutil.copy(FIXTURE, tmp_path / "home" / "site.toml")
    (tmp_path / "home" / "exports" / "births.csv").write_text("Gewicht;age\n3,125;30\n-99;31\n")
    return tmp_path / "home"


def test_the_first_format_is_read_with_paths_from_its_own_folder(home):
    config = SiteFile.find(home).to_serve(home)
    assert (config.results, config.report) == (home / "finished", False)
    rules = {"approval": "unless_warned", "min_cell": 5, "columns": ("weight", "age"), "person": {"births": False}}
    assert config.policy == Policy(**rules)
    np.testing.assert_equal(config.data_set("births").read("north", ["weight"]).numbers("weight"), [3.125, np.nan])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("format = 2\nnew = 1", "Upgrade fedinla"),
        ("min_cell = 5", "'min_cell' is unknown"),
        ("[policy]\nmin_cel = 5", "Did you mean 'min_cell'"),
        ("[polcy]\nmin_cell = 5", "Did you mean 'policy'"),
        ('[data.a]\nfile = "a.csv"\nmin_cell = 5', "'min_cell' is not a setting"),
        ('[data.a]\nflie = "a.csv"', "Did you mean 'file'"),
        ('[data.a]\nfile = "a.csv"\ndecimal = ";"', "data.a.*decimal"),
        ('[data]\na = "a.csv"', "Write a table"),
        ('policy = "gone.toml"', "gone.toml does not exist"),
        ('[data.a]\nfile = "a.csv"', "given for the data set 'a', is not a file"),
        ("", "no data set to serve"),
    ],
)
def test_a_mistake_is_named(home, text, words):
    (home / "site.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        SiteFile.find(home).to_serve(home)


def test_a_flag_may_add_or_repeat_but_never_overrule(home):
    settings, policy = SiteFile.find(home), home / "policy.toml"
    policy.write_text(FIXTURE.read_text().partition("[policy]")[2].replace("policy.", ""))
    both = settings.with_flags({"births": home / "exports" / "births.csv", "more": policy}, policy)
    assert (both.policy, both.data["births"], len(both.data)) == (settings.policy, settings.data["births"], 2)
    policy.write_text(policy.read_text().replace("min_cell = 5", ""))
    with pytest.raises(InputError, match="differ in min_cell"):
        settings.with_flags({}, policy)
    with pytest.raises(InputError, match="different rows for the data set 'births'"):
        settings.with_flags({"births": policy}, None)


def test_settings_that_would_be_passed_over_stop_the_site(home):
    (home / "exports" / "births.fedinla.toml").write_text("missing = [0]")
    with pytest.raises(InputError, match=r"both in births.fedinla.toml and in \[data.births\] of site.toml"):
        SiteFile.find(home).data["births"].read("north", [])
    (home / "site.toml").rename(home / "site.toml.txt")
    with pytest.raises(InputError, match="Rename"):
        SiteFile.find(home)


def test_setup_writes_what_check_and_serve_read(run, folder):
    assert "fill in [policy.person]" in run("site setup --config site.toml --data my.rows=s0.csv").out
    assert "never replaced" in run("site setup --config site.toml").err
    assert "how to tell people apart" in run(f"check study.toml --home {folder}").err
    with (folder / "site.toml").open("a") as file:
        file.write('"my.rows" = false\n')
    assert SiteFile.find(folder).policy == Policy(rules_apply_to="total", person={"my.rows": False})
    (folder / "study.toml").write_text('formula = "count ~ x"\nfamily = "poisson"\n')
    facts = json.loads(run("check study.toml --config site.toml --data my.rows --json --home none").out)
    assert (facts["ok"], facts["file"], facts["policy"]["file"]) == (True, str(folder / "s0.csv"), "site.toml")
    assert "with --data: my.rows" in run("check study.toml --config site.toml --data other").err


def test_setup_keeps_a_policy_file(run, folder):
    (folder / "policy.toml").write_text("min_cell = 7")
    assert run("site setup --config etc/site.toml --policy policy.toml").code == 0
    assert SiteFile.find(folder / "etc").policy == Policy(min_cell=7)
