"""What a policy says of differential privacy. All of it is decided from a study's terms, and none from a row."""

import math
from collections.abc import Iterator

from fedinla.local.disclosure import Breach
from fedinla.questions.accounting import epsilon_of, rho_of
from fedinla.questions.noisy import schedule
from fedinla.study import Study
from fedinla_client.policy.settings import Budget, Policy

_ROUNDING = 1e-12  # of sums of costs, and far within the margin that the noise has


def privacy_breaches(policy: Policy, study: Study, dataset: str, spent: float = 0.0) -> Iterator[Breach]:
    """`spent` is what other studies have taken of the data set's budget, in zCDP."""
    budget, privacy = policy.budget.get(dataset), study.privacy
    if not privacy:
        if budget:
            what = f"the data set '{dataset}' serves only differentially private studies"
            yield Breach("budget", what, remedies=("add [privacy] to the study",))
        return
    if len(schedule(study)) > policy.max_rounds:
        yield Breach("max_rounds", f"it needs more than {policy.max_rounds:,} rounds")
    if not budget:
        if policy.checks_rows_of(dataset):
            what = f"'{dataset}' has none, and min_cell and the other rules on rows cannot be judged in a private study"
            remedies = f"the steward can write [budget.{dataset}] in the policy", "do without [privacy]"
            yield Breach("budget", what, remedies=remedies)
        return
    yield from _unit_breaches(policy, study, dataset)
    if privacy.colluding < budget.colluding:
        what = "the noise would not withstand as many colluding sites as the budget asks"
        yield Breach("budget", what, remedies=(f"set colluding = {budget.colluding} under [privacy]",))
    if spent + cost(study) > total(budget) * (1 + _ROUNDING):
        left = epsilon_left(budget, spent, privacy.delta)
        what = f"the study takes ε = {privacy.epsilon:g}, and '{dataset}' has ε = {left:g} left at that δ"
        yield Breach("budget", what, remedies=("lower epsilon",) if left >= 0.01 else ())


def _unit_breaches(policy: Policy, study: Study, dataset: str) -> Iterator[Breach]:
    """Costs add only if every study hides the budget's own unit: the policy's person, or else one row."""
    assert study.privacy
    person, named = policy.person_in(dataset), study.privacy.person
    if policy.omits_person_in(dataset):
        yield UNKNOWN_PERSON
    elif person and named != person:
        remedy = f'set person = "{person}" and most_rows under [privacy]'
        yield Breach("person", "the budget is for each person, and the study would not hide one", remedies=(remedy,))
    elif not person and named and study.privacy.most_rows == 1:
        # One more row can then displace another, which moves a sum by two rows' worth.
        what = "the budget is for each row, and one row could take another's place"
        remedies = "remove person from [privacy], or raise most_rows", "the steward can name that column as person"
        yield Breach("person", what, remedies=remedies)


UNKNOWN_PERSON = Breach(
    "person",
    "the policy does not say how to tell people apart in this data set",
    remedies=("the steward can name its column under [person], or write false there if each row is a person",),
)


def cost(study: Study) -> float:
    """Of all its releases, in zCDP."""
    return math.fsum(release.rho for release in schedule(study))


def total(budget: Budget) -> float:
    return rho_of(budget.epsilon, budget.delta)


def epsilon_left(budget: Budget, spent: float, delta: float | None = None) -> float:
    """The most that one more study could take, at the budget's δ unless another is given. It is rounded down."""
    left = total(budget) - spent
    epsilon = epsilon_of(left, delta or budget.delta) if left > _ROUNDING * spent else 0.0
    return math.floor(1000 * epsilon * (1 + _ROUNDING / 10)) / 1000
