"""Flipped bits and cuts in every stored file, and writes that fail or are killed."""

import json
import multiprocessing
import os
import random
import resource
import signal
import warnings
from contextlib import contextmanager
from pathlib import Path

import networkx as nx
import pytest
import torch
from folders import SMALL, checkpoints, contents, logged_rounds, summary

import torchgossip as tg
from torchgossip.jobs import errors
from torchgossip.jobs.data import shared_encoder
from torchgossip.jobs.peer.notes import SiteNotes
from torchgossip.peers.identity import keys
from torchgossip.runs import frozen, run_folder, storage
from torchgossip.support import memory

RUN = f"{SMALL} rounds=4 checkpoint_every=2 hydra.run.dir=run"


def damaged(path, flips):
    """Puts each damage in place in turn, and then the whole file."""
    whole, rng = path.read_bytes(), random.Random(0)
    places = [(rng.randrange(len(whole)), 1 << rng.randrange(8)) for _ in range(flips)]
    flipped = [whole[:at] + bytes([whole[at] ^ bit]) + whole[at + 1 :] for at, bit in places]
    for data in [*flipped, *(whole[: len(whole) * k // 7] for k in range(7))]:
        path.write_bytes(data)
        yield
    path.write_bytes(whole)


def outcome(read):
    """What was read, and all that was said."""
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            return read(), " ".join(str(each.message) for each in said)
        except ValueError as error:
            return None, str(error)


def assert_named_or_unharmed(path, read, flips=80):
    expected, named = read(), 0
    for _ in damaged(path, flips):
        found, said = outcome(read)
        assert found == expected or (found is None and path.name in said), said
        named += path.name in said
    assert named > flips / 3


@pytest.mark.slow
def test_no_flipped_bit_in_a_file_of_tensors_passes(here):
    path, values = Path("tensors.pt"), torch.randn(50)
    torch.save({"values": values}, path)
    whole = path.read_bytes()
    entry = whole.rindex(b"data/0") - len("tensors/") - 46  # the tensor's, in the zip's directory
    assert whole[entry : entry + 4] == b"PK\x01\x02"
    for at in range(entry, entry + 60):
        for bit in range(8):
            path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << bit]) + whole[at + 1 :])
            found, said = outcome(lambda: storage.load_tensors(path))
            assert "tensors.pt is damaged" in said or found["values"].equal(values)
    path.write_bytes(whole)
    assert_named_or_unharmed(path, lambda: storage.load_tensors(path)["values"].tolist())
    digest = frozen.store(here, {"values": values})
    assert_named_or_unharmed(next(here.glob("frozen_*")), lambda: frozen.read(here, digest)["values"].tolist())


@pytest.mark.slow
def test_a_runs_texts_are_named_and_the_checkpoint_stands_in(cli):
    cli(RUN)
    run = Path("run")
    assert_named_or_unharmed(run / "summary.json", lambda: run_folder.read_summary(run))
    assert_named_or_unharmed(run / "config.yaml", lambda: run_folder.read_config(run / "config.yaml"), 25)
    assert_named_or_unharmed(run / "metrics.csv", lambda: repr(run_folder.read_rows(run)), 25)
    cli("export run model")
    encoder = Path("model/encoder.json")
    assert json.loads(encoder.read_text()) == shared_encoder(encoder).state_dict()
    assert_named_or_unharmed(encoder, lambda: shared_encoder(encoder).state_dict())


@pytest.mark.slow
def test_commands_go_on_after_damage(cli):
    cli(RUN)
    before = contents()
    for name, old, new in [
        ("summary.json", '"accuracy_mean": 0', '"accuracy_mean": 1'),
        ("config.yaml", "rule", "rulm"),
    ]:
        Path("run", name).write_text(Path("run", name).read_text().replace(old, new))
    said = cli("report run")
    assert "summary.json is damaged" in said.err and "config.yaml is damaged" in said.err
    assert "1 of 1 runs are unfinished" in said.out
    assert "summary.json is damaged" in cli(RUN).err
    assert all(path.read_bytes() == data for path, data in before.items() if "tensorboard" not in path.parts)

    Path("run/summary.json").write_text(json.dumps(summary() | {"mine": 1.0}))  # as a program of the user's would
    assert "Already finished" in cli(RUN).out
    Path("run/metrics.csv").write_bytes(b"\xff" + before[Path("run/metrics.csv")])
    assert "metrics.csv is damaged" in cli(RUN).err


