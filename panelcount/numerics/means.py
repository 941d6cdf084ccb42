"""Expected counts of intervals, with their first and second derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from panelcount.numerics.arrays import Floats, weighted_product
from panelcount.numerics.segments import Segments


@dataclass(frozen=True)
class Expansion:
    """Expected counts and their derivatives at one parameter vector.

    `values` is (rows,) and `jacobian` (rows, p).
    Each row has a matrix of second derivatives, which is never formed: `curvature(c)` is their sum
    with the factor ``c[row]``, and `along(v)` gives each of them times the vector ``v``.
    """

    values: Floats
    jacobian: Floats
    curvature: Callable[[Floats], Floats]
    along: Callable[[Floats], Floats]


class Mean(Protocol):
    """A way to find the expected count of every row."""

    def values(self, params: Floats) -> Floats:
        """Give the expected counts."""

    def expand(self, params: Floats) -> Expansion:
        """Give the expected counts with their derivatives."""


@dataclass(frozen=True)
class LogLinear:
    """Means of the form ``exposure * exp(matrix @ params + offset)``."""

    matrix: Floats
    offset: Floats
    exposure: Floats

    def values(self, params: Floats) -> Floats:
        """Give the expected counts."""
        return self.exposure * np.exp(self.matrix @ params + self.offset)

    def expand(self, params: Floats) -> Expansion:
        """Give the expected counts with their derivatives."""
        values = self.values(params)
        jacobian = values[:, None] * self.matrix
        return Expansion(
            values,
            jacobian,
            lambda factors: weighted_product(self.matrix, factors, jacobian),
            lambda direction: (self.matrix @ direction)[:, None] * jacobian,
        )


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
        increments = -at_stop * np.expm1(-rise)
        return increments, at_stop - increments

    def values(self, params: Floats) -> Floats:
        """Give the expected counts."""
        return self._at_both_ends(params)[0]

    def expand(self, params: Floats) -> Expansion:
        """Give the expected counts with their derivatives."""
        values, at_start = self._at_both_ends(params)
        from_start = at_start[:, None] * self.rise
        jacobian = values[:, None] * self.level
        jacobian += from_start

        def curvature(factors: Floats) -> Floats:
            bends = weighted_product(from_start, factors, self.level - self.rise)
            return weighted_product(self.level, factors, jacobian) + bends

        def along(direction: Floats) -> Floats:
            own = (jacobian @ direction)[:, None] * self.level
            return own + (self.level @ direction - self.rise @ direction)[:, None] * from_start

        return Expansion(values, jacobian, curvature, along)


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
        inner, cumsum = self.increments.expand(params), self.subjects.cumsum
        return Expansion(
            cumsum(inner.values),
            cumsum(inner.jacobian),
            lambda factors: inner.curvature(cumsum(factors, reverse=True)),
            lambda direction: cumsum(inner.along(direction)),
        )
