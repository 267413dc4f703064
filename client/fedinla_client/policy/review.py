"""Which rules of a policy a study breaks at a site. All of it is decided before anything is sent."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

from fedinla.consortium.proposal import Proposal
from fedinla.errors import RefusalError
from fedinla.local.disclosure import Breach, row_breaches
from fedinla.local.disclosure.patterns import pattern_breaches, withheld_lines
from fedinla.local.disclosure.standardised import standardised_breaches
from fedinla.local.imputation.gaps import Withhold
from fedinla.local.rows import Rows
from fedinla.plan import Transform
from fedinla.questions.forest import OWN_ANSWER
from fedinla.questions.question import EVERY_CELL, Cells
from fedinla.study import Study
from fedinla_client.policy.budget import UNKNOWN_PERSON, privacy_breaches
from fedinla_client.policy.settings import Policy

_AGGREGATES = "if the rows are published figures and not people, the steward can list the data set under aggregates"


class BreachError(RefusalError):
    """A refusal that knows its rules, for the steward. A copy that is made to leave the site does not."""

    breaches: Sequence[Breach] = ()


def breaches(
    policy: Policy,
    study: Study,
    rows: Rows,
    dataset: str = "",
    transforms: Mapping[str, Transform] | None = None,
    exposed: Cells = EVERY_CELL,
) -> list[Breach]:
    """Of the rules that need only the study and the site's rows, which were read with `policy.person_in(dataset)`."""
    # Whether a forbidden column passes the other rules would itself say something about it.
    if forbidden := study_breaches(policy, study, rows.site, dataset):
        return forbidden
    # Now, and not once the fit is done. The draws take as many points, and the fit and their Gaussians up to as many.
    if 2 * (study.inference.check_draws or 0) > policy.max_points:
        return [Breach("max_points", f"check_draws may be at most {policy.max_points // 2:,}")]
    if not policy.checks_rows_of(dataset):
        return []
    if policy.omits_person_in(dataset) or rows.people.column != policy.person_in(dataset):
        return [UNKNOWN_PERSON]
    found = row_breaches(policy, study, rows, transforms, exposed)
    found += pattern_breaches(policy, study, rows, transforms)
    return [*found, *standardised_breaches(policy, study, rows, transforms)]


def withholding(policy: Policy, study: Study, dataset: str) -> Withhold | None:
    """What decides which incomplete rows a site does not impute."""
    return partial(withheld_lines, policy, study) if policy.checks_rows_of(dataset) else None


def study_breaches(policy: Policy, study: Study, site: str, dataset: str, spent: float = 0.0) -> list[Breach]:
    """Of the rules that need no row. `spent` is what other studies have taken of the data set's budget."""
    # The policy's own person may be named under [privacy], where it only limits each one's rows.
    person = policy.person_in(dataset) if study.privacy else ""
    columns = [each for each in study.columns_at(site) if each != person or each in study.bounded_columns]
    found = list(privacy_breaches(policy, study, dataset, spent))
    if policy.columns is not None and (forbidden := [each for each in columns if each not in policy.columns]):
        return [Breach("columns", f"the study may not read {', '.join(map(repr, forbidden))}"), *found]
    return found


def consortium_breaches(policy: Policy, proposal: Proposal, site: str) -> Iterator[Breach]:
    """Of the rules about who takes part and what the coordinator sees."""
    if len(proposal.sites) < policy.min_sites:
        yield Breach("min_sites", f"at least {policy.min_sites} sites must take part")
    elif not policy.allow_own_answers:
        yield from _sums_over_few(policy.min_sites, proposal, site)
    if policy.require_secure_aggregation and not proposal.secure_aggregation:
        yield Breach("require_secure_aggregation", "the answers would not be masked")
    elif policy.require_secure_aggregation and not policy.allow_own_answers:
        for reason in (each for each in proposal.own_answers_of(site) if each != OWN_ANSWER):
            yield Breach("allow_own_answers", f"secure aggregation would not hide this site's answer: {reason}")
    # The result itself shows it, with masks or without. Published figures have nothing to hide.
    if proposal.study.forest and policy.checks_rows_of(proposal.dataset) and not policy.allow_own_answers:
        yield Breach("allow_own_answers", OWN_ANSWER, remedies=("remove [forest]", _AGGREGATES))
    if policy.peers and (unpinned := [peer for peer in proposal.sites if peer != site and peer not in policy.peers]):
        yield Breach("peers", f"no fingerprint is pinned for {', '.join(map(repr, unpinned))}")


def _sums_over_few(least: int, proposal: Proposal, site: str) -> Iterator[Breach]:
    parts = [part for part, sites in proposal.partial_sums.items() if site in sites and len(sites) < least]
    for part in parts:
        yield Breach("min_sites", f"{part} is summed over fewer than {least} sites")
    if not parts and proposal.fewest_sites_with(site, below=least):
        what = f"{proposal.partial_parts}, so subtraction gives a sum over fewer than {least} sites"
        yield Breach("min_sites", f"{what}; give every site the same effects, or leave out those without")


def refusal(site: str, found: Sequence[Breach]) -> RefusalError:
    """The message names the site, every rule and the remedies. Counts and lines are in the detail, which stays."""
    rules = "; ".join(f"{breach.rule} ({breach.what})" for breach in found)
    details = "; ".join(f"{breach.rule}: {breach.detail}" for breach in found if breach.detail)
    remedies = list(dict.fromkeys(remedy for breach in found for remedy in breach.remedies))
    remedies += [_AGGREGATES] if any(breach.summed for breach in found) else []
    advice = f" What may help: {'; '.join(remedies)}." if remedies else ""
    error = BreachError(
        f"Site '{site}' refuses the study under its policy: {rules}. "
        f"Change the study, or ask that site's steward.{advice}",
        f"At the site: {details}." if details else "",
    )
    error.breaches = found
    return error