def test_a_sites_files_are_named(here):
    Path("checkpoints").mkdir()
    SiteNotes(here, "a", ["a", "b"], True).save()
    Path("checkpoints/round_1.pt").touch()
    assert Path("site.json").stat().st_mode & 0o077 == 0
    assert_named_or_unharmed(Path("site.json"), lambda: vars(SiteNotes(here, "a", ["a", "b", "c"], True)))
    secret, public, _ = keys.make_pair("a", here)
    assert_named_or_unharmed(secret, lambda: keys.Key.read(secret))
    assert_named_or_unharmed(public, lambda: keys.Certificate.read(public).fingerprint)


@contextmanager
def files_up_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "line", "size", "name"),
    [
        ("", RUN, 0, "config.yaml"),
        ("", RUN, 2000, "events.out"),
        ("", RUN, 25_000, "round_00000002.pt"),
        ("", "average -m rounds=1 hydra.sweep.dir=sweep", 0, "a file"),
        ("", "key a", 0, "a.key"),
        ("", "key a", 300, "a.crt"),
        ("", "inspect picture=graph.png", 300, "graph.png"),
        (RUN, "export run model", 300, "model"),
        (RUN, "report run", 5000, "worst_case.png"),
    ],
)
def test_a_failed_write_is_named_and_a_retry_succeeds(cli, first, line, size, name):
    if first:
        cli(first)
    with files_up_to(size):
        said = cli(line, fails=True).err
    assert "Cannot write" in said and name in said and "Free some space" in said
    assert not any(Path().rglob("*.partial"))
    cli(line)
    assert {path.name for path in Path().rglob(".*")} <= {".lock"}
    if line == RUN:
        assert logged_rounds() == [1, 2, 3, 4] and len(checkpoints()) == 2


def killed_before_step(number, work):
    """Whether a fork was killed, just before that many files had got or lost a name."""

    def child():
        left = iter(range(number - 1))

        def fatal(function):
            def step(*args, **kwargs):
                if next(left, None) is None:
                    signal.raise_signal(signal.SIGKILL)
                return function(*args, **kwargs)

            return step

        for name in ("rename", "replace", "link", "unlink"):
            setattr(os, name, fatal(getattr(os, name)))
        work()

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    assert process.exitcode in (0, -signal.SIGKILL)
    return process.exitcode != 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("kind", ["key", "network", "export", "export into a folder", "frozen"])
def test_a_retry_clears_what_a_kill_at_any_step_left(cli, here, monkeypatch, kind):
    if "export" in kind:
        cli(RUN)
        run = tg.load_run("run")
    work, wanted = {
        "key": (lambda: keys.make_pair("a", Path("out")), {"a.key", "a.crt"}),
        "network": (lambda: tg.peers.create(nx.path_graph("ab"), "out"), {"a.key", "b.key", "roster.toml"}),
        "export": (lambda: run.export("out"), {"encoder.json", "model.safetensors", "README.md", "torchgossip.json"}),
        "frozen": (lambda: frozen.store(Path("out"), {"w": torch.ones(3)}), None),
    }[kind.split()[0]]
    for step in range(1, 50):
        (here / str(step)).mkdir()
        monkeypatch.chdir(here / str(step))
        if kind in ("export into a folder", "frozen"):
            Path("out").mkdir()
        if kind == "frozen":
            frozen.share_within(Path())
        if not killed_before_step(step, work):
            break
        _, said = outcome(work)
        assert not said or "exists" in said  # the first had done all but tidy up
        if kind == "frozen":
            assert len(os.listdir(".frozen")) == 1 and os.listdir(".frozen") == os.listdir("out")
        else:
            assert (os.listdir(), set(os.listdir("out"))) == (["out"], wanted)
    assert 2 < step < 49


@pytest.mark.parametrize("shortage", [MemoryError(), RuntimeError("DefaultCPUAllocator: can't allocate memory")])
def test_a_lack_of_memory_is_named_whatever_it_was_taken_for(capsys, shortage):
    with pytest.raises(errors.ReportedError), errors.reported():
        raise ValueError("The model does not fit.") from shortage
    assert capsys.readouterr().err.startswith("Error: Out of memory")


def test_a_limit_on_the_process_counts_as_its_memory(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (2**28 if kind == resource.RLIMIT_AS else -1, -1))
    with pytest.raises(ValueError, match=r"there are 0\.2 GiB"):
        memory.require(2**29, "It", "Use less.")


@pytest.mark.parametrize("topology", ["ring topology.nodes=200000", "torus topology.rows=900"])
def test_more_nodes_than_samples_are_refused_before_the_graph_is_built(cli, monkeypatch, topology):
    monkeypatch.setattr(nx.Graph, "add_edges_from", lambda *edges: pytest.fail("The graph is being built."))
    assert "samples cannot give each" in cli(f"train topology={topology}", fails=True).err
