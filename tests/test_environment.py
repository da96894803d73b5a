"""The scripts' set-up. A real install takes minutes, so pip is replaced, and the environment is real."""

import importlib.util
import shutil
import venv
from pathlib import Path

import pytest


@pytest.fixture
def setup(tmp_path, monkeypatch):
    (tmp_path / "scripts").mkdir()
    (tmp_path / "pyproject.toml").write_text("first")
    path = shutil.copy(Path(__file__).parent.parent / "scripts/_environment.py", tmp_path / "scripts")
    module = importlib.util.module_from_spec(spec := importlib.util.spec_from_file_location("environment", path))
    spec.loader.exec_module(module)
    module.calls = []

    def recreate():
        module.calls.append("recreate")
        venv.create(module.VENV, clear=True, symlinks=True)

    def install():
        module.calls.append("install")
        (next(module.VENV.glob("lib/*/site-packages")) / "needed.py").touch()
        return not (module.VENV / "damaged").exists()

    monkeypatch.setattr(module, "_PRESENT", "import needed")
    monkeypatch.setattr(module, "_is_reusable", module.PYTHON.exists)
    monkeypatch.setattr(module, "_recreate", recreate)
    monkeypatch.setattr(module, "_install", install)
    return module


@pytest.mark.parametrize(
    ("harm", "repair"),
    [
        (lambda setup: None, []),
        (lambda setup: (setup.ROOT / "pyproject.toml").write_text("second"), ["install"]),
        (lambda setup: setup.STAMP.unlink(), ["install"]),
        (lambda setup: next(setup.VENV.rglob("needed.py")).unlink(), ["install"]),
        (lambda setup: setup.PYTHON.unlink(), ["recreate", "install"]),
        (lambda setup: setup.STAMP.rename(setup.VENV / "damaged"), ["install", "recreate", "install"]),
    ],
)
def test_only_what_is_wrong_is_repaired(setup, harm, repair):
    setup.main()
    harm(setup)
    setup.main()
    setup.main()
    assert setup.calls == ["recreate", "install", *repair]
