"""torchgossip export."""

import argparse
from pathlib import Path

from rich.filesize import decimal

from torchgossip.cli._display import Display
from torchgossip.runs import load_run


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("torchgossip export", description="Write a run's model for use elsewhere.")
    parser.add_argument("run", metavar="RUN", type=Path, help="the folder of one run, or one of its checkpoints")
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="a new or empty one")
    parser.add_argument("--node", type=int, help="this node's model, from 0; by default the mean model")
    parser.add_argument("--shared", action="store_true", help="after personal=true: not the model that was kept")
    parser.add_argument("--adapter", action="store_true", help="only LoRA's adapter and the head, for peft")
    parser.add_argument("--base", metavar="FOLDER", type=Path, help="where the pretrained model is, if it has moved")
    options = parser.parse_args(arguments)
    stored, folder = load_run(options.run, options.base), options.folder.expanduser()
    stored = stored.shared if options.shared else stored
    stored.export(folder, options.node, options.adapter)

    files = sorted(path for path in folder.iterdir() if path.is_file())
    node = stored.config.get("node", options.node)  # a real peer's run has one model, and a name
    whose = "the mean model" if node is None else f"node {node}"
    if stored.config.get("personal"):
        whose += f" ({stored.kept[options.node or 0] if stored.kept and node is not None else 'shared'})"
    Display().table(
        {
            "Model": f"{whose}, after round {stored.round:,}",
            "Folder": f"{folder}, {decimal(sum(path.stat().st_size for path in files))}",
            "Files": ", ".join(path.name for path in files),
        }
    )
