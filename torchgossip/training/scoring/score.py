"""What runs are ranked by."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

# By the names that `score=` takes. A metric of the user's has the stem `test_NAME`.
STEMS = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced_accuracy",
    "auroc": "auroc",
    "perplexity": "perplexity",
    "loss": "test_loss",
}
_WORDS = {"auroc": "AUROC", "balanced_accuracy": "balanced accuracy"}


@dataclass(frozen=True)
class Score:
    """A `column` of a run's summary. `reason` says why it was taken in place of the accuracy."""

    column: str
    higher_is_better: bool
    reason: str = ""

    @property
    def name(self) -> str:
        """As in a sentence."""
        name = self.column.removeprefix("test_").removesuffix("_mean")
        return _WORDS.get(name, name)

    @property
    def title(self) -> str:
        if self.column.endswith("_mean"):
            return f"Mean test {self.name}"
        return "Relative MSE" if self.column == "relative_mse" else self.column

    @property
    def is_share(self) -> bool:
        return is_share(self.column)

    @property
    def worst(self) -> float:
        return 0.0 if self.is_share else -math.inf if self.higher_is_better else math.inf

    def counted(self, value: float | None, summary: Mapping[str, Any]) -> float:
        """A value from that run. If the run diverged, or has none, it counts as the worst."""
        return self.worst if summary.get("status") == "diverged" or value is None or math.isnan(value) else value

    def of_run(self, summary: Mapping[str, Any]) -> float:
        return self.counted(summary.get(self.column), summary)

    def goodness(self, value: float) -> float:
        """With the sign that makes more better."""
        return value if self.higher_is_better else -value

    def text(self, value: float) -> str:
        if not math.isfinite(value):
            return "–" if math.isnan(value) else "diverged"
        return f"{value:.3f}" if self.is_share else f"{value:,.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.3g}"


def is_share(column: str) -> bool:
    """Whether it runs from 0, the worst, to 1."""
    return "accuracy" in column or column.startswith("auroc")


def site_text(name: str) -> str:
    """A site's name for a terminal, which would obey the control characters in it."""
    return name if name.isprintable() and name.strip() else repr(name)
