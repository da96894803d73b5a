import argparse
import platform

import torch

from benchmarks import (
    audit,
    defences,
    gossip,
    links,
    peers,
    personal,
    privacy,
    ranks,
    relay,
    scale,
    start,
    tables,
    training,
    tuning,
)

CASES = {
    "gossip": gossip.rounds,
    "training": training.run,
    "options": training.options,
    "defences": defences.run,
    "scale": scale.run,
    "ranks": ranks.run,
    "rules": gossip.rules,
    "codec": gossip.codec,
    "start": start.run,
    "audit": audit.run,
    "whole-audit": audit.whole,
    "evaluation": audit.evaluation,
    "tuning": tuning.run,
    "tables": tables.run,
    "predict": tables.predicting,
    "personal": personal.run,
    "privacy": privacy.run,
    "peers": peers.run,
    "relay": relay.run,
    "drill": relay.drill,
    "consortium": links.consortium,
    "delay": links.delay,
    "rate": links.rate,
}


def main() -> None:
    parser = argparse.ArgumentParser("scripts/bench", description="Ratios of times, taken in one run.")
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    names = parser.parse_args().cases or list(CASES)
    if unknown := set(names) - CASES.keys():
        parser.error(f"there is no case {', '.join(unknown)}. Choose from {', '.join(CASES)}.")
    print(f"PyTorch {torch.__version__}, {platform.machine()}, {torch.get_num_threads()} threads, float32")
    for name in names:
        CASES[name]()


if __name__ == "__main__":
    main()
