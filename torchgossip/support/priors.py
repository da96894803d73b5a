"""What the adjusted loss adds to the logits."""

from torch import Tensor

SMOOTHING = 0.05


def log_prior(frequencies: Tensor, smoothing: float = SMOOTHING) -> Tensor:
    """From the classes' shares along the last axis, blended with the uniform ones."""
    return ((1 - smoothing) * frequencies + smoothing / frequencies.shape[-1]).log()
