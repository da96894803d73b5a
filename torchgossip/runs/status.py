"""The state of a run, live or ended, from its folder. Nothing here writes."""

import json
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchgossip.runs import account, metric_log, run_folder, storage
from torchgossip.runs.phases import Phases
from torchgossip.support import damage

HEALTHY = ("starting", "running", "finished")

_SLACK = 30.0  # seconds without a sign of life, beyond a few rounds. For a peer, it is the deadline
_FIRST_ROUND = 600.0  # seconds that it may take, since nothing tells its length yet
_FROM_THE_RUN = ("mixed_rounds", "neighbours", "concern", "personal", "verdicts", "privacy", "scored_round")


def of(folder: Path) -> dict[str, Any]:
    """`state` is one of `HEALTHY`, or stalled, dead, or how the summary says that the run ended."""
    is_live = _is_locked(folder / storage.LOCK)  # first, so that a run which ends just now has its summary
    config, summary = run_folder.read_config(folder / storage.CONFIG), run_folder.read_summary(folder)
    if config is None and not is_live:
        raise ValueError(f"There is no run in {folder}. Give the folder that holds a run's {storage.CONFIG}.")
    pulse = {} if summary else _pulse(folder)
    known = summary or pulse or _last_row(folder)
    phases, done = config and Phases.of(config), known.get("round", 0)
    found = {"state": summary["status"] if summary else "dead", "reason": None, "phase": pulse.get("phase")}
    if is_live and (summary is None or summary["status"] not in ("finished", "diverged")):
        reason = _stall(pulse)
        found |= {"state": "stalled" if reason else "running" if pulse else "starting", "reason": reason}
    elif summary is None:
        found["reason"] = "Its process has gone without ending the run. The same command resumes it."
    if phases and found["phase"] is None and found["state"] not in ("finished", "diverged"):
        found["phase"] = phases.after(done)
    pace, is_running = pulse.get("seconds_per_round"), found["state"] == "running"
    scores = pulse.get("scores") or {key: value for key, value in known.items() if key.endswith(("_mean", "_mse"))}
    found |= {"round": done, "rounds": phases and phases.rounds, "scores": scores}
    found["seconds_left"] = pace * pulse["rounds_left"] if pace is not None and is_running else None
    found["updated"] = (folder / storage.SUMMARY).stat().st_mtime if summary else known.get("updated")
    found |= {"node": config and config.get("node")} | {key: known[key] for key in _FROM_THE_RUN if key in known}
    spent = None if summary and not is_live else account.most_spent(account.read(folder) or [])  # ahead of the pulse
    return found | ({"privacy": spent} if spent else {})


def _stall(pulse: dict[str, Any]) -> str | None:
    if not pulse:
        return None
    slack, usual, silence = pulse.get("deadline", _SLACK), pulse["usual_seconds"], time.time() - pulse["updated"]
    if pulse.get("waited", 0) > slack:
        return f"It has waited for a quorum of its neighbours for {pulse['waited']:,.0f} s."
    if silence > 2 + slack + (_FIRST_ROUND if usual is None else 3 * usual):
        return f"Its process is there, but has shown no progress for {silence:,.0f} s."
    return None


def _pulse(folder: Path) -> dict[str, Any]:
    path = folder / storage.STATUS
    try:
        with damage.reading(path):
            pulse = json.loads(path.read_bytes())
            return pulse | {key: pulse[key] for key in ("round", "rounds_left", "updated", "usual_seconds")}
    except damage.DamagedError as error:
        warnings.warn(f"{error} A live run writes it again.", stacklevel=1)
    except FileNotFoundError:
        pass
    return {}


def _last_row(folder: Path) -> dict[str, Any]:
    with suppress(FileNotFoundError):
        return next(reversed(metric_log.read_csv(folder / storage.METRICS)), {})
    return {}


def _is_locked(path: Path) -> bool:
    """It needs only the right to read, which a monitor may have alone."""
    import fcntl

    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except (FileNotFoundError, NotADirectoryError):
        pass
    return False
