"""Nonparametric estimates of the mean function from panel counts, under weights for subjects.

Both are non-decreasing curves M at the m distinct times. With w a row's subject's weight,

    isotonic:    minimise sum(w * (running total - M(stop))**2)
    likelihood:  maximise sum(w * (count * log(M(stop) - M(start)) - (M(stop) - M(start))))

over the rows. Weights are (n,), and `start`, `stop` and `counts` are (rows,).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression
from scipy.sparse.linalg import cg

from panelcount.numerics.arrays import Flags, Floats, Ints
from panelcount.numerics.follow_up import covering
from panelcount.numerics.segments import Segments
from panelcount.numerics.solver import halvings, line_search
from panelcount.serialization import Saved

_MAXITER = 500
_TOLERANCE = 1e-7
_HALVINGS = 30
_DENSE = 150


@dataclass(frozen=True)
class Polyline(Saved, tag="polyline"):
    """A curve that is straight between its corners, and level beyond them."""

    times: Floats
    values: Floats
    converged: bool = True

    @classmethod
    def through(cls, times: Floats, values: Floats, converged: bool = True) -> "Polyline":
        """Join points, leaving out those inside a level stretch, which are most of a large fit."""
        rises = np.diff(values) != 0
        corner = np.append(True, rises) | np.append(rises, True)
        return cls(times[corner], values[corner], converged)

    def __call__(self, times: Floats) -> Floats:
        """Give the curve's values."""
        return np.interp(times, self.times, self.values)


@dataclass(frozen=True)
class PanelCounts:
    """Rows in order of subject and time. `start` and `stop` are positions in `times`."""

    subjects: Segments
    times: Floats
    start: Ints
    stop: Ints
    counts: Floats

    @cached_property
    def _totals(self) -> Floats:
        return self.subjects.cumsum(self.counts)

    def isotonic(self, weights: Floats) -> Polyline:
        """Give Sun and Kalbfleisch's (1995) estimate, for unbroken follow-up from a shared start.

        It is the non-decreasing curve nearest to the running totals.
        """
        weight, size = weights[self.subjects.owner], len(self.times)
        visits = np.bincount(self.stop, weight, size)
        seen = np.flatnonzero(visits)
        means = np.bincount(self.stop, weight * self._totals, size)[seen] / visits[seen]
        values = isotonic_regression(means, weights=visits[seen]).x
        return Polyline.through(self.times[np.append(self.start[0], seen)], np.append(0.0, values))

    def likelihood(self, weights: Floats) -> Polyline:
        """Give Wellner and Zhang's (2000) estimate, which maximises the Poisson likelihood."""
        weight = weights[self.subjects.owner]
        counts, cells = weight * self.counts, len(self.times) - 1
        if not (used := counts > 0).any():
            return Polyline.through(self.times, np.zeros(cells + 1))
        ends, place = np.unique([self.start[used], self.stop[used]], return_inverse=True)
        first, beyond = place.reshape(2, -1)
        # Between neighbouring ends of intervals that hold events, growth explains the same events
        # wherever it lies. So it goes where the fewest are observed, evenly among equals.
        inside = slice(ends[0], ends[-1])
        observed = covering(self.start, self.stop, weight, cells)[inside]
        runs = Segments(np.repeat(np.arange(len(ends) - 1), np.diff(ends)))
        cost = np.minimum.reduceat(observed, runs.first)
        room = np.diff(self.times)[inside] * (observed <= cost[runs.owner] + 1e-9 * weight.max())
        growth, converged = _Poisson(first, beyond, counts[used], cost).maximize(runs.sum(room))
        steps = np.zeros(cells + 1)
        steps[1:][inside] = room * (growth / runs.sum(room))[runs.owner]
        return Polyline.through(self.times, np.cumsum(steps), converged)


