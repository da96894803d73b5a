"""Starting points for average consensus: `[nodes, dim]`, in float64."""

import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchgossip.support import checks, memory, seeds


def gaussian(nodes: int, dim: int, seed: int = 0) -> Tensor:
    """Independent draws from `N(0, I)`."""
    size = 8 * checks.count("nodes", nodes, 1) * checks.count("dim", dim, 1)
    memory.require(3 * size, f"Averaging {nodes:,} vectors of dimension {dim:,}", "Lower dim or nodes.")
    return torch.randn(nodes, dim, dtype=torch.float64, generator=seeds.generator(seed, "vectors"), device="cpu")


def two_clusters(nodes: int, dim: int, separation: float = 10.0, seed: int = 0) -> Tensor:
    """Gaussian vectors about two centres, `separation` apart: one for each half of the rows."""
    x = gaussian(nodes, dim, seed)
    offset = checks.number("separation", separation) / 2 / dim**0.5
    x[: nodes // 2] -= offset
    x[nodes // 2 :] += offset
    return x


def npy(path: str | os.PathLike[str], nodes: int | None = None) -> Tensor:
    """A file from `np.save` with a row, or one number, per node."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise ValueError(f"There is no .npy file at {path}. Check the path (vectors.path).")
    try:
        x = np.lib.format.open_memmap(path, "r")
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is not a whole .npy file of numbers. Write it with np.save.") from error
    if x.dtype.kind not in "biuf" or x.ndim not in (1, 2) or x.size == 0:
        raise ValueError(f"{path} holds {x.dtype} {list(x.shape)}. Save real numbers, a row per node.")
    if nodes is not None and len(x) != nodes:
        raise ValueError(f"{path} has {len(x)} rows for {nodes} nodes. Set topology.nodes={len(x)}.")
    memory.require(24 * x.size, f"Averaging the vectors in {path}", "Use fewer columns.")
    if not np.isfinite(x).all():
        raise ValueError(f"{path} holds NaN or infinite values. Remove or replace them.")
    return torch.from_numpy(np.array(x, np.float64, order="C")).reshape(len(x), -1)
