"""torchgossip status."""

import argparse
import datetime
from pathlib import Path
from typing import Any

from torchgossip.cli._display import Display, concerns, headline, mixing, spending, verdicts
from torchgossip.jobs.peer.log import described
from torchgossip.runs import status, storage
from torchgossip.support import rendering

_STALLED, _ENDED_BADLY = 3, 4
_ABOUT = (
    f"Show a run, live or ended. The exit code is 0 if it is running or has finished, {_STALLED} if it has stalled, "
    f"and {_ENDED_BADLY} if it is dead, interrupted, cut off or diverged."
)


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("torchgossip status", description=_ABOUT)
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="of one run, or of a trial")
    parser.add_argument("--json", action="store_true", help="for a monitor")
    options = parser.parse_args(arguments)
    folder = options.folder.expanduser()
    nodes = {path.parent.name: status.of(path.parent) for path in sorted(folder.glob(f"nodes/*/{storage.CONFIG}"))}
    runs = list(nodes.values()) or [status.of(folder)]
    worst = max(runs, key=lambda found: (_code(found), found["state"] != "finished", -found["round"]))
    if options.json:
        print(rendering.json_text(worst | ({"nodes": nodes} if nodes else {})), end="")
    else:
        for found in runs:
            _show(found, Display())
    if _code(worst):
        raise SystemExit(_code(worst))


def _code(found: dict[str, Any]) -> int:
    return 0 if found["state"] in status.HEALTHY else _STALLED if found["state"] == "stalled" else _ENDED_BADLY


def _show(found: dict[str, Any], display: Display) -> None:
    where = f"round {found['round']:,}" + (f" of {found['rounds']:,}" if found["rounds"] else "")
    parts = ", ".join(filter(None, [found["state"], found["phase"], where]))
    display.say(f"{found['node'] or 'The run'}: {parts}. {found['reason'] or ''}".rstrip(), "bold")
    facts = {}
    if found["seconds_left"] is not None:
        facts["Time left"] = f"about {datetime.timedelta(seconds=round(found['seconds_left']))} in this phase"
    if found["updated"]:
        facts["Last seen"] = f"{datetime.datetime.fromtimestamp(found['updated']):%Y-%m-%d %H:%M:%S}"
    if scores := headline(found["scores"], None, found["node"] is not None):
        facts["Scores"] = scores + (f", at round {int(found['scored_round']):,}" if found.get("scored_round") else "")
    facts |= mixing(found) | spending(found)
    for name, neighbour in found.get("neighbours", {}).items():
        state = neighbour.get("problem") or ("answers" if neighbour["answered"] else "has not answered yet")
        facts[f"Neighbour {name}"] = "; ".join(filter(None, [state, neighbour.get("way"), described(neighbour)]))
    if facts:
        display.table(facts)
    for sentence in [*(f"Concern: {concern}" for concern in concerns(found)), *verdicts(found)]:
        display.say(sentence)
