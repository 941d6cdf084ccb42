"""Adaptive quadrature over many intervals at once.

Rows whose integrand has the same shape in time share a *pattern*. Each pattern's range is cut into
cells, which `Cells.subdivided` halves until none is rough. Two tests of roughness use it:

- `Cells.refined`, for a rate that is being fitted, interpolates the rate at Gauss nodes. Any
  interval's integral is then a fixed linear function of the rate at the nodes, a `Rule`, however
  many distinct times the data have.
- `tiling.tile`, for a known function of any sign, compares Gauss's rule with Lobatto's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from panelcount.limits import check_limit
from panelcount.numerics.arrays import Flags, Floats, Ints

ORDER = 10
_NODES, _WEIGHTS = legendre.leggauss(ORDER)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, ORDER - 1))
_INTEGRATED = legendre.legint(_TO_LEGENDRE, lbnd=-1)
# Interpolation is worst at the edges of a cell, which is also where a jump can hide from the nodes.
_EDGE = 1 - 1e-9
_TOLERANCE = 1e-7
_NEGLIGIBLE = 1e-9  # below this share of a pattern's largest cell, the tolerance is absolute
_MOST_PROBES = 2_000_000  # in one round of a close search
_NARROWEST = 1e-10  # relative to the time; a cell around a jump is halved until it is this narrow
# Cells in log time, which take a rate that is infinite at 0 down to 1e-111 of the first cell.
_LADDER = np.exp(-np.append(2.0 ** np.arange(8, -1, -1), 0)) / 2

# Gives the log rate of some patterns, each at its own time.
LogRate = Callable[[Ints, Floats], Floats]


@dataclass(frozen=True)
class Cells:
    """Cells sorted by pattern and time. A `logged` one is interpolated in the logarithm of time."""

    pattern: Ints
    low: Floats
    high: Floats
    logged: Flags

    @classmethod
    def covering(cls, pattern: Ints, start: Floats, stop: Floats, breaks: Floats) -> "Cells":
        """Cut the range of each pattern's intervals at the sorted `breaks`."""
        first, last = np.full(pattern.max() + 1, np.inf), np.zeros(pattern.max() + 1)
        np.minimum.at(first, pattern, start)
        np.maximum.at(last, pattern, stop)
        skipped = np.searchsorted(breaks, first, side="right")
        sizes = np.maximum(np.searchsorted(breaks, last) - skipped + 1, 1)
        _check_size(sizes.sum())
        owner, place = ranges(skipped, sizes)
        edges = np.concatenate([[-np.inf], breaks, [np.inf]])
        low = np.maximum(edges[place], first[owner])
        high = np.minimum(edges[place + 1], last[owner])
        return cls(owner, low, high, np.zeros(len(owner), dtype=bool))

    def __len__(self) -> int:
        return len(self.low)

    def take(self, rows: np.ndarray) -> "Cells":
        """Select cells."""
        return Cells(self.pattern[rows], self.low[rows], self.high[rows], self.logged[rows])

    def _scaled(self, times: Floats, cell: Ints | slice = slice(None)) -> Floats:
        return np.log(times, out=np.array(times, dtype=float), where=self.logged[cell])

    @cached_property
    def _half_width(self) -> Floats:
        return (self._scaled(self.high) - self._scaled(self.low)) / 2

    def points(self, places: Floats = _NODES) -> tuple[Floats, Floats]:
        """Give the times at some places from -1 to 1 in each cell, and dt / dplace there."""
        half, logged = self._half_width[:, None], self.logged[:, None]
        times = self._scaled(self.low)[:, None] + half * (places + 1)
        times = np.exp(times, out=times, where=logged)
        return times, half * np.where(logged, times, 1.0)

    def refined(self, log_rate: LogRate, spacing: float = np.inf) -> "Cells":
        """Halve cells until the rate is interpolated well in all; the same object if it is.

        Each cell is probed at its middle and edges. A short spell can lie between these and the
        nodes, and is found by probes that are at most `spacing` apart, as far as their number allows.
        """
        scale = np.full(self.pattern[-1] + 1, -np.inf)

        def is_rough(todo: Cells, n_done: int) -> Flags:
            _check_size(len(todo) + n_done)
            count = min(np.max(todo.high - todo.low) / spacing, _MOST_PROBES / len(todo))
            probes = np.linspace(-_EDGE, _EDGE, 3 + int(count))
            at_probes = legendre.legvander(probes, ORDER - 1) @ _TO_LEGENDRE
            times, stretch = todo.points(np.append(_NODES, probes))
            logs = log_rate(np.repeat(todo.pattern, times.shape[1]), times.ravel())
            logs = logs.reshape(times.shape) + np.log(np.maximum(stretch, 1e-300))
            if todo is self:
                np.maximum.at(scale, self.pattern, logs.max(axis=1))
            values = np.exp(np.minimum(logs - scale[todo.pattern, None], 500))
            error = np.abs(values[:, :ORDER] @ at_probes.T - values[:, ORDER:]).max(axis=1)
            rough = error > _TOLERANCE * np.maximum(values.min(axis=1), _NEGLIGIBLE)
            return np.asarray(rough & (todo.high - todo.low > _NARROWEST * todo.high))

        return self.subdivided(is_rough, ladder=True)

    def subdivided(self, is_rough: Callable[["Cells", int], Flags], ladder: bool) -> "Cells":
        """Halve the cells that ``is_rough(cells, number settled)`` marks, until it marks none.

        With `ladder`, a half that touches time 0 becomes a ladder of logged cells.
        """
        done: list[Cells] = []
        todo = self
        while (rough := is_rough(todo, sum(map(len, done)))).any():
            done.append(todo.take(~rough))
            todo = todo.take(rough)._halved(ladder)
        if not done:
            return self
        cells = _joined([*done, todo])
        return cells.take(np.lexsort((cells.low, cells.pattern)))

    def _halved(self, ladder: bool) -> "Cells":
        middle, steep = self.points(np.zeros(1))[0][:, 0], (self.low == 0) & ladder
        left, right = replace(self, high=middle), replace(self, low=middle)
        at_zero = self.take(steep)
        rungs = at_zero.high[:, None] * _LADDER
        pattern = np.repeat(at_zero.pattern, len(_LADDER) - 1)
        logged = Cells(pattern, rungs[:, :-1].ravel(), rungs[:, 1:].ravel(), pattern >= 0)
        return _joined([left.take(~steep), right, logged])

    def rule(self, pattern: Ints, start: Floats, stop: Floats) -> "Rule":
        """Give the weights that integrate over each interval."""
        # An interval mostly starts where the one before it stops, and then shares that point.
        fresh = (start != np.roll(stop, 1)) | (pattern != np.roll(pattern, 1))
        size, times = len(stop), np.append(stop, start[fresh])
        owner = np.append(pattern, pattern[fresh])
        opening = np.where(fresh, size + np.cumsum(fresh) - 1, np.roll(np.arange(size), 1))
        # Complex numbers sort by one part, then the other.
        cell = np.searchsorted(self.pattern + 1j * self.low, owner + 1j * times, side="right") - 1
        cell = np.maximum(cell, np.searchsorted(self.pattern, owner))

        first, crossed = cell[opening], cell[:size] - cell[opening]
        check_limit(
            "quadrature nodes", crossed.sum() / 10, "The rate", "Simplify its terms in time."
        )
        ends = np.cumsum(crossed + 2)
        columns, signs = ranges(first, crossed + 2)[1], np.ones(ends[-1], dtype=np.float32)
        columns[ends - 2], columns[ends - 1] = len(self) + np.arange(size), len(self) + opening
        signs[ends - 1] = -1
        signs[(ends - 2)[start == stop]] = signs[(ends - 1)[start == stop]] = 0
        # The limits allow 32-bit indices.
        entries = signs, columns.astype(np.int32), np.append(0, ends).astype(np.int32)
        combine = sparse.csr_array(entries, (size, len(self) + len(times)))
        places = cell.astype(np.int32), np.arange(len(times) + 1, dtype=np.int32)
        partial = sparse.bsr_array(
            (self._from_low(cell, times)[:, None], *places), (len(times), ORDER * len(self))
        )
        return Rule(partial, combine, self.points()[1].ravel())

    def _from_low(self, cell: Ints, times: Floats) -> Floats:
        """Integrate the interpolating polynomials from the beginning of a cell to a time in it."""
        low, high, half = self.low[cell], self.high[cell], self._half_width[cell]
        gone = self._scaled(np.clip(times, low, high), cell) - self._scaled(low, cell)
        place = gone / np.where(half > 0, half, 1.0) - 1
        return np.asarray((legendre.legvander(place, ORDER) @ _INTEGRATED) * (gone > 0)[:, None])


