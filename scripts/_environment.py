"""Make sure that the checkout has a working `.venv`. It uses the standard library alone."""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PYTHON = VENV / "bin" / "python"
STAMP = VENV / "installed"  # written last, so an install that was cut short has none

MODULES = (
    "torch, torchvision, networkx, numpy, scipy, sklearn, hydra, tensorboard, matplotlib, rich, filelock, "
    "jinja2, yaml, pandas, pyarrow, openpyxl, cryptography, safetensors, transformers, peft, timm, opacus, "
    "onnx, onnxscript, onnxruntime, dp_accounting, joblib, pytest, xdist, hypothesis, ruff, mypy, torchgossip.conf"
)
_PRESENT = f"""
import importlib.metadata, importlib.util
importlib.metadata.version("torchgossip")
assert all(importlib.util.find_spec(name.split(".")[0]).origin for name in {MODULES!r}.split(", "))
"""


def main() -> None:
    with open(__file__) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # two scripts may start at once
        if STAMP.is_file() and STAMP.read_text() == _fingerprint() and _runs(_PRESENT):
            return
        STAMP.unlink(missing_ok=True)
        if not (_is_reusable() and _install()):
            _recreate()
            if not _install():
                sys.exit("The packages are installed but do not import. The error is above.")
        STAMP.write_text(_fingerprint())


def _fingerprint() -> str:
    return hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT)).hexdigest()


def _runs(code: str, quiet: bool = True) -> bool:
    try:
        return subprocess.run([PYTHON, "-I", "-c", code], capture_output=quiet).returncode == 0
    except OSError:
        return False


def _is_reusable() -> bool:
    """A virtual environment that has been moved still has its old path in every script."""
    pip = VENV / "bin" / "pip"
    return pip.is_file() and os.fsencode(VENV) in pip.read_bytes() and _runs("import pip._internal.cli.main")


def _recreate() -> None:
    shutil.rmtree(VENV, ignore_errors=True)
    if subprocess.run([sys.executable, "-m", "venv", VENV]).returncode:
        sys.exit("Cannot create .venv. On Debian and Ubuntu, install the package python3-venv.")


def _install() -> bool:
    """Whether everything imports afterwards."""
    print(f"Installing into {VENV}. The first time, PyTorch takes a few minutes.", file=sys.stderr)
    command = [str(PYTHON), "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "-e", ".[dev]"]
    if subprocess.run(command, cwd=ROOT, stdout=sys.stderr).returncode:
        sys.exit("pip failed. Mend what it reports above, or delete .venv, and run the same command again.")
    return _runs(f"import {MODULES}", quiet=False)


if __name__ == "__main__":
    main()
