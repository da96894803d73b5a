"""Running one node of a roster, or checking that it could run."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from torchgossip.distributed.ranks import Ranks
from torchgossip.jobs import errors, process, runner
from torchgossip.jobs.peer import check, data
from torchgossip.jobs.peer.job import PeerJob
from torchgossip.jobs.watching import Watcher
from torchgossip.peers.identity.roster import name_of
from torchgossip.runs import configs, run_folder, storage
from torchgossip.runs.configs import Config
from torchgossip.support import checks


def run(config: Config, folder: Path, watcher: Watcher, prepare: Callable[[PeerJob], None] | None = None) -> None:
    """The folder is that of a run of `train`. What a resumed node may change, such as its paths, is not stored."""
    own = config["peer"]
    stored: Config = {key: value for key, value in config.items() if key != "peer"} | {
        "node": name_of(own["name"]),
        "shard": data.is_sharded(config, own["shard"]),
        "settle": checks.count("settle", own["settle"]),
        "topology": {"_target_": "roster"},
        "attack": own.get("attack", {"_target_": None}),  # known in a trial only
    }
    is_check = checks.flag("check", own["check"])
    if is_check:
        stored = configs.as_begun(stored, run_folder.read_config(folder / storage.CONFIG))
    jobs: list[PeerJob] = []
    with ExitStack() as stack:

        def make(config: Config, ranks: Ranks) -> PeerJob:
            jobs.append(job := stack.enter_context(PeerJob(config, ranks, own, folder, watcher)))
            if prepare:
                prepare(job)
            return job

        if is_check:
            check.run(make(stored, stack.enter_context(process.joined(stored))), stored, own, watcher)
            return
        try:
            with errors.timed():
                runner.run(make, stored, folder, watcher)
        finally:
            if jobs and any((lines := jobs[0].log.lines()).values()):
                watcher.say("Neighbours, by number of exchanges", "bold")
                watcher.table(lines)
