"""One gossip round."""

from functools import partial

import torch

import torchgossip as tg
from benchmarks.measuring import Action, extra_memory, header, interleaved, once, row
from benchmarks.plain import PlainGossip
from torchgossip.attacks import ALIE, FOE, Dissensus, Spectral
from torchgossip.gossip.compression import Codec
from torchgossip.rules import GCR, LocalClipping, Trimming

ATTACKS = (ALIE(), FOE(), Dissensus(), Spectral())


def rounds() -> None:
    network = tg.Network(tg.topologies.two_worlds(64, 16), byzantine=3)
    names = [type(attack).__name__ for attack in ATTACKS]
    title = "Gossip on Two Worlds 64/16, byzantine=3: time over the floor, X @ X.T plus W @ X"
    header(title, "d", "nodes", "rule", *names, "floor, ms", "plain loop", "extra memory / X")
    for d, repeats in ((100_000, 25), (1_000_000, 9)):
        plain = once(partial(PlainGossip(network), torch.randn(64, d)))  # too slow to repeat
        for start, spread in (("apart", 1.0), ("near consensus", 1e-4 / d**0.5)):
            x = torch.randn(d) / d**0.5 + spread * torch.randn(64, d)
            floor = _floor(x)
            for rule in (GCR(), LocalClipping(), Trimming()):
                steps = {type(a).__name__: partial(_fresh_step, tg.Gossip(network, rule, a), x) for a in ATTACKS}
                times = interleaved({"floor": floor, **steps}, repeats)
                # Of a first round, since later ones reuse the memory of outputs that were dropped.
                memory = max(extra_memory(partial(tg.Gossip(network, rule, a).step, x)) for a in ATTACKS) / x.nbytes
                ratios = [times[name] / times["floor"] for name in names]
                row(
                    f"{d:,}", start, type(rule).__name__, *ratios, 1000 * times["floor"], plain / times["floor"], memory
                )


def rules() -> None:
    network, x = tg.Network(tg.topologies.two_worlds(26, 8), byzantine=2), torch.randn(26, 50_890)
    names = [
        "GCR",
        "LocalClipping",
        "Trimming",
        "ClippedGossip",
        "IOS",
        "Krum",
        "GeometricMedian",
        "Median",
        "TrimmedMean",
    ]
    steps = {name: partial(_fresh_step, tg.Gossip(network, getattr(tg.rules, name)(), ALIE()), x) for name in names}
    times = interleaved({"floor": _floor(x), **steps}, 15)
    title = "Each rule under ALIE, search included: Two Worlds 26/8, byzantine=2, d = 50,890"
    header(title, "rule", "ms", "over the floor", "extra memory, MiB")
    for name, step in steps.items():
        row(name, 1000 * times[name], times[name] / times["floor"], extra_memory(step) / 2**20)


def _floor(x: torch.Tensor) -> Action:
    mixing, ready = torch.rand(len(x), len(x)), torch.zeros_like(x)
    return lambda: (x @ x.T, torch.mm(mixing, x, out=ready))


def _fresh_step(gossip: tg.Gossip, x: torch.Tensor) -> None:
    gossip.reset()  # or the GCR would spend its budget, and stop mixing
    gossip.step(x)


def codec() -> None:
    threads, (x, copy, spare) = torch.get_num_threads(), torch.randn(3, 10**7)
    torch.set_num_threads(1)
    header("Coding and decoding 10 million numbers, on one thread", "bits", "ms", "copying, ms", "over copying")
    for bits in (8, 4, 2):

        def there_and_back(codec: Codec = Codec(bits)) -> None:  # noqa: B008
            codec.add(spare, codec.encode(x, copy))

        times = interleaved({"codec": there_and_back, "copy": lambda: spare.copy_(x)}, 9)
        row(bits, 1000 * times["codec"], 1000 * times["copy"], times["codec"] / times["copy"])
    torch.set_num_threads(threads)
