import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from fedinla.errors import FedinlaError, InputError
from fedinla_client.cli.app import app
from fedinla_client.console.stewards import Stewards
from tests.console.site import CHEAP, NAME, PASSWORD
from tests.federation.consortium import FILES, Consortium


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    with Consortium(tmp_path_factory.mktemp("consortium")) as consortium:
        return consortium.join("north").home


def run(home, *words, typed=""):
    return CliRunner().invoke(app, ["site", *words, "--home", str(home)], typed, catch_exceptions=False).stdout


@pytest.mark.slow
def test_stewards_are_added_reset_and_removed(home):
    assert f'--add "Your Name" --home "{home}"' in run(home, "stewards")
    Stewards(home, CHEAP).set_password("Ada", "a forgotten password")
    assert json.loads(run(home, "stewards", "--add", NAME, "--json", typed=f"{PASSWORD}\r\n")) == {
        "stewards": ["Ada", NAME]
    }
    assert Stewards(home).verify(NAME, PASSWORD).n >= 2**17
    for words, complaint in ((("--add", "ada"), "use --reset"), (("--remove", "Grace Hoper"), "Did you mean")):
        with pytest.raises(InputError, match=complaint):
            run(home, "stewards", *words)
    before = Stewards(home).find("Ada")
    run(home, "stewards", "--reset", "ada", typed=PASSWORD)
    assert Stewards(home).find("Ada").hash != before.hash
    assert run(home, "stewards", "--remove", NAME) == "These may log in to the console: Ada.\n"


def test_a_trial_notice_says_whether_it_arrived(home, hook, tmp_path):
    with pytest.raises(InputError, match="neither"):
        run(home, "notify")
    (config := tmp_path / "site.toml").write_text(f'[webhook]\nurl = "{hook.url}"')
    assert run(home, "notify", "--config", str(config)) == "Sent a trial notice by webhook.\n"
    hook.status = 404
    with pytest.raises(FedinlaError, match="answered 404"):
        run(home, "notify", "--config", str(config))
    assert hook.events == ["trial", "trial"]


@pytest.mark.slow
def test_without_the_extra_the_console_says_what_to_install(home):
    script = "import sys; sys.modules['flask'] = None; from fedinla_client.cli import main; main()"
    words = ["site", "serve", "--console", "--home", home, "--data", f"rows={FILES['UK']}"]
    done = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (
        2,
        "error: The console needs flask. Install it with: pip install 'fedinla[console]'\n",
    )
