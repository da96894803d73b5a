"""A model's answers as a CSV file, written piece by piece."""

import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from torchgossip.data import encoders
from torchgossip.runs import Meaning, Run, answers, metric_log
from torchgossip.support import writing

_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^$')


def write(
    path: Path, run: Run, source: str, node: int | None, model: nn.Module | None, options: Any, frequencies: Any
) -> Iterator[int]:
    """Yields how many inputs are answered. The file appears when all are."""
    meaning, data, count = Meaning.of(run.encoder), getattr(run.encoder, "data", run.encoder), 0
    if options and isinstance(data, encoders.ArrayEncoder):
        raise ValueError(f"{', '.join(options)} is a setting of tables and texts. Leave it out.")
    files = encoders.listed(source) if isinstance(data, encoders.ImageEncoder) else None
    path.parent.mkdir(parents=True, exist_ok=True)
    with writing.replacing(path) as file:
        pieces = answers(run, source if files is None else files, node, model, options, frequencies)
        for found, probabilities in _warning_once(pieces):
            columns = {} if files is None else {"file": np.array(files[count : count + len(found)], object)}
            if found.ndim == 2 and meaning.kind != "other":
                columns |= {f"answer_{name}": found[:, k] for k, name in enumerate(meaning.named(found.shape[1]))}
            else:
                columns["answer"] = found
            if probabilities is not None:
                names = meaning.named(probabilities.shape[1])
                columns |= {f"probability_{name}": probabilities[:, k] for k, name in enumerate(names)}
            header = "" if count else ",".join(map(_quoted, columns)) + "\n"
            file.write((header + _lines(columns)).encode(errors="backslashreplace"))
            yield (count := count + len(found))
        if not count:
            raise ValueError(f"There is nothing to predict in {source}. Give at least one input.")


def _lines(columns: dict[str, np.ndarray]) -> str:
    """One call formats them all, which takes a third of the time of the csv module."""
    cells, forms = np.empty((len(next(iter(columns.values()))), len(columns)), object), []
    for place, (name, values) in enumerate(columns.items()):
        is_number = values.dtype.kind == "f" and values.ndim == 1
        forms.append("%s" if not is_number else "%.7g" if name.startswith("probability_") else "%.10g")
        cells[:, place] = values if is_number else _texts(values.tolist())
    return (",".join(forms) + "\n") * len(cells) % tuple(cells.ravel())


def _texts(values: list[Any]) -> list[str]:
    if isinstance(values[0], list):
        values = [json.dumps(value, ensure_ascii=False) for value in values]
    known = {value: _quoted(str(value) if isinstance(value, Path) else value) for value in set(values)}
    return [*map(known.__getitem__, values)]


def _quoted(value: Any) -> str:
    text = str(metric_log.cell(value))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _warning_once(pieces: Iterator[Any]) -> Iterator[Any]:
    """Each piece of a table would repeat a warning, with its own counts."""
    said: set[str] = set()
    while True:
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", UserWarning)
            piece = next(pieces, None)
        for warning in raised:
            if (kind := re.sub(r"[\d,]+", "", str(warning.message))) not in said:
                said.add(kind)
                warnings.warn(warning.message, stacklevel=1)
        if piece is None:
            return
        yield piece
