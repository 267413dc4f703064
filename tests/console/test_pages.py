import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

from fedinla.errors import RefusalError
from fedinla.local.disclosure import RowRules
from fedinla_client.audit import narrate
from fedinla_client.audit.events import Decided, Stopped, Withdrawn
from fedinla_client.policy import Policy
from fedinla_client.policy.verdicts import verdicts
from fedinla_client.site.folder import StudyFolder
from tests.console.site import NAME, STORED, words_of

RELEASED = Path(__file__).parents[1] / "federation" / "fixtures" / "format-1-with-reviews" / "member"
ABOUT = {"title": "Sun and skin", "purpose": "To learn.\n\nAnd to teach.", "reference": "REC 27/114"}


def page(folder):
    return f"/studies/{folder.id}"


def outcomes(folder):
    return {each.rule: each.outcome for each in folder.review.particulars.verdicts}


def decide(steward, folder, choice="approve"):
    steward.get(page(folder))
    return steward.post(f"{page(folder)}/{choice}", read=1)


def test_a_study_s_page_says_who_asks_what_is_read_and_what_leaves(site):
    rows = pd.read_csv(site.file)
    rows.assign(coast=["east", "west", "south"] * 31 + ["east", None]).to_csv(site.file, index=False)
    folder = site.propose(formula="deaths ~ uvb + coast", columns={"uvb": {"unit": "kJ"}}, **ABOUT)
    words = site.steward().read(page(folder))
    expected = [
        *("Sun and skin", "To learn. And to teach.", "Ethics reference REC 27/114", "Asked by ada"),
        *("The other sites east, south", "94 complete rows", "kJ"),
        f"deaths Numbers 0 {rows.deaths.min()} to {rows.deaths.max()}, median {rows.deaths.median():g}",
        "coast Categories 1 east (32), south (31), west (31)",
        "NOT masked. The coordinator sees that this site has these: coast east, south, west",
        *("At least 10 rows take part min_rows Kept", "1,000 rounds", "has sent no answer"),
    ]
    assert [each for each in expected if each not in words] == []
    told_in_terminal = re.findall(r"^  - (.*)", folder.description, re.MULTILINE)
    assert told_in_terminal and all(each.lower() in words.lower() for each in told_in_terminal)


def test_every_label_that_leaves_is_shown(site):
    folder = site.propose(Policy(min_cell=1), formula="deaths ~ uvb + (1 | region)")
    regions = sorted(map(str, pd.read_csv(site.file).region.unique()))
    assert len(regions) > 12 and f"region {', '.join(regions)}" in site.steward().read(page(folder))


def test_every_limit_of_a_policy_has_a_verdict():
    policy = Policy(min_node_rows=2, person="id", columns=("x",), peers={"east": "a" * 64})
    no_rules = {"format", "approval", "rules_apply_to", "aggregates", "frequency_columns"}
    under_budget = {"max_rounds", "max_points", "budget"}
    assert {each.rule for each in verdicts(policy, "rows")} == set(Policy.model_fields) - no_rules - under_budget


def test_rules_that_were_not_checked_are_not_called_kept(site):
    found = outcomes(site.propose(Policy(aggregates=True)))
    assert {found[rule] for rule in found.keys() & RowRules.model_fields} == {"not applied"}
    assert found["min_sites"] == "kept"


def test_a_broken_rule_is_shown_with_what_approving_would_send(site):
    folder = site.propose(Policy(min_rows=100))
    words = site.steward().read(page(folder))
    assert (outcomes(folder)["min_rows"], outcomes(folder)["min_cell"]) == ("broken", "not reached")
    for each in ("cannot run here", "it has 95 and needs 100", "Approve, and send only that message"):
        assert each in words


def test_a_rule_that_is_left_to_the_total_says_so(site):
    folder = site.propose(Policy(min_rows=100, rules_apply_to="total"))
    assert outcomes(folder)["min_rows"] == "total"
    assert "Left to the total" in site.steward().read(page(folder))


def test_a_private_study_s_page_gives_the_budget_that_is_left(site):
    policy, ranges = Policy(budget={"rows": {"epsilon": 4.0, "delta": 1e-6}}), {"deaths": [0, 150], "uvb": [0, 15]}
    keys = {"privacy": {"epsilon": 1.0, "delta": 1e-6}, "columns": {k: {"range": v} for k, v in ranges.items()}}
    words = site.steward().read(page(site.propose(policy, formula="deaths ~ uvb", **keys)))
    assert "it takes ε = 1 " in words and "ε = 4 was left" in words and "budget Kept" in words
    assert "only for the study that this page describes" in words


