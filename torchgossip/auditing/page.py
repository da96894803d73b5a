"""Writing an audit's `summary.json` and its page."""

import math
import shlex
from collections.abc import Mapping
from pathlib import Path

from torchgossip.auditing import verdict
from torchgossip.auditing.verdict import AuditResult
from torchgossip.runs import storage
from torchgossip.support import rendering

PAGE = "audit.html"


def write(folder: Path, result: AuditResult, facts: Mapping[str, str]) -> None:
    """`facts` describe the setting."""
    tried = dict.fromkeys(attack for found in result.rules.values() for attack in found.scores)
    attacks = sorted(tried, key=lambda attack: attack if " at " in attack else "")  # the held ones last
    page = rendering.page(
        __package__, result=result, facts=facts, attacks=attacks, verdict=verdict, harm=_harm, command=shlex.join
    )
    folder.mkdir(parents=True, exist_ok=True)
    storage.write_text(folder / PAGE, page)
    storage.write_text(folder / storage.SUMMARY, rendering.json_text(result.summary()))


def _harm(result: AuditResult, score: float) -> float:
    """From 0 at the oracle's score to 1 at twice isolation's distance from it."""
    sign = 1 if result.metric == "accuracy_mean" else -1
    span = max(2 * sign * (result.oracle - result.isolated[0]), 0.05 * abs(result.oracle), 1e-12)
    harm = sign * (result.oracle - score) / span
    return 1.0 if math.isnan(harm) else min(1.0, max(0.0, harm))
