"""torchgossip trial."""

import shlex
from pathlib import Path
from typing import Any

from torchgossip.cli._display import Display, headline, mixing, spending, verdicts
from torchgossip.jobs import process, trial
from torchgossip.runs.configs import Config


def run(config: Config, folder: Path, display: Display) -> None:
    def line(scores: dict[str, Any]) -> str:
        shown = {key: value for key, value in scores.items() if key != "accuracy_mean_model"}
        return f"{scores['status']} at round {scores['round']}: {headline(shown) or 'no scores'}"

    summary, where = trial.run(config, folder, display), process.shown(folder)
    display.say("The trial is over.", "bold")
    display.table(
        {"Peers": line(summary)}
        | mixing(summary)
        | spending(summary)
        | ({"Simulator": line(summary["simulator"])} if summary["simulator"] else {})
        | {"Results": where, "Curves": f"{process.program('tensorboard')} --logdir {shlex.quote(where)}"}
    )
    for name, node in summary["nodes"].items():
        about = [other for other, one in ({name: node} | node.get("neighbours", {})).items() if one.get("concern")]
        if about:
            display.say(f"Node {name} has a concern about {', '.join(about)}. Its log and its page say why.")
    for sentence in verdicts(summary):
        display.say(sentence, "bold")
