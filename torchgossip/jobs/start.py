"""What a run starts from: a shared encoding, and with `init` an earlier run."""

import warnings
from typing import Any

from torchgossip.data.history import History
from torchgossip.jobs import data
from torchgossip.peers.terms import digest_of_text
from torchgossip.runs import configs, earlier
from torchgossip.runs.configs import Config


class Start:
    """Each attribute is None where there is no such thing.

    Attributes:
        history: the part that each row had in the earlier run.
    """

    def __init__(self, config: Config) -> None:
        source, init = config.get("encoder"), config.get("init")
        self.encoder: Any = None if source is None else data.shared_encoder(str(source))
        self.earlier = None if init is None else earlier.opened(init)
        self.history: History | None = None
        if self.earlier is not None:
            self._carry_on(config, self.earlier)

    def _carry_on(self, config: Config, run: earlier.Earlier) -> None:
        own = None if run.encoder is None else data.encoder_of(run.encoder)
        if own is not None and data.takes_an_encoder(config["data"]):
            if self.encoder is not None and self.encoder.signature() != own.signature():
                raise ValueError(f"The model in {run.path} was trained with another encoding. Leave encoder out.")
            self.encoder = own
        self.history = run.history or (None if run.is_export else data.history_of(run.config, own, run.fingerprints))
        if self.history is None:
            cause = "is an export, which holds nothing of its rows" if run.is_export else "has no record of its rows"
            remedy = "Give only new rows, or give its run as init" if run.is_export else "Give only new rows"
            warnings.warn(
                f"{run.path} {cause}. If it was trained on rows that are tested here, the scores flatter. {remedy}.",
                stacklevel=1,
            )
        before, now = (str(each["loss"]["_target_"]) for each in (run.config, config))
        if before not in ("None", now) and "torchgossip.losses.logit_adjusted" in (before, now):
            name = configs.class_name(before)
            warnings.warn(f"{run.path} was trained with loss={name}, so its outputs must shift first.", stacklevel=1)

    @property
    def fingerprints(self) -> dict[str, str]:
        found = {"encoder": digest_of_text(self.encoder.signature()) if self.encoder else "its own"}
        return found | ({"init": self.earlier.digest} if self.earlier else {})
