"""A model with its encoding and its answers as one ONNX file. PyTorch's exporter writes all but the text in it."""

import io
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchgossip.data.encoders import ArrayEncoder
from torchgossip.files import spelling
from torchgossip.runs._risks import CLASSES, LABELS, VALUES, Meaning, Risks
from torchgossip.support import checks

FILE = "model.onnx"
LABEL, PROBABILITIES, VALUE = "label", "probabilities", "value"

_OWN = "torchgossip/"  # before the names within the graph, so that no column's can be among them
_ROWS = 64  # that are made up for the check
_TOLERANCE = 1e-4
_WRITTEN_GAPS = ("nan", "NaN", "None", "NaT", "<NA>")  # what str() makes of pandas' gaps


class Port(NamedTuple):
    """An input or an output, with its shape for one row."""

    name: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...] = ()


def require() -> None:
    try:
        import onnxruntime  # noqa: F401
        import onnxscript  # noqa: F401
    except ImportError as error:
        raise ValueError(
            f"ONNX needs the extra 'onnx', and {error.name} cannot be imported. "
            'Run pip install ".[onnx]" in the folder of torchgossip.'
        ) from error


def write(
    folder: Path,
    model: nn.Module,
    encoder: Any,
    risks: Risks | None,
    threshold: float,
    answer: Callable[[Any], tuple[np.ndarray, np.ndarray | None]],
) -> list[Port]:
    """Returns its inputs. It must give what `answer` does, and one output says yes above the `threshold`."""
    import onnx

    meaning = Meaning.of(encoder)
    if meaning.kind not in (CLASSES, LABELS, VALUES):
        raise ValueError("ONNX is for classes, labels or quantities, one answer to a sample. Export without it.")
    front = _ArrayFront(encoder, model) if isinstance(encoder, ArrayEncoder) else _TableFront(encoder)
    whole = nn.Sequential(model.float(), _Back(encoder, meaning, risks, threshold))
    names = [VALUE] if meaning.kind == VALUES else [LABEL, PROBABILITIES][: 1 + (risks is not None)]
    for port in (port for port in front.ports if port.name in names or port.name.startswith(_OWN)):
        raise ValueError(f"The column {port.name!r} has the name of an output in ONNX. Rename it, and train again.")
    proto = onnx.compose.add_prefix(_traced(_Whole(front, whole).eval(), front.example(), names), _OWN)
    graph, inner = proto.graph, [*proto.graph.node]
    nodes = [*front.nodes([one.name for one in graph.input]), *inner, *_naming(graph, names, meaning)]
    del graph.node[:], graph.input[:]
    graph.node.extend(nodes)
    graph.input.extend(map(_info, front.ports))
    for node in graph.node:
        del node.metadata_props[:]  # they hold this machine's paths
    proto.opset_import.append(onnx.helper.make_opsetid("ai.onnx.ml", 2))
    onnx.save(proto, folder / FILE)
    _check(folder / FILE, *front.made_up(), answer)
    return front.ports


class _Whole(nn.Module):
    def __init__(self, front: nn.Module, rest: nn.Module) -> None:
        super().__init__()
        self.front, self.rest = front, rest

    def forward(self, first: Tensor, second: Tensor | None = None) -> Any:
        """PyTorch 2.9 cannot export one that takes `*inputs`."""
        return self.rest(self.front(first) if second is None else self.front(first, second))


class _ArrayFront(nn.Module):
    """Samples as the model takes them, in their own units and without padding."""

    def __init__(self, encoder: ArrayEncoder, model: nn.Module) -> None:
        super().__init__()
        self._encoder, scaling = encoder, encoder.standardise
        first = next((layer for layer in model.modules() if list(layer.parameters(recurse=False))), None)
        takes_tokens = scaling is None and isinstance(first, nn.Embedding)
        dtype = np.int64 if takes_tokens else np.float32 if scaling is None else scaling.mean.numpy().dtype
        shape = encoder.shape[:1] + tuple(side - 2 * encoder.padding for side in encoder.shape[1:])
        self.ports = [Port("input", np.dtype(dtype), shape)]

    def forward(self, x: Tensor) -> Tensor:
        return self._encoder.scaled(F.pad(x, [self._encoder.padding] * 4) if self._encoder.padding else x)

    def example(self) -> tuple[Tensor, ...]:
        return (torch.from_numpy(self.made_up()[0]["input"]),)

    def nodes(self, inner: list[str]) -> list[Any]:
        return [_node("Identity", ["input"], inner[0])]

    def made_up(self) -> tuple[dict[str, np.ndarray], Any]:
        port, draw = self.ports[0], np.random.default_rng(0)
        if self._encoder.kind == "images":
            pixels = draw.integers(256, size=(8, *port.shape), dtype=np.uint8)
            return {port.name: pixels.astype(port.dtype)}, list(pixels.transpose(0, 2, 3, 1))
        values = (
            draw.integers(2, size=(8, *port.shape)) if port.dtype == np.int64 else draw.normal(size=(8, *port.shape))
        )
        samples = self._encoder.unscaled(torch.from_numpy(values)).numpy().astype(port.dtype)
        return {port.name: samples}, samples


