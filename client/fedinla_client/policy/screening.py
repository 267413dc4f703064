"""What a policy refuses from a study's terms, before any row is read, and how a refusal is logged."""

from fedinla.consortium.proposal import Proposal
from fedinla.errors import RefusalError
from fedinla.local.disclosure import Breach
from fedinla_client.audit import AuditLog
from fedinla_client.audit.events import Decided, Proposed
from fedinla_client.policy.review import consortium_breaches, refusal, study_breaches
from fedinla_client.policy.settings import Policy


def screen(policy: Policy, proposal: Proposal, site: str, log: AuditLog, spent: float = 0.0) -> None:
    """Logs the proposal, and holds it to `study_breaches`. Call it before the table is read, whose errors can leave."""
    proposed = Proposed(
        digest=proposal.digest,
        analyst=proposal.analyst,
        dataset=proposal.dataset,
        formula=proposal.study.likelihoods[proposal.study.variant_at(site)].formula or "[describe]",
        method=proposal.method,
        columns=proposal.study.columns_at(site),
        sites=proposal.sites,
        secure_aggregation=proposal.secure_aggregation,
    )
    if proposed not in log.events(proposal.id):
        log.append(proposal.id, proposed)
    if forbidden := study_breaches(policy, proposal.study, site, proposal.dataset, spent):
        raise logged_refusal(proposal, site, log, [*forbidden, *consortium_breaches(policy, proposal, site)])


def screen_terms(policy: Policy, proposal: Proposal, site: str, log: AuditLog, spent: float = 0.0) -> None:
    """As `screen`. A refusal that depends on no row need not wait for a steward, so it comes by itself here."""
    screen(policy, proposal, site, log, spent)
    is_alone = policy.approval == "manual" or proposal.study.privacy
    if is_alone and (found := list(consortium_breaches(policy, proposal, site))):
        raise logged_refusal(proposal, site, log, found)


def logged_refusal(proposal: Proposal, site: str, log: AuditLog, found: list[Breach]) -> RefusalError:
    error = refusal(site, found)
    reason = f"It breaks {', '.join(dict.fromkeys(breach.rule for breach in found))}. {error.detail}".strip()
    log.append(proposal.id, Decided(digest=proposal.digest, approved=False, by="policy", reason=reason))
    return error
