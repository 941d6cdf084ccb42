"""Trend statistics from the waits between events (Cigsar 2010, sections 4.2.2 and 4.4).

For a process with n waits that have values a_j, j = 1, ..., n, the slope and its variance over
permutations of the waits are::

    S = sum_j a_j * (j - (n + 1) / 2),      V = n * (n + 1) / 12 * sum_j (a_j - mean(a))**2

Over the m processes whose waits differ, three statistics are standard normal::

    corrected        -sum(S) / sqrt(sum(S**2))       a: the waits
    Lewis-Robinson   -sum(S / sqrt(V)) / sqrt(m)     a: the waits
    rank              sum(S) / sqrt(sum(V))          a: their exponential scores
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.segments import Segments


@dataclass(frozen=True)
class Waits:
    """The waits of each process in order. Two that differ by less than `rounding` are tied."""

    processes: Segments
    length: Floats
    rounding: float

    @cached_property
    def counts(self) -> Floats:
        """The number of waits in each process."""
        return np.bincount(self.processes.owner).astype(float)

    @cached_property
    def varied(self) -> Flags:
        """Whether a process has waits of different lengths, without which it says nothing."""
        first = self.processes.first
        spread = np.maximum.reduceat(self.length, first) - np.minimum.reduceat(self.length, first)
        return np.asarray(spread > self.rounding)

    @cached_property
    def _place(self) -> Floats:
        """The number of waits before each in its process."""
        owner = self.processes.owner
        return (np.arange(len(owner)) - self.processes.first[owner]).astype(float)

    def _slope(self, values: Floats) -> Floats:
        """Give each process's sum of values times their centred places."""
        return self.processes.sum(
            values * (self._place - (self.counts[self.processes.owner] - 1) / 2)
        )

    def _standardised(self, values: Floats) -> tuple[Floats, Floats]:
        """Give `_slope` and its variance over permutations, for the processes that vary."""
        runs, n = self.processes, self.counts
        squares = runs.sum((values - (runs.sum(values) / n)[runs.owner]) ** 2)
        return self._slope(values)[self.varied], (squares * n * (n + 1) / 12)[self.varied]

    def corrected_scores(self) -> Floats:
        """Give each process's sum of event times, less its mean over permutations of the waits."""
        return -self._slope(self.length)[self.varied]

    def lewis_robinson(self) -> float:
        """Give the corrected Lewis-Robinson statistic, whose terms each have variance 1."""
        slope, variance = self._standardised(self.length)
        return float(-np.sum(slope / np.sqrt(variance)) / np.sqrt(len(slope)))

    def rank(self) -> float:
        """Give the linear rank statistic with exponential scores; ties share their mean score."""
        runs = self.processes
        order = np.lexsort((self.length, runs.owner))
        ordered = runs.cumsum(1 / (self.counts[runs.owner] - self._place))
        tie = np.cumsum(runs.opens | (np.diff(self.length[order], prepend=0) > self.rounding)) - 1
        scores = np.empty(len(order))
        scores[order] = (np.bincount(tie, ordered) / np.bincount(tie))[tie]
        slope, variance = self._standardised(scores)
        return float(slope.sum() / np.sqrt(variance.sum()))
