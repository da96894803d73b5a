"""Writing an audit's `summary.json` and its page."""

import json
import math
import shlex
from collections.abc import Mapping
from importlib import resources
from pathlib import Path

from torchgossip.auditing import verdict
from torchgossip.auditing.verdict import AuditResult
from torchgossip.runs import storage

PAGE = "audit.html"


def write(folder: Path, result: AuditResult, facts: Mapping[str, str]) -> None:
    """`facts` describe the setting."""
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text("utf-8"))
    tried = dict.fromkeys(attack for found in result.rules.values() for attack in found.scores)
    attacks = sorted(tried, key=lambda attack: attack if " at " in attack else "")  # the held ones last
    page = template.render(result=result, facts=facts, attacks=attacks, verdict=verdict, harm=_harm, command=shlex.join)
    folder.mkdir(parents=True, exist_ok=True)
    storage.write_text(folder / PAGE, page)
    storage.write_text(folder / storage.SUMMARY, json.dumps(result.summary(), indent=2, allow_nan=False) + "\n")


def _harm(result: AuditResult, score: float) -> float:
    """From 0 at the oracle's score to 1 at twice isolation's distance from it."""
    sign = 1 if result.metric == "accuracy_mean" else -1
    span = max(2 * sign * (result.oracle - result.isolated[0]), 0.05 * abs(result.oracle), 1e-12)
    harm = sign * (result.oracle - score) / span
    return 1.0 if math.isnan(harm) else min(1.0, max(0.0, harm))
