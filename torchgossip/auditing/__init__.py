"""The audit: a fixed set of adaptive attacks against each rule, and a verdict."""

from torchgossip.auditing._in_process import audit
from torchgossip.auditing.result import AuditResult, Finding

__all__ = ["AuditResult", "Finding", "audit"]
