"""Real ranks, on gloo over the loopback interface."""

import datetime
import os
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import plugins
import pytest
import torch
import torch.distributed as dist
from folders import SMALL, checkpoints, logged_rounds, summary
from processes import LOOPBACK, PATIENCE, free_port, ranks, succeed
from samples import (
    ADAPTIVE_ATTACKS,
    AIMED_ATTACKS,
    ATTACKS,
    LASTING_ATTACKS,
    RULES,
    assert_close,
    classification,
    make_attack,
    make_rule,
)

import torchgossip as tg
from torchgossip.cli import main
from torchgossip.distributed.ranks import Ranks

pytestmark = pytest.mark.slow

CASES = [(rule, "ALIE") for rule in RULES if rule != "Plain"] + [("GCR", attack) for attack in ATTACKS[1:]]
CASES += [("Plain", "Mimic"), ("IOS", "Dissensus"), ("Median", "Greedy"), ("Trimming", "Spectral"), ("own", "own")]
CASES += list(zip(("GCR", "Trimming", "GeometricMedian", "Median", "SupportedMedian"), ADAPTIVE_ATTACKS, strict=True))
CASES += [("BoxedMean", attack) for attack in AIMED_ATTACKS] + [("LedgerMean", "SharpBackdoor")]
CASES += [("LedgerMean", attack) for attack in LASTING_ATTACKS]
SETTINGS = {"LedgerMean": {"every": 3, "doubt": 30}}  # its state is saved between two updates


def train_cases(group=None):
    network, data = tg.Network(tg.topologies.complete(7), 1), classification(140, dtype=torch.float64)
    results = {}
    for rule, attack in CASES:
        torch.manual_seed(0 if group is None else dist.get_rank())  # every rank must start from rank 0's model
        aimed = attack in AIMED_ATTACKS  # these also get shapes, sizes, and two bits in blocks that straddle the ranks
        own = rule == "own"
        parts = (
            (plugins.Nearest(), plugins.Reversed())
            if own
            else (make_rule(rule, **SETTINGS.get(rule, {})), make_attack(attack, **{"shape": "any"} if aimed else {}))
        )
        model = tg.models.mlp((5,), 3, 70 if aimed else 5).double()
        gossip = tg.Gossip(network, *parts, step_size=0.1, bits=2 if aimed else None, by_size=aimed)
        optimizer = partial(torch.optim.SGD, lr=0.1, momentum=0.9)
        trainer = tg.Trainer(model, tg.partitions.iid(data, 7), gossip, optimizer, process_group=group)
        # The search starts afresh in rounds 0, 1, 2 and 4, and from its last answer in rounds 3 and 5.
        trainer.fit(1 if own else 4)
        if aimed:
            trainer.load_state_dict(trainer.state_dict())
        records = [trainer.step()]
        logs = group is None or dist.get_rank() == 0
        trainer.fit(1, [lambda _, record, records=records: records.append(record)] if logs else [])
        assert len(trainer.parameters) == len(trainer.nodes) <= -(-7 // (1 if group is None else dist.get_world_size()))
        results[f"{rule} under {attack}"] = {
            "parameters": trainer.state_dict()["nodes"].get("parameters"),
            "records": torch.tensor([[r.loss, r.distance, r.bias, r.variance] for r in records]),
            "losses": trainer.evaluate(data).loss,
            "models": [trainer.node_model(6).state_dict(), trainer.mean_model().state_dict()],
        }
    return results


def sharded_cases():
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=PATIENCE))
    results = train_cases(dist.group.WORLD)
    if dist.get_rank() == 0:
        torch.save(results, f"{dist.get_world_size()}.pt")
    dist.destroy_process_group()


def test_every_rule_and_attack_matches_one_process(here):
    groups = [ranks(count, sharded_cases) for count in (2, 3)]
    expected = train_cases()
    for group in groups:
        succeed(group)
        torch.testing.assert_close(torch.load(f"{len(group)}.pt"), expected, rtol=0, atol=1e-6)


def policies():
    """Of this process's threads, by name."""
    found = {}
    for thread in Path("/proc/self/task").iterdir():
        found.setdefault((thread / "comm").read_text().strip(), set()).add(os.sched_getscheduler(int(thread.name)))
    return found


def small_trainer():
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=PATIENCE))
    dist.barrier()
    before = policies()
    gossip = tg.Gossip(tg.Network(tg.topologies.complete(7), 1), tg.rules.GCR(), tg.attacks.ALIE())
    shards = tg.partitions.iid(classification(140), 7)
    return tg.Trainer(tg.models.mlp((5,), 3, 5), shards, gossip, process_group=dist.group.WORLD), before


