"""torchgossip encoding."""

import datetime
import json
from pathlib import Path
from typing import Any

from torchgossip.cli._display import Display
from torchgossip.data import fitting
from torchgossip.data.encoders import ArrayEncoder
from torchgossip.jobs import data, process
from torchgossip.runs import ENCODER
from torchgossip.runs.configs import Config
from torchgossip.support import checks, damage, writing


def run(config: Config, folder: Path, display: Display) -> None:
    if not data.takes_an_encoder(config["data"]):
        raise ValueError("Only your own files need an encoding. Set data to table, npz or image_folder.")
    with fitting.on_all_rows():
        encoder = data.read(config["data"], 0, None)[0].encoder  # type: ignore[attr-defined]
    path = Path(str(config["out"])).expanduser().absolute()
    path = path / ENCODER if path.is_dir() or not path.suffix else path
    text = damage.sealed_json(json.dumps(encoder.state_dict(), indent=1, ensure_ascii=False) + "\n")
    if path.suffix.lower() != ".json":
        raise ValueError(f"An encoding is a .json file, and out is {path}. Choose another name.")
    if path.exists() and path.read_bytes() != text.encode():
        raise ValueError(f"{path} exists, and a run may depend on it. Remove it, or choose another out=FILE.")
    path.parent.mkdir(parents=True, exist_ok=True)
    writing.write_text(path, text)
    display.say("Every site will see all of this:", "bold")
    display.table(
        encoder.summary | (_of_arrays(encoder) if isinstance(encoder, ArrayEncoder) else _of_a_table(encoder))
    )
    display.say(f"Send {process.shown(path)} to every site, and give it there as encoder=FILE.")


def _of_a_table(encoder: Any) -> dict[str, str]:
    target, lines = encoder.target, {}
    for column in encoder.raw_columns()[0]:
        if hasattr(column, "categories"):
            lines[f"Column {column.name}"] = ", ".join(category or "(empty)" for category in column.categories)
        elif column.kind == "date":
            mean = datetime.date(1970, 1, 1) + datetime.timedelta(round(column.mean))
            lines[f"Column {column.name}"] = f"mean {mean}, standard deviation {column.scale:.6g} days"
        else:
            lines[f"Column {column.name}"] = f"mean {column.mean:.6g}, standard deviation {column.scale:.6g}"
    for name, mean, scale in zip(target.names, target.mean, target.scale, strict=False):
        lines[f"Target {name}"] = f"mean {mean:.6g}, standard deviation {scale:.6g}"
    names = encoder.classes or encoder.labels
    return lines | ({"All classes" if encoder.classes else "All labels": ", ".join(map(str, names))} if names else {})


def _of_arrays(encoder: ArrayEncoder) -> dict[str, str]:
    lines, scaling = {"Shape": str(list(encoder.shape))}, encoder.standardise
    for name, values in {"Means": scaling.mean, "Deviations": scaling.std}.items() if scaling else ():
        lines[name] = checks.some((f"{value:.4g}" for value in values.flatten().tolist()), 12)
    return lines | ({"All classes": ", ".join(map(str, encoder.classes))} if encoder.classes else {})
