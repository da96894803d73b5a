"""An export's `README.md`. It holds no row of data: its example is made up from the encoding."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchgossip.data.encoders import ArrayEncoder, ImageEncoder
from torchgossip.runs import _onnx, configs
from torchgossip.runs._risks import CLASSES, LABELS, OTHER, TEXTS, VALUES, Meaning, is_adjusted
from torchgossip.support import checks

FILE = "README.md"

_TASKS = {CLASSES: "one of several classes", LABELS: "any of several labels", VALUES: "quantities, in their own units"}
_TASKS |= {TEXTS: "text", OTHER: "outputs of its own kind"}
_KINDS = {
    "shared": "the shared model",
    "tuned": "the shared model, tuned on one site's own rows",
    "alone": "one site's model, trained alone",
}
_MOST = 30  # names in a list


def write(
    folder: Path, encoder: Any, config: Mapping[str, Any], about: Mapping[str, Any], ports: list[_onnx.Port] | None
) -> None:
    """`ports` are the inputs of its ONNX file, if it has one."""
    meaning = Meaning(OTHER, []) if encoder is None else Meaning.of(encoder)
    names = {CLASSES: "Classes, in order", LABELS: "Labels, in order", VALUES: "Targets"}.get(meaning.kind)
    facts = {"Task": f"it answers with {_TASKS[meaning.kind]}"}
    facts |= {names: _listed(meaning.names)} if names and meaning.names else {}
    facts |= {"Training": _training(config, about), "Privacy": _privacy(about), "Scores": _scores(about)}
    if is_adjusted(config["loss"]):
        facts["Answers"] = "a label treats all classes as equally common. The probabilities " + (
            "have the frequencies of the training rows in them" if "base" not in about else "of `pipeline` do too"
        )
    parts = ["# A model trained with torchgossip", "\n".join(f"- **{name}:** {text}." for name, text in facts.items())]
    parts += ["## Inputs", _inputs(encoder), "## Loading it", "Run this in the folder of this file."]
    parts += [f"```python\n{code}\n```" for code in _examples(encoder, config, about, ports)]
    if ports:
        parts.append(_ONNX_ARRAYS if isinstance(encoder, ArrayEncoder) else _ONNX_TABLE)
    (folder / FILE).write_bytes("\n\n".join(parts).encode() + b"\n")


_ONNX_ARRAYS = "`model.onnx` takes samples in their own units, and images already scaled and cropped, from 0 to 255."
_ONNX_TABLE = (
    "`model.onnx` has an input for each column, with a value for each row. A number is a float64, with NaN for a gap. "
    "A date is a number too: its days since 1 January 1970, in UTC. A category is a text, which is empty for a gap. "
    "One that is spelt otherwise than above, but for its case, counts as none."
)


def _code(value: Any) -> str:
    """As Python writes it, so that users' text can end neither a span nor a block of code."""
    return repr(value).replace("`", "\\x60")


def _listed(names: list[Any]) -> str:
    return checks.some((f"`{_code(name)}`" for name in names), _MOST)


def _training(config: Mapping[str, Any], about: Mapping[str, Any]) -> str:
    model = about["base"] if "base" in about else configs.name(config["model"])
    parts = [configs.name(config[key]) for key in ("loss", "optimizer", "rule")]
    return (
        f"{_KINDS[about['kind']]}, from the run of {about['whose']}, after {about['round']:,} rounds with "
        f"`local_steps={config['local_steps']}`. The model is {_listed([model])}, and the loss, optimizer and rule are "
        f"{_listed(parts)}"
    )


def _privacy(about: Mapping[str, Any]) -> str:
    spent = about["spent"]
    if about["kind"] != "shared" and about["privacy"]:
        return "**not private.** It was trained on its site's rows without noise, whatever that site sent to others"
    if not spent:
        return "not private. It was trained without noise, and may give its training rows away"
    claim = f"ε = {spent['epsilon']:.3g} at δ = {spent['delta']:.2g}, for one row"
    if about["is_seeded"]:
        return f"{claim}, but only as a rehearsal: its noise follows from the seed, so it is **not private**"
    return f"{claim} of this site. Other sites keep their own accounts, or none"


def _scores(about: Mapping[str, Any]) -> str:
    if about["privacy"] and about["kind"] == "shared":
        return "they stay with the run, since no account covers them"
    named = {re.sub("^test_|_", " ", name).strip(): value for name, value in about["scores"].items()}
    listed = ", ".join(f"`{_code(name)[1:-1]}` {value:.4g}" for name, value in named.items())
    return f"{listed}, {about['scored']}" if listed else "none were taken by that round"


