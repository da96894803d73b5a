"""The ledgers of all nodes, in the simulator."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from torchgossip.gossip.host import Host
from torchgossip.gossip.ledgers._base import Ledgers, blank_gram, mapped, require_memory
from torchgossip.gossip.ledgers._book import Book
from torchgossip.gossip.messages import Explicit, Messages
from torchgossip.gossip.mixers import Boxed
from torchgossip.network import Network
from torchgossip.rules import LedgerMean, rounds_per_update

_VECTORS_BY_NODE = 6


class SimulatedLedgers(Ledgers):
    """Each rank holds its own columns of them. Senders are named as in `Edges.sender`.

    In an ordinary round, a node hears all its honest neighbours, and its attackers all send one message. The offsets
    then follow from three `sums` by node: of its vectors, of those messages, and of its targets. Only other rounds
    add to an offset for each edge.
    """

    def __init__(self, rule: LedgerMean) -> None:
        super().__init__(rule)
        self._host: Host | None = None  # once the tensors are this rank's columns only
        self._setting: tuple[Network, Tensor] | None = None
        self._places: list[Tensor] = []  # of each book's senders, among the n nodes and then all directed edges

    def prepare(self, x: Tensor, host: Host, network: Network, assumed: Tensor) -> None:
        """Before a round, follow whatever has changed: the columns, the device or the network."""
        held = self.vectors.get("width")
        if held is None or (len(held), self._host.width if self._host else held.shape[1]) != (len(x), host.width):
            _require_memory(x, network)
            self._start(x)
            self._setting = None
        elif self._host is None or (held.dtype, held.device) != (x.dtype, x.device):
            columns = slice(None) if self._host else host.columns
            self._map(lambda tensor: tensor[..., columns].to(x).contiguous())
        self._host = Host(host.ranks, host.width)
        if self._setting is None or self._setting[0] is not network or self._setting[1] is not assumed:
            self._arrange(x, network, assumed)
            self._setting = network, assumed

    def follow(self, boxed: Boxed, messages: Messages) -> None:
        """Add the repayment to the round's means, and note what each sender has asked for."""
        seen, repayment = boxed.seen, self.vectors["repayment"]
        training = seen.host.training
        every = rounds_per_update(self.rule, 1 if training is None else training.local_steps)
        if self._last_round < 0:  # all nodes begin together, so none has been away
            self._last_round = seen.edges.round
        is_due = self._count(seen.edges.round, every)
        shares = self._shares_by_edge(boxed)
        recorded = [book.recorded(shares[places]) for book, places in zip(self.books, self._places, strict=True)]
        attackers = None if isinstance(messages, Explicit) else self._recorded_attackers(recorded)
        moves = shares[: len(seen.x), None] > 0
        paid = repayment if moves.all() else repayment * moves.to(repayment)
        if attackers is None:
            self._note_by_edge(boxed, messages, recorded, paid)
        else:
            self._note_by_node(boxed, messages, attackers, paid)
        if is_due:
            self._update(boxed, every)

    def _shares_by_edge(self, boxed: Boxed) -> Tensor:
        assert self._setting is not None
        n, edges = len(boxed.means), boxed.seen.edges
        found = torch.zeros(n + len(self._setting[0].receivers), dtype=torch.float64)
        for batch, shares in boxed.shares:
            found[torch.cat([batch.nodes[:, None], n + edges.index[batch.edges]], 1)] = shares
        return found

    def _recorded_attackers(self, recorded: list[Tensor]) -> Tensor | None:
        """`[n]`, whether a node records its attackers' message. None unless the round is an ordinary one."""
        n = len(self.vectors["width"])
        found = torch.ones(n, dtype=torch.bool)
        for book, mask in zip(self.books, recorded, strict=True):
            found[book.nodes] = mask[:, -1]
            if not mask.equal((torch.tensor(book.senders) < n) | mask[:, -1:]):
                return None
        return found

    def _note_by_node(self, boxed: Boxed, messages: Messages, attackers: Tensor, paid: Tensor) -> None:
        seen, means = boxed.seen, boxed.means
        if "sums" not in self.vectors:
            self.vectors["sums"] = paid.new_zeros(3, *paid.shape)
        own, sent, targets = self.vectors["sums"]
        own += seen.x
        if attackers.all():
            sent += boxed.sent(messages)
        else:
            sent += boxed.sent(messages).where(attackers[:, None].to(means.device), means)
        targets += means.add_(paid)

    def _note_by_edge(self, boxed: Boxed, messages: Messages, recorded: list[Tensor], paid: Tensor) -> None:
        """A sender that is not recorded counts as having asked for the boxed mean."""
        assert self._setting is not None
        seen, network = boxed.seen, self._setting[0]
        n = network.num_nodes
        for book, places, mask in zip(self.books, self._places, recorded, strict=True):
            senders = torch.tensor(book.senders)
            honest = int((senders[0] < n).sum())
            byzantine_edges = places[:, honest:] - n - 2 * network.num_edges
            for rows, columns in book.blocks():
                nodes = book.nodes[rows]
                vectors = seen.x[:, columns][senders[rows].clamp(max=n - 1)]
                if byzantine_edges.numel():
                    sent = messages.vectors(seen, nodes, byzantine_edges[rows].T, columns)
                    vectors.transpose(0, 1)[honest:] = sent
                offsets = vectors.sub_(boxed.means[nodes, None, columns])
                offsets[~mask[rows]] = 0
                book.waiting()[rows, :, columns] += offsets.sub_(paid[nodes, None, columns])
        boxed.means.add_(paid)

    def _update(self, boxed: Boxed, every: int) -> None:
        sums, grams = self.vectors.pop("sums", None), [*map(blank_gram, self.books)]
        boxes = None
        if sums is not None and all(book.pending is None for book in self.books):
            boxes = boxed.boxes_of(sums[0], sums[1])
        if sums is not None and boxes is not None:
            boxes -= sums[2]
        for book, gram in zip(self.books, grams, strict=True):
            for rows, columns in book.blocks():
                box = None if boxes is None else tuple(boxes[:, book.nodes[rows], columns])
                gram[rows] += self._enter(book, rows, columns, _offsets(sums, book, rows, columns), box)
        self._close(grams, lambda: boxed.means.to(self.vectors["width"]), every, boxed.seen.host.ranks)

    def _arrange(self, x: Tensor, network: Network, assumed: Tensor) -> None:
        """One book for each kind of neighbourhood that is large enough for the rule."""
        n = network.num_nodes
        senders: list[list[Any]] = [[node] for node in range(n)]
        places = [[node] for node in range(n)]
        honest = network.senders.tolist()
        for edge, node in enumerate(network.receivers.tolist()):
            is_honest = edge < len(honest)
            senders[node].append(honest[edge] if is_honest else max(n - 1, senders[node][-1]) + 1)
            places[node].append(n + edge)
        kinds: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for node, (count, b) in enumerate(zip(network.byzantine.tolist(), assumed.tolist(), strict=True)):
            if len(senders[node]) >= max(2, self.rule.min_vectors(b)):
                kinds[b, len(senders[node]), count].append(node)
        self._places = [torch.tensor([places[node] for node in nodes]) for nodes in kinds.values()]
        wanted = [(nodes, [senders[node] for node in nodes], kind[0]) for kind, nodes in kinds.items()]
        if wanted != [(book.nodes.tolist(), book.senders, book.byzantine) for book in self.books]:
            _require_memory(x, network)
            self._spell_out_sums()
            self._replace_books([Book.blank(*book, x) for book in wanted])

    def _spell_out_sums(self) -> None:
        """They hold for the old edges only."""
        sums = self.vectors.pop("sums", None)
        for book in () if sums is None else self.books:
            for rows, columns in book.blocks():
                book.waiting()[rows, :, columns] += _offsets(sums, book, rows, columns)

    def state_dict(self) -> dict[str, Any]:
        """With all columns. When sharded, every rank must ask."""
        state = super().state_dict()
        return state if self._host is None else mapped(state, self._host.join)


def _offsets(sums: Tensor | None, book: Book, rows: slice, columns: slice) -> Tensor:
    """`[rows, m, columns]`, what the sums hold for a block of the book."""
    if sums is None:
        return torch.zeros_like(book.owed[rows, :, columns])
    n, nodes, senders = sums.shape[1], book.nodes[rows], torch.tensor(book.senders[rows])
    places = senders.where(senders < n, n + nodes[:, None])
    vectors = sums.flatten(0, 1)[:, columns].index_select(0, places.flatten().to(sums.device))
    return vectors.unflatten(0, places.shape).sub_(sums[2][nodes, None, columns])


def _require_memory(x: Tensor, network: Network) -> None:
    require_memory(len(network.receivers) + (1 + _VECTORS_BY_NODE) * len(x), x[0].nbytes, x.device)
