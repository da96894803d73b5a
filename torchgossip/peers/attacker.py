"""A Byzantine node, for trials. It waits to see its neighbours' parameters, and then tells each something else."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from torch import Tensor, nn

from torchgossip.gossip.compression import Codec
from torchgossip.peers._exchange import Exchange, Setup
from torchgossip.peers._messages import Outbox
from torchgossip.peers._pacing import Waits
from torchgossip.peers._parameters import signature_of
from torchgossip.peers._wire import Stage
from torchgossip.peers.identity.roster import Roster, key_path
from torchgossip.peers.terms import Terms


class Attacker:
    """`rows` gives each honest node's row of X. Its grace is half theirs, so that it is not late itself.

    Its `terms` name nothing that could differ from theirs, and it sets its copy to anything by sending it whole.
    """

    def __init__(
        self,
        model: nn.Module,
        path: Path,
        name: str,
        rows: dict[str, int],
        bits: int | None,
        terms: Terms,
        **waits: Any,
    ) -> None:
        roster, codec = Roster.read(path), None if bits is None else Codec(bits)
        key, signature = roster.key(name, key_path(path, name)), signature_of(model, codec is not None)
        theirs = Waits.of(waits["deadline"], waits["grace"], None, 1, None)
        setup = Setup(roster, name, key, signature, replace(theirs, grace=theirs.grace / 2, quorum=0), codec)
        self._rows = {site.name: rows[site.name] for site in roster.neighbours(name)}
        self._exchange, self._outbox = Exchange(setup, terms, 0), Outbox(setup.codec)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._exchange.close(None if error else Stage.FINISHED)

    def hear(self, x: Tensor, round: int) -> int:
        """Write what arrives into its rows of `x`. Returns the round, which is later if the others are ahead."""
        self._exchange.open()
        answers = self._exchange.gather(None)
        for (name, answer), vector in zip(answers.items(), self._exchange.vectors[1:], strict=True):
            if answer.status == "answered":
                x[self._rows[name]] = vector
        return self._exchange.round

    def send(self, messages: Tensor | None, round: int) -> None:
        """Without messages, it stays silent in this round."""
        if messages is not None:
            messages = messages.to(self._exchange.vectors)
            self._exchange.offer({name: self._outbox.whole(messages[row]) for name, row in self._rows.items()})
        self._exchange.end()
