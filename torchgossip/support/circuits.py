"""Order statistics of overlapping sets of rows, as one list of element-wise operations.

Sorting by merging is a fixed circuit of minima and maxima. Neighbourhoods that share rows share its parts, and
whatever no result needs is left out.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

Wire = int
Step = tuple[Any, int, int, int]  # a NumPy function, the registers that it reads, and the one that it writes


class Circuit:
    """Wires 0 to `inputs − 1` are given. Asking twice for the same operation gives the same wire."""

    def __init__(self, inputs: int) -> None:
        self._inputs = inputs
        self._wires: dict[tuple[Any, Wire, Wire], Wire] = {}
        self._sorted: dict[tuple[Wire, ...], list[Wire]] = {}

    def apply(self, function: Any, a: Wire, b: Wire) -> Wire:
        key = (function, a, b) if function is np.subtract else (function, min(a, b), max(a, b))
        return self._wires.setdefault(key, self._inputs + len(self._wires))

    def clamp(self, value: Wire, low: Wire | None, high: Wire | None) -> Wire:
        value = value if low is None else self.apply(np.maximum, value, low)
        return value if high is None else self.apply(np.minimum, value, high)

    def total(self, rows: Sequence[Wire], span: range) -> Wire:
        if len(rows) == 1:
            return rows[0]
        return self.apply(np.add, *(self.total(*half) for half in _halves(rows, span)))

    def sorted_halves(self, rows: Sequence[Wire], span: range) -> tuple[list[Wire], list[Wire]]:
        """Two sorted lists that hold the rows between them."""
        if len(rows) == 1:
            return list(rows), []
        first, second = (self._sort(*half) for half in _halves(rows, span))
        return first, second

    def kth(self, first: list[Wire], second: list[Wire], k: int) -> Wire | None:
        """The k-th smallest, from 0, of two sorted lists. None beyond their ends."""
        if not 0 <= k < len(first) + len(second):
            return None
        # Of all ways to take k + 1 values from the fronts, the one whose largest is least.
        takes = range(max(0, k + 1 - len(second)), min(len(first), k + 1) + 1)
        largest = [self.fold(np.maximum, first[:i][-1:] + second[: k + 1 - i][-1:]) for i in takes]
        return self.fold(np.minimum, largest)

    def kth_with(self, first: list[Wire], second: list[Wire], k: int, z: Wire, copies: int) -> Wire:
        """The same among the lists and copies of `z`: it is `z`, clamped between two of the lists' values."""
        low, high = self.kth(first, second, k - copies), self.kth(first, second, k)
        return high if high is not None and low == high else self.clamp(z, low, high)

    def box(self, rows: Sequence[Wire], span: range, cut: int, z: Wire = 0, copies: int = 0) -> list[Wire]:
        """The least and the largest of the rows and the copies of `z`, once `cut` values are gone from each end."""
        halves = self.sorted_halves(rows, span)
        return [self.kth_with(*halves, k, z, copies) for k in (cut, len(rows) + copies - 1 - cut)]

    def smallest(self, first: list[Wire], second: list[Wire], count: int, function: Any = np.minimum) -> list[Wire]:
        """That many of two sorted lists, in no order."""
        return [self.fold(function, first[i : i + 1] + second[count - 1 - i : count - i]) for i in range(count)]

    def fold(self, function: Any, wires: Sequence[Wire]) -> Wire:
        return reduce(lambda a, b: self.apply(function, a, b), wires)

    def _sort(self, rows: Sequence[Wire], span: range) -> list[Wire]:
        if (key := tuple(rows)) not in self._sorted:
            self._sorted[key] = self._merge(*self.sorted_halves(rows, span))
        return self._sorted[key]

    def _merge(self, first: list[Wire], second: list[Wire]) -> list[Wire]:
        """Batcher's odd-even merge, for any two lengths."""
        if not first or not second:
            return first + second
        if len(first) == len(second) == 1:
            return [self.apply(function, first[0], second[0]) for function in (np.minimum, np.maximum)]
        even, odd = self._merge(first[::2], second[::2]), self._merge(first[1::2], second[1::2])
        pairs = [wire for a, b in zip(odd, even[1:], strict=False) for wire in self._merge([a], [b])]
        return [even[0], *pairs, *odd[len(even) - 1 :], *even[len(odd) + 1 :]]

    def program(self, results: Sequence[Wire], keeps_inputs: bool = False) -> tuple[list[Step], list[int], int]:
        """The steps that give the results, the registers that hold those, and how many registers there are."""
        gates = {wire: key for key, wire in self._wires.items()}
        last_reader = dict.fromkeys([*results, *range(self._inputs if keeps_inputs else 0)], -1)
        for wire in sorted(gates, reverse=True):
            if wire in last_reader:
                for operand in gates[wire][1:]:
                    last_reader.setdefault(operand, wire)
        register, count = {wire: wire for wire in range(self._inputs)}, self._inputs
        free: list[int] = []
        steps = []
        for wire in sorted(gates.keys() & last_reader.keys()):
            function, a, b = gates[wire]
            free += [register[w] for w in {a, b} if last_reader[w] == wire]
            register[wire], count = (free.pop(), count) if free else (count, count + 1)
            steps.append((function, register[a], register[b], register[wire]))
        return steps, [register[wire] for wire in results], count


def _halves(rows: Sequence[Wire], span: range) -> list[tuple[list[Wire], range]]:
    """Cut at the middle of the span, not of the rows, so that different sets fall into the same parts."""
    spans = span[: len(span) // 2], span[len(span) // 2 :]
    halves = [([row for row in rows if row in part], part) for part in spans]
    return halves if all(part for part, _ in halves) else _halves(*max(halves, key=lambda half: len(half[0])))
