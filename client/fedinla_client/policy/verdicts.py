"""Each rule of a policy in plain words, beside what the review found. Nothing is judged here."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fedinla.local.disclosure import Breach
from fedinla.wording import counted
from fedinla_client.policy.particulars import Verdict
from fedinla_client.policy.settings import Policy


class _Rule(NamedTuple):
    key: str
    words: str
    applies: bool


def verdicts(
    policy: Policy, dataset: str, broken: Sequence[Breach] = (), left_to_total: Sequence[Breach] = ()
) -> tuple[Verdict, ...]:
    """A review may stop at a breach, so beside one no other rule on rows is said to be kept."""
    found, on_rows = [*broken, *left_to_total], list(_on_rows(policy, dataset))
    rules = {rule.key: rule for rule in (*on_rows, *_on_terms(policy))}
    rules |= {each.rule: _Rule(each.rule, each.what, True) for each in found if each.rule not in rules}

    def verdict(rule: _Rule) -> Verdict:
        findings = tuple(f"{e.what}{f' ({e.detail})' * bool(e.detail)}" for e in found if e.rule == rule.key)
        told = Verdict(rule=rule.key, words=rule.words, outcome="kept", findings=findings)
        if findings:
            outcome = "broken" if any(each.rule == rule.key for each in broken) else "total"
        elif not rule.applies:
            outcome = "not applied"
        else:
            outcome = "not reached" if found and rule in on_rows else "kept"
        return told.model_copy(update={"outcome": outcome})

    return tuple(map(verdict, rules.values()))


def private_verdicts(policy: Policy, dataset: str) -> tuple[Verdict, ...]:
    """For a study with [privacy] that the policy allows."""
    words = "All private studies of the data set stay within its budget"
    rules = [_Rule("budget", words, dataset in policy.budget), *_on_terms(policy)]
    rules += [rule._replace(applies=rule.applies and rule.key == "person") for rule in _on_rows(policy, dataset)]
    return tuple(Verdict(rule=e.key, words=e.words, outcome="kept" if e.applies else "not applied") for e in rules)


def _on_rows(policy: Policy, dataset: str) -> Iterator[_Rule]:
    checked, person = policy.checks_rows_of(dataset), policy.person_in(dataset)
    people, (node_key, node_rows) = "people" if person else "rows", policy.node_rule
    small = checked and policy.min_cell > 1
    yield _Rule("min_rows", f"At least {policy.min_rows:,} {people} take part", checked and policy.min_rows > 1)
    words = f"Each shared category, alone or crossed with another, has no {people} or at least {policy.min_cell:,}"
    yield _Rule("min_cell", words, small)
    if node_key != "min_cell":
        words = f"Every area, time step or shared group has at least {node_rows:,} {people}"
        yield _Rule(node_key, words, checked and node_rows > 1)
    words = f"No combination of columns singles out fewer than {policy.min_cell:,} {people}"
    yield _Rule("max_leverage", words, small and policy.max_leverage < 1)
    words = f"The model has at most {100 * policy.max_coefficients_per_row:g} coefficients for every 100 {people}"
    yield _Rule("max_coefficients_per_row", words, checked)
    if person:
        yield _Rule("person", f"The column '{person}' says whose each row is", checked)


def _on_terms(policy: Policy) -> Iterator[_Rule]:
    yield _Rule("min_sites", f"Every sum is over at least {counted(policy.min_sites, 'site')}", policy.min_sites > 1)
    masked = policy.require_secure_aggregation
    yield _Rule("require_secure_aggregation", "The sums are masked before they leave", masked)
    words = "No part of the study asks for this site's answer by itself"
    yield _Rule("allow_own_answers", words, masked and not policy.allow_own_answers)
    if policy.columns is not None:
        yield _Rule("columns", "The study reads only columns that the policy lists", True)
    if policy.peers:
        yield _Rule("peers", "Every other site is one that the policy lists", True)
