"""torchgossip export, and how it and `predict` choose a model."""

import argparse
import os
import sys
from pathlib import Path

from rich.filesize import decimal
from torch import nn

from torchgossip.cli._display import Display
from torchgossip.jobs import plugins
from torchgossip.runs import Run, load_run, sizes_of


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("torchgossip export", description="Write a run's model for use elsewhere.")
    add_choice_of_model(parser)
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="a new or empty one")
    parser.add_argument("--adapter", action="store_true", help="only LoRA's adapter and the head, for peft")
    parser.add_argument("--onnx", action="store_true", help="also model.onnx, with the encoding inside")
    options = parser.parse_args(arguments)
    (stored, model), folder = chosen(options), options.folder.expanduser()
    stored.export(folder, options.node, options.adapter, options.onnx, model)

    files = sorted(path for path in folder.iterdir() if path.is_file())
    Display().table(
        {
            "Model": f"{whose(stored, options.node)}, after round {stored.round:,}",
            "Folder": f"{folder}, {decimal(sum(path.stat().st_size for path in files))}",
            "Files": ", ".join(path.name for path in files),
        }
    )


def add_choice_of_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", type=Path, help="the folder of one run, a checkpoint, or an export")
    parser.add_argument("--node", type=int, help="this node's model, from 0; by default the mean model")
    parser.add_argument("--shared", action="store_true", help="after personal=true: not the model that was kept")
    parser.add_argument("--base", metavar="FOLDER", type=Path, help="where the pretrained model is, if it has moved")
    parser.add_argument("--own-model", action="store_true", help="import the class of your own that the run names")


def chosen(options: argparse.Namespace) -> tuple[Run, nn.Module | None]:
    """The run, and an instance of its model if that is the user's own."""
    stored = load_run(options.run, options.base)
    stored, settings = stored.shared if options.shared else stored, stored.config.get("model", {})
    if not options.own_model or str(settings.get("_target_")).startswith("torchgossip.models."):
        return stored, None
    sys.path.insert(0, os.getcwd())
    shape, outputs = sizes_of(stored)
    known = {"input_shape": lambda: shape, "outputs": lambda: outputs, "num_classes": lambda: outputs}
    return stored, plugins.make("model", settings, **known)


def whose(stored: Run, node: int | None) -> str:
    name = stored.config.get("node", node)  # a real peer's run has one model, and a name
    if not stored.metrics and name is None:
        return "the export"
    kept = stored.kept[node or 0] if stored.kept and name is not None else "shared"
    text = "the mean model" if name is None else f"node {name}"
    return f"{text} ({kept})" if stored.config.get("personal") else text
