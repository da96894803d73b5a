"""The extra `peers`, whose library loads when it is first needed."""

import importlib.util


def require() -> None:
    """Say what to install, unless it is there."""
    try:
        is_installed = importlib.util.find_spec("cryptography") is not None
    except ImportError:
        is_installed = False
    if not is_installed:
        raise ImportError(
            "Real peers need the extra 'peers', and cryptography cannot be imported. "
            'Run pip install ".[peers]" in the folder of torchgossip.'
        )