def test_earlier_studies_are_compared(site):
    steward, largest = site.steward(), pd.read_csv(site.file).uvb.nlargest(6).tolist()
    for title, subset in (("All", None), ("Most", f"uvb < {largest[3]}")):
        earlier = site.propose(title=title, subset=subset)
        decide(steward, earlier)
        assert site.review(earlier)
    words = steward.read(page(site.propose(formula="deaths ~ uvb", subset=f"uvb < {largest[4]}")))
    assert "Most The same rows, but for fewer than 3 people deaths, uvb" in words
    assert "All Rows that differ by 3 or more people deaths, uvb" in words
    assert "Subtraction would show their values" in words


def test_decisions_are_logged_by_name_and_move_the_study_between_the_lists(site):
    steward = site.steward()
    waiting, approved, declined, left = (site.propose(title=title) for title in ("One", "Two", "Three", "Four"))
    for folder, choice in ((approved, "approve"), (declined, "decline"), (left, "approve"), (left, "withdraw")):
        assert decide(steward, folder, choice).status_code == 303
    who = f"{NAME} (console)"
    rows = approved.review.rows
    assert Decided(digest=approved.digest, approved=True, by="steward", who=who, rows=rows) in approved.log.events(
        approved.id
    )
    assert left.log.events(left.id)[-1] == Withdrawn(who=who)
    assert site.review(approved) and not site.review(waiting)
    with pytest.raises(RefusalError, match="declined"):
        site.review(declined)
    lists = "your decision One Waits for you .* Under way Two Approved .* Past Four Withdrawn .* Three Declined"
    assert re.search(lists, steward.read("/"))


def test_an_approval_needs_the_tick_and_the_page_of_that_very_study(site):
    steward, read, other = site.steward(), site.propose(), site.propose()
    steward.get(page(read))
    assert steward.post(f"{page(read)}/approve").status_code == 400
    assert steward.post(f"{page(other)}/approve", read=1).status_code == 409
    assert not (read.is_decided or other.is_decided)


def test_a_page_that_described_other_rows_approves_nothing(site):
    folder, first, second = site.propose(), site.steward(), site.steward()
    second.get(page(folder))
    decide(first, folder)
    pd.read_csv(site.file).head(80).to_csv(site.file, index=False)
    assert not site.review(folder)
    answer = second.post(f"{page(folder)}/approve", read=1)
    assert answer.status_code == 409 and not folder.is_decided
    for each in ("Nothing was decided", "80 complete rows", "You approved this study before"):
        assert each in words_of(answer)
    decide(second, folder)
    assert site.review(folder)


@pytest.mark.parametrize(
    "meanwhile", [lambda f: f.decide(False), lambda f: f.withdraw("X"), lambda f: f.close("failed")]
)
def test_a_decision_that_comes_too_late_is_not_recorded(site, meanwhile):
    folder, steward = site.propose(), site.steward()
    steward.get(page(folder))
    meanwhile(folder)
    answer = steward.post(f"{page(folder)}/approve", read=1)
    assert answer.status_code == 409 and "no longer waits" in answer.text and not folder.is_approved


def test_another_organisation_s_words_stay_text(site):
    words = '<script>alert(1)</script>"><b onclick=x>{{7*7}}'
    about = {"title": words, "purpose": f"{words}\n\n\u202egnp.exe", "reference": words}
    folder, steward = site.propose(analyst=f"{words}\u2066", sites=(words, "north", "south"), **about), site.steward()
    for path in ("/", page(folder), "/audit"):
        answer = steward.get(path)
        assert words in words_of(answer) and "\\u2066" in answer.text
        assert not re.search("<script|<b on|\u202e|\u2066", answer.text)


