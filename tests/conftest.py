import dataclasses
import gc
import sys

import compositions
import pytest
import torch
from hypothesis import settings

from torchgossip.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")
torch.set_num_threads(1)  # the tests run side by side
compositions.remember()


def pytest_collection_finish():
    """What the test files have imported stays, so the collector need not go through it again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def here(tmp_path, monkeypatch):
    """Work in an empty folder. Modules that a test writes there are forgotten afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield tmp_path
    for module in tmp_path.glob("*.py"):
        sys.modules.pop(module.stem, None)


@dataclasses.dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def cli(here, capsys):
    """Run a command line in this process. Unless `fails`, it must succeed."""

    def run(line, *more, fails=False):
        code = 0
        try:
            main([*line.split(), *more])
        except SystemExit as stop:
            code = stop.code
        outcome = Outcome(code, *capsys.readouterr())
        assert bool(code) == fails, outcome
        assert "Traceback" not in outcome.err
        return outcome

    return run
