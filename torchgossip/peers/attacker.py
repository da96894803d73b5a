"""A Byzantine node, for trials. It waits to see its neighbours' parameters, and then tells each something else."""

from pathlib import Path
from typing import Self

from torch import Tensor, nn

from torchgossip.peers._exchange import Exchange, Patience
from torchgossip.peers._parameters import signature_of
from torchgossip.peers.identity.roster import Roster, key_path


class Attacker:
    """`rows` gives each honest node's row of X. Its patience is half theirs, so that it is not late itself."""

    def __init__(
        self, model: nn.Module, path: Path, name: str, rows: dict[str, int], deadline: float, grace: float | None
    ) -> None:
        roster, theirs = Roster.read(path), Patience.of(deadline, grace, 1)
        key, patience = roster.key(name, key_path(path, name)), Patience(theirs.deadline, theirs.grace / 2, 1)
        self._rows = {site.name: rows[site.name] for site in roster.neighbours(name)}
        self._exchange = Exchange(roster, name, key, signature_of(model), patience)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._exchange.close(linger=error is None)

    def hear(self, x: Tensor, round: int) -> int:
        """Write what arrives into its rows of `x`. Returns the round, which is later if the others are ahead."""
        round, answers = self._exchange.overhear(round)
        for (name, answer), vector in zip(answers.items(), self._exchange.vectors[1:], strict=True):
            if answer.status == "answered":
                x[self._rows[name]] = vector
        return round

    def send(self, messages: Tensor, round: int) -> None:
        messages = messages.to(self._exchange.vectors)
        self._exchange.serve(round, {name: messages[row] for name, row in self._rows.items()})
