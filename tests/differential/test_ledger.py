"""The ledger's file, and what a policy says of a private study."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from fedinla.errors import InputError, RefusalError
from fedinla.questions.accounting import rho_of
from fedinla_client.audit.events import Charge
from fedinla_client.policy import Policy
from fedinla_client.policy.review import study_breaches
from fedinla_client.site.datasets import DataSet
from fedinla_client.site.folder import StudyFolder
from fedinla_client.site.ledger import Ledger
from fedinla_client.site.records import check_log
from fedinla_client.site.releases import Releases
from fedinla_client.site.site_file import SiteFile
from tests.console.site import Site
from tests.differential.sites import files_in, policy_of, table

FORMAT_1 = Path(__file__).parent / "fixtures" / "ledger-format-1"
CHARGE = Charge(digest="d", dataset="rows", source="here", person="", costs=(0.5, 0.5))


def within_three(spent):
    if spent + 1 > 3:
        raise RefusalError("too much")


def test_studies_that_arrive_together_cannot_overspend(tmp_path):
    def reserve(number):
        Ledger(tmp_path).reserve(f"{number:012x}", CHARGE, None, within_three)

    with ThreadPoolExecutor(8) as pool:
        outcomes = [each.exception() for each in [pool.submit(reserve, number) for number in range(8)]]
    assert outcomes.count(None) == 3 and Ledger(tmp_path).spent("rows", "") == 3


def test_a_data_set_keeps_its_charges_under_another_name_or_path(tmp_path):
    Ledger(tmp_path).reserve("0" * 12, CHARGE, None, within_three)
    places = ("rows", "moved"), ("renamed", "here"), ("other", "there")
    assert [Ledger(tmp_path).spent(*each) for each in places] == [1, 1, 0]


def test_a_ledger_that_is_older_than_the_audit_log_is_refused(tmp_path):
    ledger = Ledger(tmp_path)
    ledger.reserve("0" * 12, CHARGE, None, within_three)
    older = (tmp_path / "ledger.json").read_bytes()
    ledger.reserve("1" * 12, CHARGE, None, within_three)
    (tmp_path / "ledger.json").write_bytes(older)
    with pytest.raises(RefusalError, match="out of date"):
        ledger.reserve("2" * 12, CHARGE, None, within_three)
    ledger.rebuild()
    assert ledger.spent("rows", "") == 2
    with pytest.raises(RefusalError, match="never answers again"):
        ledger.reserve("1" * 12, CHARGE, None, within_three)


def test_the_first_format_opens(tmp_path):
    """A finished table at ε = 1, and a regression at ε = 1 that has made its first release."""
    home = shutil.copytree(FORMAT_1, tmp_path / "home")
    check_log(home)
    (going,) = (study for study, charge in Ledger(home).charges().items() if charge.is_open)
    releases = Releases(StudyFolder(home, going))
    ((_, answer),) = releases.answers()
    assert np.array_equal(answer["variance"], [0.5]) and sorted(releases.pins()) == ["b", "c"]
    assert releases.rows().design.shape == (3, 10)
    Ledger(home).settle(going, 1, None)
    assert Ledger(home).spent("rows", "") == pytest.approx(1.02 * rho_of(1, 1e-6))


@pytest.mark.parametrize(
    ("keys", "privacy", "rules"),
    [
        ({"person": "id", "columns": ["age", "arm"]}, {"person": "id"}, []),
        ({"person": "id"}, {}, ["person"]),
        ({"person": "id"}, {"person": "ward", "most_rows": 5}, ["person"]),
        ({"person": {"other": "id"}}, {}, ["person"]),
        ({}, {"person": "id"}, ["person"]),
        ({}, {"person": "id", "most_rows": 2}, []),
        ({"columns": ["age", "arm"]}, {"person": "id", "most_rows": 2}, ["columns"]),
        ({}, {"colluding": 0}, ["budget"]),
        ({}, {"epsilon": 4}, []),
        ({}, {"epsilon": 4, "delta": 1e-3}, ["budget"]),
        ({"budget": {}}, {}, ["budget"]),
        ({"budget": {}, "aggregates": True}, {}, []),
    ],
)
def test_a_study_must_hide_the_budgets_unit_within_its_total(keys, privacy, rules):
    assert [each.rule for each in study_breaches(policy_of(**keys), table(**privacy), "a", "rows")] == rules


@pytest.mark.parametrize(("other", "complaint"), [("rows", "have the same rows"), ("row", "no such data set")])
def test_a_site_does_not_serve_budgeted_rows_without_their_budget(tmp_path, other, complaint):
    files_in(tmp_path, 6)
    data = f'[data.{other}]\nfile = "a.csv"\n[data.again]\nfile = "./a.csv"\n'
    (tmp_path / "site.toml").write_text(f"{data}[policy.budget.rows]\nepsilon = 1\ndelta = 1e-6\n")
    with pytest.raises(InputError, match=complaint):
        SiteFile.find(tmp_path).to_serve(tmp_path)


def test_a_file_without_a_byte_has_no_rows_whatever_its_columns_are_called(tmp_path):
    (tmp_path / "a.csv").touch()
    source = DataSet(file=tmp_path / "a.csv", columns={"Alter": "age"}).described_in("site.toml")
    assert len(source.read_by_row("a", ["age", "arm"]).read_numbers("age")[0]) == 0


def test_the_console_shows_the_cost_and_the_studies_that_the_budget_does_not_cover(tmp_path):
    site, columns = Site(tmp_path), {"deaths": {"range": [0, 200]}, "uvb": {"range": [-10, 15]}}
    keys = {"formula": "deaths ~ uvb", "columns": columns, "privacy": {"epsilon": 1, "delta": 1e-6}}
    site.propose(Policy(approval="automatic"), formula="deaths ~ uvb")
    site.propose(policy_of(), **keys)
    keys["privacy"] |= {"person": "region"}
    words = site.steward().read(f"/studies/{site.propose(policy_of(person='region'), **keys).id}")
    expected = [
        *("it takes ε = 1 at δ = 1e-06, for one person's rows", "ε = 3.822 was left", "Reserved ρ = 0.02436 of rows"),
        *("does not cover earlier studies (2)", "adds all the noise", "min_cell Not applied", "budget Kept"),
    ]
    assert [each for each in expected if each not in words] == []