class _TableFront(nn.Module):
    """It takes all numbers as one tensor, and the positions of all categories as another."""

    def __init__(self, encoder: Any) -> None:
        from torchgossip.data.tabular import OneHot, Scaled

        super().__init__()
        columns, self._missing = encoder.raw_columns()
        self._numbers = [column for column in columns if isinstance(column, Scaled)]
        self._texts = [column for column in columns if isinstance(column, OneHot)]
        self.ports = [Port(c.name, np.dtype(np.float64 if isinstance(c, Scaled) else object)) for c in columns]
        ours = [(column.name, k) for column in self._numbers + self._texts for k in range(len(column.features))]
        places = {feature: place for place, feature in enumerate(ours)}
        self._order = torch.tensor([places[c.name, k] for c in columns for k in range(len(c.features))])
        hot = [(owner, k) for owner, column in enumerate(self._texts) for k in range(len(column.categories))]
        self._owners, self._positions = torch.tensor(hot, dtype=torch.long).reshape(-1, 2).T.clone()
        facts = [(c.mean, c.scale, c.mean if c.gap is None else c.gap, c.clip or np.inf) for c in self._numbers]
        self._mean, self._scale, self._gap, self._clip = (
            torch.tensor(facts, dtype=torch.float64).reshape(-1, 4).T.clone()
        )
        self._marks = [mark for cell in self._missing if (mark := spelling.number(cell, ".")) is not None]
        self._is_number = torch.tensor([column.kind != "date" for column in self._numbers])

    def forward(self, *inputs: Tensor) -> Tensor:
        parts = []
        if self._numbers:
            known = inputs[0].abs() < np.inf
            for mark in self._marks:
                known = known & ~((inputs[0] == inputs[0].new_tensor([mark])) & self._is_number)
            scaled = (inputs[0].where(known, self._gap) - self._mean) / self._scale
            parts.append(scaled.minimum(self._clip).maximum(-self._clip).float())
        if self._texts:
            parts.append((inputs[-1].index_select(1, self._owners) == self._positions).float())
        return torch.cat(parts, 1).index_select(1, self._order)

    def example(self) -> tuple[Tensor, ...]:
        kinds = (self._numbers, torch.float64), (self._texts, torch.long)
        return tuple(torch.zeros(3, len(columns), dtype=dtype) for columns, dtype in kinds if columns)

    def nodes(self, inner: list[str]) -> list[Any]:
        nodes = [_node("Constant", [], axis := f"{_OWN}columns", value_ints=[1])]
        for joined, columns in zip(inner, [each for each in (self._numbers, self._texts) if each], strict=True):
            for column in columns:
                name = column.name
                if columns is self._texts:
                    keys, values = zip(*self._spellings(column).items(), strict=True)
                    table = {"keys_strings": keys, "values_int64s": values, "default_int64": -1, "domain": "ai.onnx.ml"}
                    nodes.append(_node("LabelEncoder", [name], name := f"{_OWN}positions/{name}", **table))
                nodes.append(_node("Unsqueeze", [name, axis], f"{_OWN}columns/{column.name}"))
            nodes.append(_node("Concat", [f"{_OWN}columns/{column.name}" for column in columns], joined, axis=1))
        return nodes

    def _spellings(self, column: Any) -> dict[str, int]:
        """The position of each text that a program is likely to give, as the encoder finds it."""
        known = [*column.categories, *sorted(spelling.GAPS), *self._missing]
        forms = [form for text in known for form in (text, text.lower(), text.upper(), text.title(), f"{text}.0")]
        read = {form: spelling.text(form) for form in forms} | {gap: "" for gap in _WRITTEN_GAPS if gap not in known}
        read |= {gap: "" for gap in ("nan", *self._missing) if gap not in column.categories}
        positions = column.positions(np.array([*read.values()], object)).tolist()
        return {form: position for form, position in zip(read, positions, strict=True) if position >= 0}

    def made_up(self) -> tuple[dict[str, np.ndarray], Any]:
        import pandas as pd

        draw, feed, cells = np.random.default_rng(0), {}, {}
        for number in self._numbers:
            values = number.mean + number.scale * draw.normal(size=_ROWS) * draw.choice([1, 1, 1, 20], _ROWS)
            values = np.rint(values).clip(-1e5, 1e5) if number.kind == "date" else values
            feed[number.name] = values = np.where(draw.random(_ROWS) < 0.1, np.nan, values)
            cells[number.name] = pd.to_datetime(values, unit="D") if number.kind == "date" else values
        for text in self._texts:
            cells[text.name] = feed[text.name] = draw.choice(
                np.array([*text.categories, "", "\N{SNOWMAN}"], object), _ROWS
            )
        return feed, pd.DataFrame(cells)


