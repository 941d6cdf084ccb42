"""Sets of knots, as rising positions among sorted candidates, that keep enough visits apart."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from panelcount.numerics.arrays import Floats, Ints

Knots = tuple[int, ...]


@dataclass(frozen=True)
class KnotSets:
    """The allowed sets of `size` knots.

    The first knot is at position `first` or later, the one after position i at ``following[i]`` or
    later, and the last before `beyond`.
    """

    size: int
    first: int
    following: Ints
    beyond: int

    @classmethod
    def spaced(
        cls, size: int, candidates: Floats, bounds: list[float], visits: Floats, fewest: int
    ) -> "KnotSets":
        """Require the `fewest` visits from each knot or bound to the next, both included."""
        places = np.concatenate([bounds[:1], candidates])
        reach = np.append(visits, np.inf)[
            np.minimum(np.searchsorted(visits, places) + fewest - 1, len(visits))
        ]
        following = np.maximum(np.searchsorted(candidates, reach), np.arange(len(places)))
        return cls(size, int(following[0]), following[1:], int(np.sum(reach[1:] <= bounds[1])))

    def _completions(self) -> Floats:
        """Count, for each knot and position, the ways to place the knots after it."""
        ways = np.zeros((self.size, len(self.following)))
        ways[-1, : self.beyond] = 1
        for knot in reversed(range(self.size - 1)):
            ways[knot] = np.append(np.cumsum(ways[knot + 1, ::-1])[::-1], 0)[self.following]
        return ways

    def count(self) -> float:
        """Count the sets without listing them."""
        return float(self._completions()[0, self.first :].sum())

    def allows(self, knots: Knots) -> bool:
        """Tell whether a set is one of these."""
        earliest = np.append(self.first, self.following[list(knots[:-1])])
        return bool((earliest <= knots).all()) and knots[-1] < self.beyond

    def _options(self, chosen: Knots, ways: Floats) -> Ints:
        earliest = self.following[chosen[-1]] if chosen else self.first
        return np.asarray(earliest + np.flatnonzero(ways[len(chosen), earliest:]))

    def every(self) -> list[Knots]:
        """List the sets."""
        ways, sets = self._completions(), list[Knots]([()])
        for _ in range(self.size):
            sets = [(*chosen, int(i)) for chosen in sets for i in self._options(chosen, ways)]
        return sets

    def near(self, positions: Ints) -> Knots:
        """Give an allowed set near some positions."""
        ways, chosen = self._completions(), Knots()
        for position in positions:
            options = self._options(chosen, ways)
            chosen = (*chosen, int(options[np.abs(options - position).argmin()]))
        return chosen

    def exchanges(self, knots: Knots, leaving: int) -> Iterator[Knots]:
        """Give the allowed sets in which one knot has moved to any free position."""
        kept = knots[:leaving] + knots[leaving + 1 :]
        moved = (tuple(sorted((*kept, i))) for i in range(len(self.following)) if i not in knots)
        return filter(self.allows, moved)
