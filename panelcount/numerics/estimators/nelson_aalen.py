"""The mean function of exactly timed events, its robust variance, and a comparison of groups.

With ``dN_i(s)`` subject i's events at time s, ``Y_i(s)`` 1 while it is at risk, and dN and Y their
sums over subjects,

    M(t) = sum_{s <= t} dN(s) / Y(s)
    Var M(t) = sum_i (sum_{s <= t} Y_i(s) * (dN_i(s) - dM(s)) / Y(s))**2.

Curves are (size,), one value a time; `start`, `stop` and `counts` are (rows,).

Times are positions in a shared list of distinct times, and a row is at risk at the positions
``start + 1`` to ``stop``. Every sum over subjects at risk is a running total, so the work is linear
in the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelcount.numerics.arrays import Floats, Ints
from panelcount.numerics.follow_up import covering
from panelcount.numerics.segments import Segments


@dataclass(frozen=True)
class RiskSets:
    """One group's rows, all of some length, with the events at their ends; and `size` times."""

    subjects: Segments
    start: Ints
    stop: Ints
    counts: Floats
    size: int

    def _over_risk_set(self, values: Floats) -> Floats:
        return covering(self.start + 1, self.stop + 1, values, self.size)

    def _over_events(self, values: Floats) -> Floats:
        return np.bincount(self.stop, self.counts * values, self.size).astype(float)

    @cached_property
    def at_risk(self) -> Floats:
        """The number of subjects at risk at each time."""
        return self._over_risk_set(np.ones(len(self.stop)))

    @cached_property
    def events(self) -> Floats:
        """The number of events at each time."""
        return self._over_events(np.ones(len(self.stop)))

    @cached_property
    def jumps(self) -> Floats:
        """The steps of the Nelson-Aalen estimate."""
        return self.events / np.maximum(self.at_risk, 1)

    def _residuals(self, weight: Floats) -> Floats:
        """Give each row's weighted sum of observed less expected events."""
        expected = np.cumsum(weight * self.jumps)
        return self.counts * weight[self.stop] - (expected[self.stop] - expected[self.start])

    def variance(self) -> Floats:
        """Give Lawless and Nadeau's (1995) variance at each time; Poisson's for one subject.

        It is the sum over subjects of a squared running residual. At each time that sum gains twice
        the residuals so far times their steps, and the squares of the steps.
        """
        if len(self.subjects) == 1:
            return np.cumsum(self.events)
        weight = 1 / np.maximum(self.at_risk, 1)
        drift = np.cumsum(weight * self.jumps)
        # Within a row, a subject's residual is this level less the drift.
        level = self.subjects.previous(self.subjects.cumsum(self._residuals(weight)), 0.0)
        level = level + drift[self.start]
        cross = self._over_events(level) - self.jumps * self._over_risk_set(level)
        squares = self._over_events(self.counts) - self.jumps * self.events
        return np.maximum(np.cumsum(2 * weight * cross + weight**2 * squares), 0)

    def deviations(self, weight: Floats) -> Floats:
        """Give independent terms whose squares add up to the variance of a weighted count."""
        if len(self.subjects) == 1:
            return np.sqrt(self.counts) * weight[self.stop]
        return self.subjects.sum(self._residuals(weight))


def compare(groups: Sequence[RiskSets]) -> tuple[Floats, Floats]:
    """Give each group's observed less expected events, and their robust covariance.

    Group g has ``sum_s dN_g(s) - dN(s) * Y_g(s) / Y(s)``; the shapes are (k,) and (k, k).
    For two groups this is the constant-weight test of Cook, Lawless and Nadeau (1996).
    """
    everyone = np.maximum(sum(group.at_risk for group in groups), 1)
    events = sum(group.events for group in groups)
    shares = [group.at_risk / everyone for group in groups]
    excess = [np.sum(g.events - share * events) for g, share in zip(groups, shares, strict=True)]
    covariance = np.zeros((len(groups), len(groups)))
    for own, group in enumerate(groups):
        terms = np.array([group.deviations((k == own) - share) for k, share in enumerate(shares)])
        covariance += terms @ terms.T
    return np.array(excess), covariance