def check_policies():
    _, before = small_trainer()
    changed = {name: found for name, found in policies().items() if found != before.get(name, {os.SCHED_OTHER})}
    assert changed == {"gloo_tcp_loop": {os.SCHED_BATCH}, "pt_gloo_runloop": {os.SCHED_BATCH}}
    dist.destroy_process_group()


@pytest.mark.skipif(sys.platform != "linux" or os.sched_getscheduler(0) != os.SCHED_OTHER, reason="Linux's default")
@pytest.mark.skipif(torch.__version__ < "2.10", reason="PyTorch 2.9 gives gloo's threads no names to find them by")
def test_only_the_threads_of_gloo_are_rescheduled(here):
    succeed(ranks(2, check_policies))


def check_exchanges():
    trainer, _ = small_trainer()
    with mock.patch("torchgossip.distributed.ranks.dist", wraps=dist) as spy:
        trainer.step()
    names = [name for name, _, _ in spy.mock_calls]
    assert names == ["all_to_all_single", "all_reduce", "all_reduce", "all_to_all_single", "all_reduce"]
    moved = sum(arguments[1].numel() for name, arguments, _ in spy.mock_calls if name == "all_to_all_single")
    assert moved == 7 * trainer.parameters.shape[1] // 3 + trainer.parameters.numel()
    with mock.patch.object(dist, "get_backend_config", return_value="cuda:nccl"):  # so objects get their own group
        beside = Ranks(dist.group.WORLD)
    assert (beside.everyone(beside.rank), beside.share(beside.rank, source=2)) == ([0, 1, 2], 2)
    assert beside.collect(beside.rank) == [0, 1, 2] * (beside.rank == 0)
    dist.destroy_process_group()


def test_a_round_with_statistics_takes_five_exchanges(here):
    succeed(ranks(3, check_exchanges))


@pytest.mark.parametrize("model", ["model=mlp", "model._target_=plugins.Net"])
def test_a_run_moves_between_numbers_of_ranks(cli, model):
    line = f"train topology=complete topology.nodes=7 byzantine=1 {model} schedule=cosine schedule.horizon=30"
    succeed(ranks(3, main, f"{line} rounds=10 hydra.run.dir=run".split()))
    succeed(ranks(2, main, f"{line} rounds=20 hydra.run.dir=run".split()))
    cli(f"{line} rounds=22 hydra.run.dir=run")
    cli(f"{line} rounds=22 hydra.run.dir=whole")
    assert_close(tg.load_run("run").parameters, tg.load_run("whole").parameters, 1e-4)
    assert logged_rounds() == list(range(1, 23))


@pytest.mark.parametrize(("victim", "number"), [(0, signal.SIGKILL), (2, signal.SIGKILL), (1, signal.SIGSTOP)])
def test_a_lost_rank_ends_the_others_and_the_run_resumes(cli, victim, number):
    timeout = 8 if number == signal.SIGSTOP else PATIENCE
    group = ranks(3, main, f"{SMALL} rounds=100000 checkpoint_every=3 timeout={timeout} hydra.run.dir=run".split())
    group[0].until(checkpoints)
    lost = group.pop(victim)
    lost.signal(number)
    try:
        for process in group:
            assert process.wait() == 1
            assert "lost contact with another rank" in process.output
            assert "Traceback" not in process.output
        assert any("raise timeout" in process.output for process in group) == (number == signal.SIGSTOP)
    finally:
        if number == signal.SIGSTOP:
            lost.signal(signal.SIGKILL)
    rounds = tg.load_run("run").round + 2
    cli(f"{SMALL} rounds={rounds} hydra.run.dir=run")
    assert logged_rounds() == list(range(1, rounds + 1))


def test_a_signal_to_one_rank_saves_for_all(here):
    group = ranks(2, main, f"{SMALL} rounds=100000 checkpoint_every=0 hydra.run.dir=run".split())
    group[0].until(logged_rounds)
    group[1].signal(signal.SIGTERM)
    assert [process.wait() for process in group] == [143, 143]
    assert (summary()["status"], summary()["round"]) == ("interrupted", tg.load_run("run").round)


def test_a_sweep_inside_torchrun_is_refused(here):
    for process in ranks(2, main, ["train", "seed=0,1", "-m"]):
        assert process.wait() == 1
        assert "hydra/launcher=joblib" in process.output


def test_torchrun_writes_one_folder(here):
    torchrun = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {free_port()}"
    command = [sys.executable, *f"{torchrun} -m torchgossip {SMALL} rounds=3".split()]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | LOOPBACK, timeout=2 * PATIENCE)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("Finished at round 3") == 1
    (folder,) = Path("outputs").glob("*/*")
    assert logged_rounds(folder) == [1, 2, 3]
    assert len(list((folder / "tensorboard").iterdir())) == 1