def _check_size(n_cells: int) -> None:
    fix = "Use smoother terms in time, or fewer distinct values of what they are multiplied by."
    check_limit("quadrature nodes", ORDER * n_cells, "The rate", fix)


def ranges(first: Ints, sizes: Ints) -> tuple[Ints, Ints]:
    """String together ``range(first[i], first[i] + sizes[i])``; also give each element's i."""
    owner = np.repeat(np.arange(len(sizes)), sizes)
    return owner, np.arange(len(owner)) + (first - (sizes.cumsum() - sizes))[owner]


def _joined(parts: list[Cells]) -> Cells:
    fields = ("pattern", "low", "high", "logged")
    return Cells(*(np.concatenate([getattr(part, name) for part in parts]) for name in fields))


@dataclass(frozen=True)
class Rule:
    """Integrals over intervals, as linear functions of the values at the nodes.

    `partial` integrates from the beginning of a cell to each point at which an interval ends. An
    interval is then some whole cells, plus one such piece and minus another, as `combine` says::

        integrals = combine @ [Gauss's sum in each cell; partial @ f],   f = values * stretch

    The shapes are `partial` (points, nodes), `combine` (intervals, cells + points) and `stretch`,
    the derivative of time in the place within a cell, (nodes,).
    """

    partial: sparse.bsr_array
    combine: sparse.csr_array
    stretch: Floats

    def integrate(self, values: Floats) -> Floats:
        """Integrate columns of values at the nodes over every interval."""
        values = values * self.stretch[:, None]
        by_cell = _WEIGHTS @ values.reshape(-1, ORDER, values.shape[1])
        return np.asarray(self.combine @ np.vstack([by_cell, self.partial @ values]))

    def spread(self, factors: Floats) -> Floats:
        """Give each node's weight in the sum of the intervals' integrals times their factors."""
        by_cell, by_point = np.split(factors @ self.combine, [len(self.stretch) // ORDER])
        pieces = self.partial
        gather = sparse.csc_array(
            (by_point, pieces.indices, pieces.indptr), (len(by_cell), len(by_point))
        )
        return self.stretch * (gather @ pieces.data[:, 0] + np.outer(by_cell, _WEIGHTS)).ravel()
