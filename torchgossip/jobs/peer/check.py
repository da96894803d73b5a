"""`peer check=true`: whether a node could run, and how long its rounds would take."""

import math
import time

from torchgossip.jobs.peer.job import PeerJob
from torchgossip.jobs.watching import Watcher
from torchgossip.peers.attended import Meeting
from torchgossip.runs.configs import Config

_FEWEST_BITS = 2
_MOST_LOCAL_STEPS = 10  # that are advised: with more, the sites drift apart between two exchanges


def run(job: PeerJob, config: Config, own: Config, watcher: Watcher) -> None:
    """It raises `ValueError` unless all is well. Its two rounds of local steps are only timed, and nothing is saved."""
    watcher.setup("peer check", job.facts, 0)
    watcher.say(f"Meeting the neighbours, for up to {own['deadline']:g} s.")
    meetings, hidden = job.peer.check()
    watcher.table({name: _line(meeting) for name, meeting in meetings.items()})
    troubles = [f"{name} {meeting.problem}" for name, meeting in meetings.items() if meeting.problem]
    if hidden:
        troubles.append(hidden.removesuffix("."))
    if links := [meeting for meeting in meetings.values() if not meeting.problem]:
        work, size, steps = _work(job), job.peer.message_size(config["gossip"].get("bits")), config["gossip"]["steps"]
        exchange = _exchange(links, size)
        parts = f"{_time(work)} of local steps, and {_time(steps * exchange)} on the slowest link"
        watcher.say(f"A round will take about {_time(work + steps * exchange)}: {parts}.")
        for line in advice(links, config, work, size, job.peer.message_size(_FEWEST_BITS)):
            watcher.say(line)
        longest = _exchange(links, job.peer.message_size(None)) if config["settle"] else exchange
        if longest > own["deadline"]:
            troubles.append(f"A message takes longer than the deadline. Set deadline={math.ceil(2 * longest)}")
    if troubles:
        raise ValueError("\n  ".join(["The check has failed.", *(f"{trouble}." for trouble in troubles)]))
    watcher.say("All is well.", "bold")


def advice(links: list[Meeting], config: Config, work: float, size: int, least: int) -> list[str]:
    """What would pay, where a round spends more on its links than on its local steps."""
    steps, found = config["gossip"]["steps"], []
    now, coded = (steps * _exchange(links, count) for count in (size, least))
    if work + coded < 0.75 * (work + now):
        found.append(f"Fewer bits would pay: about {_time(work + coded)} with gossip.bits={_FEWEST_BITS} at all sites.")
        now = coded
    local_steps = config["local_steps"]
    if (wanted := min(_MOST_LOCAL_STEPS, math.ceil(local_steps * now / work))) > local_steps:
        gain = (work + now) / (work + now * local_steps / wanted)
        if gain > 4 / 3:
            found.append(
                f"More local steps would pay: with local_steps={wanted} and fewer rounds, the same steps are done "
                f"{gain:.1f} times as fast{' again' if found else ''}."
            )
    return found


def _work(job: PeerJob) -> float:
    job.step_locally()  # the first is slower
    began = time.perf_counter()
    job.step_locally()
    return time.perf_counter() - began


def _exchange(links: list[Meeting], size: int) -> float:
    return max(link.round_trip + size / link.rate for link in links)


def _line(meeting: Meeting) -> str:
    if meeting.problem:
        return meeting.problem
    rate = 8 * meeting.rate / 1e6
    link = f"{_time(meeting.round_trip)} there and back, {rate:,.{1 if rate < 10 else 0}f} Mbit/s to it"
    return f"{'running' if meeting.is_running else 'checking'}, and agrees; {link}; {meeting.way}"


def _time(seconds: float) -> str:
    return f"{1000 * seconds:.{1 if seconds < 0.01 else 0}f} ms" if seconds < 1 else f"{seconds:,.1f} s"