def test_only_the_two_reports_of_a_result_are_served(site):
    folder, steward = site.propose(), site.steward()
    pages = {"report.html": 200, "sites/north/report.html": 200, "sites/north/rows.csv": 404, "../../audit.jsonl": 404}
    for name in list(pages)[:3]:
        (path := site.results / folder.id / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(name)
    assert {name: steward.get(f"{page(folder)}/result/{name}").status_code for name in pages} == pages
    assert steward.get("/studies/0123456789ab").status_code == steward.get("/studies/..").status_code == 404


def test_the_audit_page_verifies_as_the_command_does(site):
    folder, steward, log = site.propose(), site.steward(), site.home / "audit.jsonl"
    decide(steward, folder)
    head = list(narrate(log))[-1].split()[-1].rstrip(".")
    assert f"intact over 3 lines Its head, which is the seal of the last entry: {head}" in steward.read("/audit")
    assert "still holds the head" in steward.read(f"/audit?head={head}")
    assert "fails its check" in steward.read(f"/audit?head={'0' * 64}")
    whole = log.read_text()
    for text, complaint in ((whole.replace(NAME, "Ada"), "at line 3"), (whole.splitlines(True)[0], "cut short")):
        log.write_text(text)
        assert complaint in steward.read("/audit") and "intact" not in steward.read("/audit")


def test_a_long_log_is_read_in_pages(site):
    folder, steward = site.propose(), site.steward()
    for number in range(101):
        folder.log.append(folder.id, Stopped(message=f"<{number}>"))
    latest = steward.get("/audit")
    earlier = steward.read(re.search(r'href="([^"#]*)#entries">Earlier', latest.text)[1])
    assert re.findall(r"<(\d+)>", f"{words_of(latest)} {earlier}") == [str(n) for n in range(100, -1, -1)]
    assert "Earlier entries" not in earlier


def test_a_study_that_was_refused_on_its_terms_has_a_page(site):
    with pytest.raises(RefusalError) as refused:
        site.propose(sites=("north", "south"), **ABOUT)
    (folder,) = StudyFolder.all(site.home)
    folder.fail(refused.value)
    words = site.steward().read(page(folder))
    assert "Refused" in words and "at least 3 sites must take part" in words and "ada proposed" in words
    assert "REC 27/114" in words and "What leaves" not in words
    assert "Sun and skin Refused Asked by ada" in site.steward().read("/")


def test_a_waiting_study_names_those_accepted_since_and_is_then_compared_with_them(site):
    waiting, other = site.propose(sites=("east", "north", "south", "west")), site.propose(title="Overtaking")
    steward = site.steward()
    assert "Overtaking" not in steward.read(page(waiting))
    other.decide(approved=True)
    assert site.review(other)
    assert re.search("accepted these since.*Overtaking", steward.read(page(waiting)))
    waiting.decide(approved=True)
    assert not site.review(waiting)
    words = steward.read(page(waiting))
    assert "by 'west' alone" in words and "accepted these since" not in words


def test_the_budget_is_shown_as_it_is_now(site):
    policy = Policy(budget={"rows": {"epsilon": 3, "delta": 1e-6}})
    keys = {"formula": "deaths ~ uvb", "columns": {"deaths": {"range": [0, 300]}, "uvb": {"range": [-10, 15]}}}
    first, second = (site.propose(policy, privacy={"epsilon": 2, "delta": 1e-6}, **keys) for _ in range(2))
    steward = site.steward(policy)
    assert "Now ε = 3 is left, without this study" in steward.read(page(second))
    first.decide(approved=True)
    site.review(first)
    after = re.search(r"After it, a study could take (ε = 2\.\d+)", first.description)[1]
    assert f"Now {after} is left, without this study" in steward.read(page(second))
    assert f"Now {after} is left, with this study" in steward.read(page(first))
    (site.home / "ledger.json").write_text("{")
    assert "What is left now is not known" in steward.read(page(second))


def test_a_damaged_record_hides_no_other_study(site):
    damaged, steward = site.propose(), site.steward()
    site.propose(title="Whole")
    (site.home / "studies" / damaged.id / "proposal.json").write_text("{")
    assert re.search(f"study {damaged.id} cannot be read.*Whole", steward.read("/"))
    answer = steward.get(page(damaged))
    assert answer.status_code == 500 and "Restore it from a backup" in answer.text


@pytest.mark.parametrize(
    ("home", "words"),
    [
        (RELEASED, "In plain words."),
        (STORED, "Ethics reference REC 27/114"),
        (
            STORED.with_name("format-1-with-terms"),
            "Tell whoever runs the site. Check again Its database cannot be reached",
        ),
    ],
)
def test_stored_studies_have_their_pages(site, home, words):
    shutil.copytree(home, site.home, dirs_exist_ok=True)
    (folder,) = StudyFolder.all(site.home)
    assert words in site.steward().read(page(folder))
