"""The libraries of the extra `peers`, which load when they are first needed."""

import importlib.util
import os
from typing import Any

_started_in: list[int] = []  # the process that first used gRPC


def require() -> None:
    """Say what to install, unless it is there."""
    if missing := [name for name in ("grpc", "cryptography") if not _is_installed(name)]:
        raise ImportError(
            f"Real peers need the extra 'peers', and {' and '.join(missing)} cannot be imported. "
            'Run pip install ".[peers]" in the folder of torchgossip.'
        )


def _is_installed(name: str) -> bool:
    try:
        return importlib.util.find_spec(name) is not None
    except ImportError:
        return False


def grpc() -> Any:
    require()
    _started_in[:] = _started_in or [os.getpid()]
    if _started_in != [os.getpid()]:
        raise RuntimeError(
            "This process was forked from one that has run a peer, and gRPC does not survive that. "
            "Start it with multiprocessing.get_context('spawn')."
        )
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # or any stranger could fill the log with failed handshakes
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")  # a DataLoader's workers have no use for our connections
    return importlib.import_module("grpc")
