"""A site's own terms, enforced at the site. Nothing that the coordinator sends can change them."""

from fedinla.consortium.proposal import Proposal
from fedinla_client.policy.gate import Gate
from fedinla_client.policy.review import breaches, refusal, withholding
from fedinla_client.policy.screening import screen, screen_terms
from fedinla_client.policy.settings import Policy, read_policy

__all__ = ["Gate", "Policy", "Proposal", "breaches", "read_policy", "refusal", "screen", "screen_terms", "withholding"]
