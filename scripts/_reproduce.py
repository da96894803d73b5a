"""Average consensus on Two Worlds with 64 nodes and 16 cross links, from `N(0, I₅)`, in float64."""

import argparse
import csv
import itertools
import math
import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import torchgossip as tg

RULES = {"GCR": tg.rules.GCR(), "Local clipping": tg.rules.LocalClipping(), "Trimming": tg.rules.Trimming()}
ATTACKS = {name: getattr(tg.attacks, name)() for name in ("ALIE", "FOE", "Dissensus", "Spectral")}
COLOURS = dict(zip(RULES, ("#0072B2", "#009E73", "#D55E00"), strict=True))
ROUNDS = 100


def main() -> None:
    parser = argparse.ArgumentParser("scripts/reproduce", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("outputs/reproduce"))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--byzantine", type=int, nargs="+", default=list(range(21)), help="counts per node")
    arguments = parser.parse_args()
    if arguments.seeds < 1 or min(arguments.byzantine) < 0:
        parser.error("--seeds must be at least 1, and --byzantine at least 0.")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)  # the tensors are tiny, so the cores take separate cases
    against_byzantine(arguments.folder, sorted(arguments.byzantine), arguments.seeds)
    over_rounds(arguments.folder, arguments.seeds)
    print(f"The figures and their CSV files are in {arguments.folder}")


@cache
def network(byzantine: int) -> tg.Network:
    return tg.Network(tg.topologies.two_worlds(64, cross_links=16), byzantine)


@torch.inference_mode()
def final_error(case: tuple[str, str, int, int]) -> float:
    rule, attack, byzantine, seed = case
    x = start = tg.data.gaussian(64, 5, seed)
    gossip = tg.Gossip(network(byzantine), RULES[rule], ATTACKS[attack])
    for _ in range(ROUNDS):
        before, (x, _stats) = x, gossip.step(x)
        if x.equal(before):  # every later round would repeat this one
            break
    error = float((x - start.mean(0)).square().sum() / (start - start.mean(0)).square().sum())
    return math.inf if math.isnan(error) else error


def against_byzantine(folder: Path, counts: Sequence[int], seeds: int) -> None:
    cases = list(itertools.product(RULES, ATTACKS, counts, range(seeds)))
    with ProcessPoolExecutor(initializer=_start_worker) as pool:
        errors = np.reshape(list(pool.map(final_error, cases, chunksize=5)), (len(RULES), len(ATTACKS), -1, seeds))
    worst = errors.mean(3).argmax(1)[:, None, :, None]  # the attack with the largest mean over seeds
    errors = np.concatenate([errors, np.take_along_axis(errors, worst, 1)], 1)
    attacks = [*ATTACKS, "Worst case"]
    rows = zip(itertools.product(RULES, attacks, counts), errors.reshape(-1, seeds), strict=True)
    header = ["rule", "attack", "byzantine", "relative_mse", *(f"seed_{seed}" for seed in range(seeds))]
    _write(folder / "mse_against_byzantine.csv", header, ([*case, each.mean(), *each] for case, each in rows))

    figure = Figure(figsize=(12, 6.4), layout="constrained")
    panels = figure.subplot_mosaic(
        [["ALIE", "FOE", "Worst case"], ["Dissensus", "Spectral", "Worst case"]], width_ratios=[1, 1, 1.6]
    )
    low, high = 1e-4, 1e2
    for attack, by_rule in zip(attacks, errors.swapaxes(0, 1), strict=True):
        axes = panels[attack]
        for rule, values in zip(RULES, by_rule, strict=True):
            mean, least, most = (f(values, 1).clip(low, high) for f in (np.mean, np.min, np.max))
            axes.plot(counts, mean, "o-", markersize=3, color=COLOURS[rule], label=rule, clip_on=False)
            axes.fill_between(counts, least, most, color=COLOURS[rule], alpha=0.15, linewidth=0)
        axes.axhline(1, color="grey", linestyle=":", label="No communication")
        axes.set(title=attack, yscale="log", ylim=(low, high), xticks=range(0, max(counts) + 1, 4))
        axes.set_yticks([1e-4, 1e-2, 1, 1e2], ["≤ 0.0001", "0.01", "1", "≥ 100"])
        axes.grid(alpha=0.3)
    panels["Worst case"].legend(loc="lower right")
    figure.supxlabel("Byzantine neighbours per node")
    figure.supylabel(f"Relative MSE after {ROUNDS} rounds")
    figure.savefig(folder / "mse_against_byzantine.png", dpi=100)


def over_rounds(folder: Path, seeds: int) -> None:
    figure, rows = Figure(figsize=(12, 3.8), layout="constrained"), []
    panels = figure.subplots(1, 3, sharex=True)
    for rule, colour in COLOURS.items():
        gossip = tg.Gossip(network(3), RULES[rule], ATTACKS["ALIE"])
        results = [tg.average(tg.data.gaussian(64, 5, seed), gossip, ROUNDS) for seed in range(seeds)]
        series = np.mean([[r.relative_mse, r.relative_bias, r.relative_variance] for r in results], 0)
        series = np.concatenate([[[1], [0], [1]], series], 1)  # the start, by definition
        rows += [[rule, t, *values] for t, values in enumerate(series.T)]
        for axes, values in zip(panels, series, strict=True):
            axes.plot(values, color=colour, label=rule)
    for axes, title in zip(panels, ("Relative MSE", "Bias", "Variance"), strict=True):
        axes.set(title=title, xlabel="Round", xlim=(0, ROUNDS), yscale="linear" if title == "Bias" else "log")
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.set_xticks([0, 1, 3, 10, 30, 100], ["0", "1", "3", "10", "30", "100"])
        axes.grid(alpha=0.3)
    panels[2].set_ylim(1e-12, 3)
    panels[0].legend()
    figure.savefig(folder / "bias_and_variance.png", dpi=100)
    _write(
        folder / "bias_and_variance.csv", ["rule", "round", "relative_mse", "relative_bias", "relative_variance"], rows
    )


def _start_worker() -> None:
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", ".*never communicate")  # which the figure shows


def _write(path: Path, header: list[str], rows: Iterable[list[Any]]) -> None:
    with path.open("w", newline="") as file:
        cells = ([f"{cell:.6g}" if isinstance(cell, float) else cell for cell in row] for row in rows)
        csv.writer(file, lineterminator="\n").writerows([header, *cells])


if __name__ == "__main__":
    main()
