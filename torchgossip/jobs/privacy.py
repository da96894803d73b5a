"""A run's privacy, from its settings: each node's budget, and what must not have read the rows before."""

import warnings
from typing import Any

import numpy as np
import torch

from torchgossip.data import history, inspection
from torchgossip.data.encoders import ArrayEncoder, ImageEncoder
from torchgossip.jobs.data import Data, takes_an_encoder
from torchgossip.jobs.start import Start
from torchgossip.runs import configs
from torchgossip.runs.configs import Config
from torchgossip.support import checks
from torchgossip.training.privacy import Privacy, refuse_a_loss
from torchgossip.training.steps.local import LocalTraining

_OWN_ENCODING = (
    "Every site sees the encoding, and this one was fitted on private rows, which no account of privacy covers. Make "
    "it with `torchgossip encoding` from public or made-up rows, and give it as encoder=FILE."
)
_FEWEST_ROWS = 20  # from which equal means are no coincidence


def budgets(config: Config, nodes: int) -> list[Privacy | None] | None:
    settings = config.get("privacy")
    if not settings:
        return None
    rounds = checks.count("privacy.rounds", settings["rounds"] or config["rounds"], 1)
    if config["rounds"] > rounds:
        raise ValueError(
            f"The noise was set for {rounds:,} rounds, which spend the budget, and rounds is {config['rounds']:,}. "
            "To train on, start a new run with init= and a higher privacy.epsilon, which counts both runs. To leave "
            "room for more rounds, set privacy.rounds from the start."
        )
    if "torchgossip.rules.UBAR" in configs.flatten(config["rule"]).values():
        refuse_a_loss()
    each = settings["epsilon"] if isinstance(settings["epsilon"], list) else [settings["epsilon"]] * nodes
    if len(each) != nodes:
        raise ValueError(
            f"privacy.epsilon has {len(each)} entries for {nodes} nodes. Give one number, or one for each."
        )
    steps = rounds * checks.count("local_steps", config["local_steps"], 1)
    given = {key: settings[key] for key in ("delta", "clip") if settings[key] is not None}
    return [None if epsilon is None else Privacy(epsilon, steps, **given) for epsilon in each]


def spent_before(start: Start) -> list[dict[str, Any]]:
    return [own for own in start.earlier.accounts if own] if start.earlier else []


def check(config: Config, start: Start, data: Data, is_secret: bool) -> None:
    """Refuse what has read the rows beside any account."""
    is_fitted = takes_an_encoder(config["data"]) and data.encoder is not None and _has_statistics(data.encoder)
    if is_fitted and (start.encoder is None or _was_fitted_on(data)):
        raise ValueError(_OWN_ENCODING)
    earlier = start.earlier
    accounts = earlier.accounts if earlier else []
    if earlier is None or (accounts and all(own and not (is_secret and own["is_seeded"]) for own in accounts)):
        return
    found = history.digests(data.train)
    if start.history is None or found is None:
        warnings.warn(
            f"{earlier.path} has no account of privacy. ε holds only if it was trained on none of these rows.",
            stacklevel=1,
        )
    elif count := int((history.parts_of(found, start.history) == history.TRAINED).sum()):
        raise ValueError(
            f"The model in {earlier.path} was trained on {count:,} of these rows without noise, or with noise that its "
            "seed gives away, so no ε would hold for them. Leave out init, or those rows."
        )


def _has_statistics(encoder: Any) -> bool:
    """The names of the classes count as public, as the sites must agree on them."""
    data = getattr(encoder, "data", encoder)
    if isinstance(data, ArrayEncoder):  # a pretrained model scales images by its own figures
        is_deep = isinstance(data, ImageEncoder) and data.levels is not None
        return is_deep or (data is encoder and data.standardise is not None)
    return bool(data.features or data.target.mean)


def _was_fitted_on(data: Data) -> bool:
    """Whether a feature has the mean 0 and the deviation 1 to the last digits, in the training rows or in all."""
    parts = [inspection.as_tensors(part) for part in (data.train, data.test)]
    if parts[0] is None or parts[1] is None or len(parts[0][1]) < _FEWEST_ROWS:
        return False
    train, test = (tensors[0][rows] for tensors, rows in filter(None, parts))
    for inputs in (train, torch.cat([train, test])):
        values = inputs.movedim(1 if inputs.ndim == 4 else -1, 0).flatten(1).numpy()
        mean, deviation = values.mean(1, dtype=np.float64), values.std(1, dtype=np.float64)
        if ((np.abs(mean) < 1e-6) & (np.abs(deviation - 1) < 1e-6)).any():
            return True
    return False


def facts(local: LocalTraining) -> dict[str, str]:
    """For the banner, of this rank's nodes."""
    accounts = [account for account in local.accounts if account]
    if not accounts:
        return {}

    def span(values: list[float]) -> str:
        return " to ".join(dict.fromkeys(f"{value:.3g}" for value in (min(values), max(values))))

    text = f"ε = {span([own.privacy.epsilon for own in accounts])} at δ = {span([own.delta for own in accounts])}"
    if len(accounts) < len(local.accounts):
        text += f" at {len(accounts)} of the nodes"
    text += f", for one row and not for a person with several; noise multiplier {span([own.noise for own in accounts])}"
    if any(own.earlier or own.steps for own in accounts):
        text += f"; {max(own.spent()['epsilon'] for own in accounts):.3g} is spent"
    if accounts[0].stream.is_seeded:
        text += ". A rehearsal: the noise follows from the seed"
    return {"Privacy": text}
