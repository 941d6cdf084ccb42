"""Integrals of a rate over many intervals at once.

Rows whose rate has the same shape in time share a *pattern*. Each pattern's range is cut into cells,
and the rate is interpolated at Gauss nodes in each. Any interval's integral is then a fixed linear
function of the rate at the nodes, however many distinct times the data have.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from panelcount.limits import check_limit
from panelcount.numerics.arrays import Flags, Floats, Ints, weighted_product
from panelcount.numerics.means import Expansion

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
        owner, place = _ranges(skipped, sizes)
        edges = np.concatenate([[-np.inf], breaks, [np.inf]])
        low, high = (
            np.maximum(edges[place], first[owner]),
            np.minimum(edges[place + 1], last[owner]),
        )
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
        done: list[Cells] = []
        todo, scale = self, None
        while True:
            count = min(np.max(todo.high - todo.low) / spacing, _MOST_PROBES / len(todo))
            probes = np.linspace(-_EDGE, _EDGE, 3 + int(count))
            at_probes = legendre.legvander(probes, ORDER - 1) @ _TO_LEGENDRE
            times, stretch = todo.points(np.append(_NODES, probes))
            logs = log_rate(np.repeat(todo.pattern, times.shape[1]), times.ravel())
            logs = logs.reshape(times.shape) + np.log(np.maximum(stretch, 1e-300))
            if scale is None:
                scale = np.full(self.pattern[-1] + 1, -np.inf)
                np.maximum.at(scale, self.pattern, logs.max(axis=1))
            values = np.exp(np.minimum(logs - scale[todo.pattern, None], 500))
            error = np.abs(values[:, :ORDER] @ at_probes.T - values[:, ORDER:]).max(axis=1)
            rough = error > _TOLERANCE * np.maximum(values.min(axis=1), _NEGLIGIBLE)
            rough &= todo.high - todo.low > _NARROWEST * todo.high
            if not done and not rough.any():
                return self
            done.append(todo.take(~rough))
            if not rough.any():
                cells = _joined(done)
                return cells.take(np.lexsort((cells.low, cells.pattern)))
            todo = todo.take(rough)._halved()
            _check_size(len(todo) + sum(map(len, done)))

    def _halved(self) -> "Cells":
        """Halve every cell; the half that touches time 0 becomes a ladder of logged cells."""
        middle = self.points(np.zeros(1))[0][:, 0]
        right = Cells(self.pattern, middle, self.high, self.logged)
        left = Cells(self.pattern, self.low, middle, self.logged)
        at_zero = self.take(self.low == 0)
        rungs = at_zero.high[:, None] * _LADDER
        pattern = np.repeat(at_zero.pattern, len(_LADDER) - 1)
        ladder = Cells(pattern, rungs[:, :-1].ravel(), rungs[:, 1:].ravel(), pattern >= 0)
        return _joined([left.take(self.low > 0), right, ladder])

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
        columns, signs = _ranges(first, crossed + 2)[1], np.ones(ends[-1], dtype=np.float32)
        columns[ends - 2], columns[ends - 1] = len(self) + np.arange(size), len(self) + opening
        signs[ends - 1] = -1
        signs[(ends - 2)[start == stop]] = signs[(ends - 1)[start == stop]] = 0
        combine = _by_rows(signs, columns, ends, len(self) + len(times))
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


def _by_rows(values: np.ndarray, columns: Ints, ends: Ints, width: int) -> sparse.csr_array:
    """Make a sparse matrix from its rows' entries, with the narrow indices that the limits allow."""
    places = columns.astype(np.int32), np.append(0, ends).astype(np.int32)
    return sparse.csr_array((values, *places), (len(ends), width))


def _check_size(n_cells: int) -> None:
    fix = "Use smoother terms in time, or fewer distinct values of what they are multiplied by."
    check_limit("quadrature nodes", ORDER * n_cells, "The rate", fix)


def _ranges(first: Ints, sizes: Ints) -> tuple[Ints, Ints]:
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
    interval is then some whole cells, plus one such piece and minus another, as `combine` says.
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


@dataclass(frozen=True)
class IntegratedRate:
    """The integral over each row of a rate whose logarithm is linear in the parameters.

    The columns marked `timed` are held at the nodes, and the others once for each row.
    """

    timed: Flags
    at_rows: Floats
    row_offset: Floats
    at_nodes: Floats
    node_offset: Floats
    rule: Rule

    def _factors(self, params: Floats) -> tuple[Floats, Floats]:
        by_row = self.at_rows @ params[~self.timed] + self.row_offset
        by_node = self.at_nodes @ params[self.timed] + self.node_offset
        top = by_node.max()  # Under a steep rate either factor alone could overflow.
        return np.exp(by_row + top)[:, None], np.exp(by_node - top)[:, None]

    def values(self, params: Floats) -> Floats:
        """Give the expected counts."""
        by_row, by_node = self._factors(params)
        return (by_row * self.rule.integrate(by_node))[:, 0]

    def expand(self, params: Floats) -> Expansion:
        """Give the expected counts with their derivatives."""
        by_row, by_node = self._factors(params)
        timed, fixed = self.timed, ~self.timed
        weighted = by_node * np.column_stack([np.ones(len(by_node)), self.at_nodes])

        def with_gradient(at_nodes: Floats) -> tuple[Floats, Floats]:
            # Each fixed column starts as the plain integral, so that one product lays out all.
            gradient = self.rule.integrate(at_nodes[:, np.cumsum(timed) * timed])
            gradient *= by_row
            integrals = (by_row * self.rule.integrate(at_nodes[:, :1]))[:, 0]
            for column, values in zip(np.flatnonzero(fixed), self.at_rows.T, strict=True):
                gradient[:, column] *= values
            return integrals, gradient

        values, jacobian = with_gradient(weighted)

        def curvature(factors: Floats) -> Floats:
            total = np.empty((len(params), len(params)))
            total[fixed] = weighted_product(self.at_rows, factors, jacobian)
            total[:, fixed] = total[fixed].T
            spread = self.rule.spread(factors * by_row[:, 0])
            total[np.ix_(timed, timed)] = self.at_nodes.T @ (spread[:, None] * weighted[:, 1:])
            return total

        def along(direction: Floats) -> Floats:
            _, in_time = with_gradient((self.at_nodes @ direction[timed])[:, None] * weighted)
            return in_time + (self.at_rows @ direction[fixed])[:, None] * jacobian

        return Expansion(values, jacobian, curvature, along)
