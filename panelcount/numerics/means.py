"""Expected counts of intervals, with their first and second derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from panelcount.numerics.arrays import Floats
from panelcount.numerics.segments import Segments


@dataclass(frozen=True)
class Expansion:
    """Expected counts and their derivatives at one parameter vector.

    `curvature(c)` is the sum over rows of ``c[row]`` times that row's matrix of second
    derivatives, so the matrices themselves are never formed.
    """

    values: Floats
    jacobian: Floats
    curvature: Callable[[Floats], Floats]


class Mean(Protocol):
    """A way to find the expected count of every row."""

    def values(self, params: Floats) -> Floats:
        """Give the expected counts."""

    def expand(self, params: Floats) -> Expansion:
        """Give the expected counts with their derivatives."""


@dataclass(frozen=True)
class Increments:
    """Differences of a cumulative mean whose logarithm is linear in the parameters.

    The log cumulative mean is ``level @ params + offset`` at the end of a row, and lower by
    ``rise @ params + rise_offset`` at its start. An infinite `rise_offset` marks a row that starts
    where the mean is zero. Holding the rise itself keeps short and flat intervals exact.
    """

    level: Floats
    offset: Floats
    rise: Floats
    rise_offset: Floats

    def _at_both_ends(self, params: Floats) -> tuple[Floats, Floats]:
        """Give each row's increment, and the cumulative mean at its start."""
        at_stop = np.exp(self.level @ params + self.offset)
        rise = self.rise @ params + self.rise_offset
        return -at_stop * np.expm1(-rise), at_stop * np.exp(-rise)

    def values(self, params: Floats) -> Floats:
        """Give the expected counts."""
        return self._at_both_ends(params)[0]

    def expand(self, params: Floats) -> Expansion:
        """Give the expected counts with their derivatives."""
        values, at_start = self._at_both_ends(params)
        from_start = at_start[:, None] * self.rise
        jacobian = values[:, None] * self.level + from_start

        def curvature(factors: Floats) -> Floats:
            weighted = factors[:, None] * from_start
            own = self.level.T @ (factors[:, None] * jacobian)
            return own + weighted.T @ self.level - weighted.T @ self.rise

        return Expansion(values, jacobian, curvature)


@dataclass(frozen=True)
class RunningTotals:
    """The running total of another mean over each subject's rows."""

    increments: Mean
    subjects: Segments

    def values(self, params: Floats) -> Floats:
        """Give the expected running totals."""
        return self.subjects.cumsum(self.increments.values(params))

    def expand(self, params: Floats) -> Expansion:
        """Give the expected running totals with their derivatives."""
        inner = self.increments.expand(params)
        return Expansion(
            self.subjects.cumsum(inner.values),
            self.subjects.cumsum(inner.jacobian),
            lambda factors: inner.curvature(self.subjects.cumsum(factors, reverse=True)),
        )
