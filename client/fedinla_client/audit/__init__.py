"""A site's own record of what it was asked, what it decided and what it sent."""

from fedinla_client.audit.log import AuditLog
from fedinla_client.audit.narration import narrate

__all__ = ["AuditLog", "narrate"]
