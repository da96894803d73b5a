"""The attack interface."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torchgossip.attacks._view import View
from torchgossip.network import Network
from torchgossip.support import checks, declarations


class Outer(NamedTuple):
    """The direction `a_i = factors[i]·vector`, left unexpanded."""

    factors: Tensor
    vector: Tensor


class EdgeSum(NamedTuple):
    """The direction `a_i = Σ_j weights[ij]·(x_j − x_i)` over honest directed edges, left uncomputed."""

    weights: Tensor


class Feedback(NamedTuple):
    """What an attack knows when it sets a round's scale. In the first round, both tensors are 0.

    Attributes:
        round: how many rounds came before this one.
        state: `view.state`, after this round's `direction`.
        sent: `[n]`, how far each node's last message lay from its centre.
        passed: `[n]`, how much farther that message moved the node along its direction than the centre would have.
    """

    round: int
    state: dict[str, Any]
    sent: Tensor
    passed: Tensor


class Attack(ABC):
    """Each Byzantine neighbour of node `i` declares `c_i + ε_i·a_i`. A subclass gives the direction `a`.

    Args:
        scale: fixes ε. By default each `ε_i` is the strongest that the rule lets through.
        around: the centre `c_i`. `"self"` is `x_i`, `"mean"` the mean of `i` and its honest neighbours, and
            `"neighbour"` the one of them that lies farthest along `a_i`. Node by node, `"best"` takes whichever
            of the first two moves `i` farther along `a_i`, and `"any"` whichever of the three.
        relative: read `scale` as the length of `ε_i·a_i`, in units of the median distance from `i` to its honest
            neighbours. One value then means the same for every model and direction.
        shape: fits the direction to a rule's limits. `"length"`, the default, leaves it as it is. `"coordinate"` keeps
            only its signs, and gives each coordinate the honest nodes' spread. `"both"` stretches it, but no
            coordinate beyond twice that spread. `"any"` takes whichever moves the nodes farthest along it.

    Attributes:
        columnwise: each column of the direction depends on that column of `x` alone. The attack is then given
            blocks of columns, which is faster and saves traffic.
        steady: the strongest scale changes little between rounds of training, so its search may start from the
            last answer. Both lapse in a subclass that redefines `direction`.
        looks_ahead: the direction reads `view.unpushed_error`.
        needs_training: the direction reads `view.training`, so averaging refuses the attack at once.
        largest_scale: the most that the search may choose for ε.
    """

    scale: float | None = None
    around: str = "self"
    relative: bool = False
    _message_shape = "length"  # private, since an attack that was written before it may have a `shape` of its own
    columnwise: ClassVar[bool] = False
    steady: ClassVar[bool] = False
    looks_ahead: ClassVar[bool] = False
    needs_training: ClassVar[bool] = False
    largest_scale: float | None = None

    def __init__(
        self, scale: float | None = None, around: str = "self", relative: bool = False, shape: str | None = None
    ) -> None:
        self.scale = None if scale is None else checks.number("scale", scale)
        if checks.choice("around", around, ("self", "mean", "neighbour", "best", "any")) != type(self).around:
            self.around = around  # the defaults stay out of the repr
        if checks.flag("relative", relative):
            self.relative = relative
        if shape is not None:
            self._message_shape = checks.choice("shape", shape, ("length", "coordinate", "both", "any"))

    @abstractmethod
    def direction(self, view: View) -> Tensor | Outer | EdgeSum:
        """`[n, d]`, or `[d]` for one direction at all nodes. A zero direction sends `x_i`."""

    def scale_of_round(self, feedback: Feedback) -> float | Tensor | None:
        """Redefine it to set `scale` in each round: to a number, one for each node, or None for the strongest."""
        return fixed_epsilon(self)

    def is_silent_in(self, round: int) -> bool:
        """Whether nothing at all is sent. The nodes then go on assuming as many Byzantine neighbours."""
        return False

    def check(self, network: Network) -> None:  # noqa: B027
        """Refuse, or warn about, a network. Called when a `Gossip` is made, and when it gets another network."""

    def _epsilon(self) -> float | None:
        return self.scale

    def __repr__(self) -> str:
        settings = [f"{key}={value!r}" for key, value in vars(self).items() if key[0] != "_"]
        settings += [f"shape={self._message_shape!r}"] * (self._message_shape != "length")
        return f"{type(self).__name__}({', '.join(settings)})"


def fixed_epsilon(attack: Attack) -> float | None:
    """The ε that the attack's `scale` stands for, or None where it is left to the search."""
    return attack.scale if attack.relative else attack._epsilon()


def sets_its_scale(attack: Attack) -> bool:
    return getattr(attack.scale_of_round, "__func__", None) is not Attack.scale_of_round


def shape_of(attack: Attack) -> str:
    return attack._message_shape


def is_columnwise(attack: Attack) -> bool:
    """Whether the attack may be given blocks of columns."""
    return attack.columnwise and declarations.holds(attack, "columnwise", "direction")


def is_steady(attack: Attack) -> bool:
    """Whether the search may start from its last answer."""
    return attack.steady and declarations.holds(attack, "steady", "direction")
