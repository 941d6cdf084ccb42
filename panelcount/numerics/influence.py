"""Subjects' influence on a baseline that has no parameters, held in a few steps for each subject."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import sparse

from panelcount.numerics.arrays import Floats, Ints
from panelcount.numerics.segments import Segments
from panelcount.numerics.units import Units

# Of m functions: (m, p) in the parameters, or sparse (m, p + T) in those and in a baseline's values.
Gradients: TypeAlias = Floats | sparse.csr_array

_BLOCK_CELLS = 4_000_000


@dataclass(frozen=True)
class StepInfluence:
    """The influence of each of `size` subjects, or units, on a baseline at T times.

    It is the derivative of the baseline in the subject's weight, with the parameters fixed::

        psi_i(t) = sum of steps[r] @ shapes[t], over the r with owner[r] == i and time[r] <= t

    `owner` and `time` (R,) are positions, in any order; `steps` is (R, J) and `shapes` is (T, J).

    For Breslow's estimate, with S(t) the weighted sum of risks over the risk set, `shapes` has the
    columns 1 and ``D = cumsum(jumps / S)``. A row with risk e and d events at its stop has the steps
    ``(e D[start], -e)`` at its start and ``(d / S[stop] - e D[stop], e)`` at its stop. Strata lie
    end to end among the T times; where a subject's stratum ends, one more step undoes all its own.
    """

    size: int
    owner: Ints
    time: Ints
    steps: Floats
    shapes: Floats

    def over(self, units: Units) -> "StepInfluence":
        """Weight the subjects' influence and add it up by unit."""
        steps = units.weights()[self.owner, None] * self.steps
        return replace(self, size=len(units), owner=units.owner[self.owner], steps=steps)

    def variance(self) -> Floats:
        """Give ``sum_i psi_i(t)**2`` (T,), by running totals of what each step adds to it."""
        order = np.argsort(self.owner.astype(np.int64) * len(self.shapes) + self.time)
        steps = self.steps[order]
        middle = 2 * Segments(self.owner[order]).cumsum(steps) - steps
        products = self._running(self.time[order], steps, np.arange(len(order)), middle)
        return np.asarray(np.sum(products * self.shapes, axis=1))

    def products(self, values: Floats) -> Floats:
        """Give ``sum_i psi_i(t) values[i]`` (T, p) for `values` (size, p)."""
        return self._running(self.time, self.steps, self.owner, values)

    def _running(self, time: Ints, steps: Floats, rows: Ints, values: Floats) -> Floats:
        """Give the sum of ``(steps[r] @ shapes[t]) * values[rows[r]]`` over ``time[r] <= t``."""
        total = np.zeros((len(self.shapes), values.shape[1]))
        for step, shape in zip(steps.T, self.shapes.T, strict=True):
            by_time = sparse.coo_array((step, (time, rows)), (len(shape), len(values)))
            total += shape[:, None] * np.cumsum(by_time @ values, axis=0)
        return total

    def on(self, gradients: sparse.csr_array) -> Iterator[Floats]:
        """Give the influence ``psi @ gradients.T`` on m functions, in blocks of rows of (size, m).

        `gradients` (m, T) are in the baseline's values. The work is `size` times their entries.
        """
        times = np.unique(gradients.indices)
        gradients, places = gradients[:, times], (self.owner, np.searchsorted(times, self.time))
        parts = [sparse.csr_array((s, places), (self.size, len(times) + 1)) for s in self.steps.T]
        run = max(1, _BLOCK_CELLS // (1 + sum(gradients.shape)))
        for first in range(0, self.size, run):
            levels = [part[first : first + run].toarray()[:, :-1].cumsum(axis=1) for part in parts]
            yield (gradients @ np.einsum("jit,tj->ti", levels, self.shapes[times])).T