@dataclass(frozen=True)
class _Poisson:
    """The log likelihood ``counts @ log(means) - cost @ growth`` of non-negative steps.

    An interval's mean is the sum of ``growth[first:beyond]``.
    """

    first: Ints
    beyond: Ints
    counts: Floats
    cost: Floats

    def _means(self, growth: Floats) -> Floats:
        curve = np.append(0.0, np.cumsum(growth))
        return curve[self.beyond] - curve[self.first]

    def _value(self, growth: Floats) -> float:
        means = self._means(growth)
        if means.min() <= 0:
            return -np.inf
        return float(self.counts @ np.log(means) - self.cost @ growth)

    def _ratio(self, growth: Floats) -> Floats:
        """Give each step's gain over its cost: at the maximum 1, or less where the step is 0."""
        gain = covering(self.first, self.beyond, self.counts / self._means(growth), len(growth))
        return np.divide(gain, self.cost, out=np.zeros(len(gain)), where=self._covered)

    @cached_property
    def _covered(self) -> Flags:
        return covering(self.first, self.beyond, np.ones(len(self.first)), len(self.cost)) > 0

    def maximize(self, growth: Floats) -> tuple[Floats, bool]:
        """Alternate three kinds of step, and tell whether the maximum was reached.

        A convex minorant step finds where the curve is level, a Newton step moves the levels
        together, and a self-consistency step leaves the expected total equal to the observed. The
        log of the largest ratio, times that total, then bounds what is left to gain.
        """
        for _ in range(_MAXITER):
            growth = growth * self._ratio(growth)
            if self._ratio(growth).max() < 1 + _TOLERANCE:
                return growth, True
            growth = self._improve(growth, np.flatnonzero(self._covered), newton=False)
            growth = self._improve(growth, np.flatnonzero(growth), newton=True)
        return growth, False

    def _improve(self, growth: Floats, moving: Ints, newton: bool) -> Floats:
        """Move the curve's levels after the `moving` steps, and keep them in order."""
        # Only the line search is the solver's. With its dense steps in place of these sparse ones,
        # 60 subjects at 300 distinct times took 70 times as long.
        size, means = len(moving) + 1, self._means(growth)
        level = np.append(0, np.cumsum(np.bincount(moving, minlength=len(growth))))
        low, high = level[self.first], level[self.beyond]
        slope, bend = self.counts / means, self.counts / means**2
        gain = np.bincount(high, slope, size) - np.bincount(low, slope, size)
        gradient = np.diff(self.cost[moving], append=0.0) + gain[1:]
        diagonal = (np.bincount(high, bend, size) + np.bincount(low, bend, size))[1:]
        diagonal = np.maximum(diagonal, 1e-9 * bend.min())
        step = _newton(low, high, bend, diagonal, gradient) if newton else gradient / diagonal
        value = self._value(growth)

        def in_order(curve: Floats) -> Floats:
            levels = np.maximum(isotonic_regression(curve, weights=diagonal).x, 0)
            return np.bincount(moving, np.diff(levels, prepend=0.0), len(growth)).astype(float)

        trials = map(in_order, halvings(np.cumsum(growth[moving]), step, _HALVINGS))
        found = line_search(self._value, trials, value - 1e-14 * abs(value))
        return found[0] if found else growth


def _newton(low: Ints, high: Ints, bend: Floats, diagonal: Floats, gradient: Floats) -> Floats:
    """Solve with the information of the levels, which has one pair of entries for each interval."""
    size, diagonal = len(diagonal) + 1, diagonal * (1 + 1e-9)
    if size <= _DENSE:
        links = np.bincount(low * size + high, bend, size * size).reshape(size, size)[1:, 1:]
        return np.linalg.solve(np.diag(diagonal) - links - links.T, gradient)
    links = sparse.csr_array((bend, (low, high)), shape=(size, size))[1:, 1:]
    scale = sparse.diags_array(1 / diagonal)
    matrix = sparse.diags_array(diagonal) - links - links.T
    return np.asarray(cg(matrix, gradient, rtol=1e-4, maxiter=300, M=scale)[0])
