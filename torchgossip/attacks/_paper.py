"""The paper's four attacks, and the worst case for its theorem."""

from torch import Tensor

from torchgossip.attacks._base import Attack, EdgeSum, Outer
from torchgossip.attacks._view import View


class ALIE(Attack):
    """A Little Is Enough: `a_i` is the coordinate-wise standard deviation of the honest parameters."""

    columnwise = True
    steady = True

    def direction(self, view: View) -> Tensor:
        return view.std


class FOE(Attack):
    """Fall of Empires: `a_i` is `sign` times the honest mean. The paper has +1; −1 pulls models to zero."""

    columnwise = True
    steady = True

    def __init__(
        self,
        scale: float | None = None,
        sign: int = 1,
        around: str = "self",
        relative: bool = False,
        shape: str | None = None,
    ) -> None:
        super().__init__(scale, around, relative, shape)
        if sign not in (1, -1):
            raise ValueError(f"sign must be 1 or -1, but is {sign!r}. Use scale for the size.")
        self.sign = sign

    def direction(self, view: View) -> Tensor:
        return self.sign * view.mean


class Dissensus(Attack):
    """`a_i = (LX)_i`, which undoes the pull of the honest neighbours."""

    columnwise = True
    steady = True

    def direction(self, view: View) -> EdgeSum:
        return EdgeSum(-view.network.edge_weights.repeat(2))


class Spectral(Attack):
    """Spectral Heterogeneity: `a_i = e_i·Σ_k e_k x_k` for the Fiedler vector `e`, which splits the graph."""

    columnwise = True
    steady = True

    def direction(self, view: View) -> Outer:
        fiedler = view.network.fiedler_vector
        return Outer(fiedler, fiedler.to(view.x) @ view._shifted)  # Σ e_k = 0, so the shift drops out


class Greedy(Attack):
    """`a_i` points from the mean to be computed to where `i` lands after the honest part of the round.

    At a given clipping threshold, no attack does more harm in one round.
    """

    columnwise = True
    steady = True
    looks_ahead = True

    def direction(self, view: View) -> Tensor:
        return view.unpushed_error
