"""What runs are ranked by: one record for each score."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torchgossip.training.scoring.answers import has_two_classes, is_of_sequences
from torchgossip.training.task.definition import Task


@dataclass(frozen=True)
class BuiltIn:
    """A score that every run reports, if its task has it. A metric of the user's has the stem `test_NAME`.

    Attributes:
        name: as `score=` takes it, and its field in an `Evaluation`.
        stem: of its columns in a run's summary.
        words: as in a sentence.
        needs: the tasks for which `applies` holds, in words.
        is_share: whether it runs from 0, the worst, to 1.
        needs_every_class: whether it means something else on samples that lack a class.
    """

    name: str
    stem: str
    words: str
    higher_is_better: bool
    applies: Callable[[Task], bool] = lambda task: bool(task.classes)
    needs: str = "classes"
    is_share: bool = False
    needs_every_class: bool = False

    def score(self, reason: str = "") -> "Score":
        return Score(f"{self.stem}_mean", self.higher_is_better, reason)


ACCURACY = BuiltIn("accuracy", "accuracy", "accuracy", True, is_share=True)
BALANCED_ACCURACY = BuiltIn(
    "balanced_accuracy", "balanced_accuracy", "balanced accuracy", True, is_share=True, needs_every_class=True
)
AUROC = BuiltIn("auroc", "auroc", "AUROC", True, has_two_classes, "two classes", is_share=True, needs_every_class=True)
PERPLEXITY = BuiltIn(
    "perplexity", "perplexity", "perplexity", False, is_of_sequences, "a class at each position of a sequence"
)
LOSS = BuiltIn("loss", "test_loss", "loss", False, lambda task: True, "")
BUILT_IN = {each.name: each for each in (ACCURACY, BALANCED_ACCURACY, AUROC, PERPLEXITY, LOSS)}


def stem_of(column: str) -> str:
    return re.sub("_(mean|min|max|mean_model)$", "", column)


def built_in(column: str) -> BuiltIn | None:
    stem = stem_of(column)
    return next((each for each in BUILT_IN.values() if each.stem == stem), None)


@dataclass(frozen=True)
class Score:
    """A `column` of a run's summary. `reason` says why it was taken in place of the accuracy."""

    column: str
    higher_is_better: bool
    reason: str = ""

    @property
    def name(self) -> str:
        """As in a sentence."""
        record = built_in(self.column)
        return record.words if record else self.column.removeprefix("test_").removesuffix("_mean")

    @property
    def title(self) -> str:
        if self.column.endswith("_mean"):
            return f"Mean test {self.name}"
        return "Relative MSE" if self.column == "relative_mse" else self.column

    @property
    def is_share(self) -> bool:
        record = built_in(self.column)
        return record is not None and record.is_share

    @property
    def worst(self) -> float:
        return 0.0 if self.is_share else -math.inf if self.higher_is_better else math.inf

    def counted(self, value: float | None, summary: Mapping[str, Any]) -> float:
        """A value from that run. If the run diverged, or has none, it counts as the worst."""
        return self.worst if has_no_models(summary) or value is None or math.isnan(value) else value

    def of_run(self, summary: Mapping[str, Any]) -> float:
        return self.counted(summary.get(self.column), summary)

    def goodness(self, value: float) -> float:
        """With the sign that makes more better."""
        return value if self.higher_is_better else -value

    def text(self, value: float) -> str:
        if not math.isfinite(value):
            return "–" if math.isnan(value) else "diverged"
        return f"{value:.3f}" if self.is_share else f"{value:,.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.3g}"


def has_no_models(summary: Mapping[str, Any]) -> bool:
    """Whether the run diverged, and left its nodes no personal models in place of the shared ones."""
    return summary.get("status") == "diverged" and "personal" not in summary


def site_text(name: str) -> str:
    """A site's name for a terminal, which would obey the control characters in it."""
    return name if name.isprintable() and name.strip() else repr(name)