class _Back(nn.Module):
    def __init__(self, encoder: Any, meaning: Meaning, risks: Risks | None, threshold: float) -> None:
        super().__init__()
        self._meaning, self._threshold, self.risks = meaning, threshold, risks
        target = getattr(encoder, "target", None)
        units = (target.mean, target.scale) if target and target.mean else ([0.0], [1.0])
        self._mean, self._scale = torch.tensor(units, dtype=torch.float64).clone()

    def forward(self, outputs: Any) -> tuple[Tensor, ...]:
        outputs = getattr(outputs, "logits", outputs)
        scores = (outputs.flatten(1) if outputs.ndim > 1 else outputs[:, None])[:, : len(self._meaning.names) or None]
        if self._meaning.kind == VALUES:
            return ((scores.double() * self._scale + self._mean).squeeze(1),)
        if self._meaning.kind == LABELS:
            label = scores > self._threshold
        else:
            label = scores.argmax(1) if scores.shape[1] > 1 else (scores[:, 0] > self._threshold).long()
        return (label,) if self.risks is None else (label, self.risks(outputs))


def _traced(module: nn.Module, example: tuple[Tensor, ...], names: list[str]) -> Any:
    shapes = tuple({0: torch.export.Dim.DYNAMIC} for _ in example)
    try:
        with _quietly():
            program = torch.onnx.export(module, example, dynamo=True, output_names=names, dynamic_shapes=shapes)
    except Exception as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0][:300]
        raise ValueError(
            f"PyTorch cannot write this model as ONNX: {cause}. Change that, or export without."
        ) from error
    assert program is not None
    return program.model_proto


@contextmanager
def _quietly() -> Iterator[None]:
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(level)


def _naming(graph: Any, names: list[str], meaning: Meaning) -> list[Any]:
    """The nodes that give the outputs their own names, and a class its name."""
    import onnx

    nodes = []
    for output, name in zip(graph.output, names, strict=True):
        if name == LABEL and meaning.kind == CLASSES and meaning.names:
            classes = np.array(meaning.names, object if isinstance(meaning.names[0], str) else None)
            graph.initializer.append(table := onnx.numpy_helper.from_array(classes, f"{_OWN}class names"))
            nodes.append(_node("Gather", [table.name, output.name], name))
            output.type.tensor_type.elem_type = table.data_type
        else:
            nodes.append(_node("Identity", [output.name], name))
        output.name, output.type.tensor_type.shape.dim[0].dim_param = name, "rows"
    return nodes


def _node(kind: str, inputs: list[str], output: str, **attributes: Any) -> Any:
    import onnx

    return onnx.helper.make_node(kind, inputs, [output], **attributes)


def _info(port: Port) -> Any:
    from onnx import helper

    return helper.make_tensor_value_info(port.name, helper.np_dtype_to_tensor_dtype(port.dtype), ["rows", *port.shape])


def _check(path: Path, feed: dict[str, np.ndarray], raw: Any, answer: Callable[[Any], Any]) -> None:
    """A run stores none of its samples, so they are made up."""
    import onnxruntime

    with warnings.catch_warnings(action="ignore"):
        answers, probabilities = answer(raw)
    try:
        session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
        found, first = session.run(None, feed), session.run(None, {name: rows[:1] for name, rows in feed.items()})
    except Exception as error:
        cause = checks.some(str(error).splitlines()[:1])[:300]
        raise ValueError(f"onnxruntime cannot run this model: {cause}. It is not kept. Export without ONNX.") from error
    if session.get_outputs()[0].name == VALUE:
        is_same = np.allclose(found[0], answers.reshape(found[0].shape), 1e-6, _TOLERANCE * np.ptp(answers) + 1e-12)
    else:
        is_same = answers.dtype == object and found[0].ndim > 1  # lists of labels, which the probabilities decide
        is_same = is_same or np.mean(found[0] == answers.reshape(found[0].shape)) > 0.8  # a near tie may go either way
        is_same = is_same and (probabilities is None or np.allclose(found[1], probabilities, 0, _TOLERANCE))
    if not (is_same and len(first[0]) == 1):
        raise ValueError(
            "In onnxruntime, the model answers otherwise than the run. It is not kept. Export without ONNX."
        )
