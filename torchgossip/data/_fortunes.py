"""Short texts by topic, as the `fortune` program keeps them."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchgossip.data._table import table
from torchgossip.data.preparation import Splits
from torchgossip.support import checks

_TOPICS = ("computers", "politics", "science", "love", "food", "law")


def fortunes(
    root: str | os.PathLike[str] = "/usr/share/games/fortunes",
    topics: Sequence[str] = _TOPICS,
    most: int = 400,
    test_fraction: float = 0.3,
) -> Splits:
    """A table of texts, with a fixed choice of at most `most` from each topic. A topic is a file in `root`."""
    import pandas as pd

    rows = []
    for topic in [topics] if isinstance(topics, str) else topics:
        if not (path := Path(root, str(topic)).expanduser()).is_file():
            raise ValueError(f"There is no file {path}. Install Debian's package fortunes, or set data.root.")
        entries = re.split(r"^%$", path.read_text("utf-8", "replace"), flags=re.MULTILINE)
        texts = [" ".join(entry.split()) for entry in entries if entry.strip()]
        chosen = np.random.RandomState(0).permutation(len(texts))[: checks.count("most", most, 1)]
        rows += [(texts[i], topic) for i in sorted(chosen)]
    return table(pd.DataFrame(rows, columns=["text", "topic"]), "topic", text="text", test_fraction=test_fraction)