def _inputs(encoder: Any) -> str:
    data = getattr(encoder, "data", encoder)
    if data is None:
        return "Whatever its dataset gave it."
    if isinstance(data, ImageEncoder) or (data is not encoder and isinstance(data, ArrayEncoder)):
        if data is not encoder:  # a pretrained model prepares them itself
            return "Images."
        return f"Images, scaled and cropped about the centre to {data.shape[-1]} pixels a side."
    if isinstance(data, ArrayEncoder):
        return f"Arrays of the shape {list(_shape(data))}, in their own units."
    if data.text:
        return f"Texts, as in the column{'s' * (len(data.text) > 1)} {_listed(data.text)}."
    alike: dict[str, list[str]] = {}
    for column in data.raw_columns()[0]:
        alike.setdefault(_column(column), []).append(_listed([column.name]))
    return "\n".join(f"- {', '.join(names)}: {'each ' * (len(names) > 1)}{kind}" for kind, names in alike.items())


def _column(column: Any) -> str:
    if hasattr(column, "categories"):
        return f"one of {_listed(column.categories)}"
    return "a date" if column.kind == "date" else "a number"


def _shape(encoder: ArrayEncoder) -> tuple[int, ...]:
    return encoder.shape[:1] + tuple(side - 2 * encoder.padding for side in encoder.shape[1:])


def _examples(
    encoder: Any, config: Mapping[str, Any], about: Mapping[str, Any], ports: list[_onnx.Port] | None
) -> list[str]:
    if "base" in about:
        return [_for_transformers(encoder, about)]
    found = [_for_onnxruntime(encoder, ports)] if ports else []
    if encoder is None or not str(config["model"]["_target_"]).startswith("torchgossip.models."):
        load = 'weights = load_file("model.safetensors")  # for the load_state_dict of your own model'
        return [*found, f"from safetensors.torch import load_file\n\n{load}"]
    if isinstance(encoder, ArrayEncoder):
        shape = (1, *_shape(encoder)[1:], 3) if isinstance(encoder, ImageEncoder) else (1, *_shape(encoder))
        imports, rows = "import numpy as np\n", f"np.zeros({shape}, np.uint8)"
    else:
        imports, rows = "", f"[{_code(_row(encoder, None))}]"
    lines = [f"{imports}import torchgossip as tg\n", 'model = tg.load_run(".")', f"inputs = {rows}  # made up"]
    lines.append("print(model.predict(inputs))")
    if about["has_probabilities"]:
        lines.append("print(model.probabilities(inputs))")
    return [*found, "\n".join(lines)]


def _row(encoder: Any, gap: Any) -> dict[str, Any]:
    return {column.name: getattr(column, "categories", [gap])[0] for column in encoder.raw_columns()[0]}


def _for_onnxruntime(encoder: Any, ports: list[_onnx.Port]) -> str:
    if isinstance(encoder, ArrayEncoder):
        feed = f'{{"input": np.zeros({(1, *ports[0].shape)}, np.{ports[0].dtype})}}  # made up'
        lines = ["import numpy as np", "import onnxruntime\n", f"feed = {feed}"]
    else:
        texts = [port.name for port in ports if port.dtype == np.dtype(object)]
        lines = [
            "import onnxruntime",
            "import pandas as pd\n",
            f"texts = {_code(texts)}",
            f"rows = pd.DataFrame([{_code(_row(encoder, None))}])  # made up",
            "feed = {name: rows[name].to_numpy(float) for name in rows if name not in texts}",
            'feed |= {name: rows[name].astype("string").fillna("").to_numpy(object) for name in texts}',
        ]
    return "\n".join([*lines, 'print(onnxruntime.InferenceSession("model.onnx").run(None, feed))'])


def _for_transformers(encoder: Any, about: Mapping[str, Any]) -> str:
    is_image, writes = encoder.pretrained.takes_images, encoder.continues_texts
    task = "image-classification" if is_image else "text-generation" if writes else "text-classification"
    head = "ForImageClassification" if is_image else "ForCausalLM" if writes else "ForSequenceClassification"
    forms = {"plain": '"A text"', "pair": '{"text": "A text", "text_pair": "Another"}'}
    forms["chat"] = '[{"role": "user", "content": "A question"}]' if writes else forms["plain"]
    example = 'Image.new("RGB", (64, 64))' if is_image else forms[encoder.data.form]
    if writes:
        example += ", max_new_tokens=8"
    lines = ["import transformers"]
    if is_image:
        lines.append("from PIL import Image")
    if not about["is_adapter"]:
        return "\n".join([*lines, "", f'model = transformers.pipeline("{task}", ".")', f"print(model({example}))"])
    base = encoder.pretrained.base
    options = f", revision={_code(base.revision)}" if base.revision else ""
    if not writes:
        options += ', config=transformers.AutoConfig.from_pretrained("."), ignore_mismatched_sizes=True'
    lines += [
        "from peft import PeftModel",
        "",
        f"base = transformers.AutoModel{head}.from_pretrained({_code(base.name)}{options})",
    ]
    return "\n".join([*lines, 'model = PeftModel.from_pretrained(base, ".")'])
