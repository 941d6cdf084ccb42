"""Which rows are at risk at each event time, and how tied events share a risk set."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelcount.numerics.arrays import Floats, Ints
from panelcount.numerics.influence import Accrual
from panelcount.numerics.survival.range_sums import Ranges


@dataclass(frozen=True)
class RiskSets:
    """R rows of n subjects, each at risk over a range of the T event times.

    The strata lie end to end among the event times, whose `times` and `stratum` are (T,). A row's
    `events` happen at the last time of its range.
    """

    subject: Ints
    n_subjects: int
    events: Floats
    ranges: Ranges
    times: Floats
    stratum: Ints

    @cached_property
    def event_rows(self) -> Ints:
        """The rows that have events."""
        return np.flatnonzero(self.events)

    @cached_property
    def event_time(self) -> Ints:
        """The place among the event times of each of the `event_rows`."""
        return self.ranges.beyond[self.event_rows] - 1

    @cached_property
    def stratum_end(self) -> Ints:
        """For each event time, the place beyond the last of its stratum."""
        return np.cumsum(np.bincount(self.stratum))[self.stratum]

    def by_time(self, values: Floats) -> Floats:
        """Add up values of the `event_rows` by their time (T,)."""
        return np.bincount(self.event_time, values, len(self.times))

    def by_subject(self, values: Floats) -> Floats:
        """Add up values of the rows by subject (n,)."""
        return np.bincount(self.subject, values, self.n_subjects)


@dataclass(frozen=True)
class Jumps:
    """The K jumps of a baseline under `weights` (n,) for subjects, and sums between them and the rows.

    Breslow's rule has one jump at each event time. Efron's has one for each of the d events there,
    and at the kth of them, counting from 0, a row with an event is at risk by ``c = 1 - k / d``.
    Every other row at risk has c = 1. A jump's `mass` is its share of the weighted events.

    `careful` is as in `Ranges`.
    """

    sets: RiskSets
    weights: Floats
    efron: bool
    careful: bool = False

    @cached_property
    def row_weights(self) -> Floats:
        """The weight of each row (R,)."""
        return self.weights[self.sets.subject]

    @cached_property
    def _number(self) -> Ints:
        """The number of jumps at each event time (T,). Events of no weight have none."""
        rows = self.sets.event_rows
        events = self.sets.by_time(self.sets.events[rows] * (self.row_weights[rows] > 0))
        return (events if self.efron else events > 0).astype(int)

    @cached_property
    def _one_each(self) -> bool:
        return bool((self._number == 1).all())

    @cached_property
    def time(self) -> Ints:
        """The place of each jump among the event times (K,)."""
        return np.repeat(np.arange(len(self._number)), self._number)

    @cached_property
    def _fraction(self) -> Floats:
        before = np.cumsum(self._number) - self._number
        return (np.arange(len(self.time)) - before[self.time]) / self._number[self.time]

    @cached_property
    def mass(self) -> Floats:
        """The weighted number of events at each jump (K,)."""
        rows = self.sets.event_rows
        events = self.sets.by_time(self.sets.events[rows] * self.row_weights[rows])
        return events[self.time] / self._number[self.time]

    def by_time(self, values: Floats) -> Floats:
        """Add up values (K,) of the jumps by event time (T,)."""
        return values if self._one_each else np.bincount(self.time, values, len(self._number))

    def at_risk(self, values: Floats) -> Floats:
        """Give ``sum_r c[r, k] values[r]`` for each jump (K,)."""
        total = self._spread(values)
        if self._one_each:
            return total
        leaving = self.sets.by_time(values[self.sets.event_rows])
        return total[self.time] - self._fraction * leaving[self.time]

    def accrued(self, values: Floats) -> Floats:
        """Give ``sum_k c[r, k] values[k]`` for each row (R,)."""
        total = self._gather(self.by_time(values))
        if not self._one_each:
            total[self.sets.event_rows] -= self._missed(values)
        return total

    def at_events(self, values: Floats) -> Floats:
        """Give each row's events times the mean of the `values` (K,) at their time (R,)."""
        sets, found = self.sets, np.zeros(len(self.sets.events))
        means = values if self._one_each else self.by_time(values) / np.maximum(self._number, 1)
        found[sets.event_rows] = sets.events[sets.event_rows] * means[sets.event_time]
        return found

    def _missed(self, values: Floats) -> Floats:
        """Give ``sum_k (1 - c[r, k]) values[k]`` for each of the rows with events."""
        return self.by_time(self._fraction * values)[self.sets.event_time]

    def _spread(self, values: Floats) -> Floats:
        return self.sets.ranges.spread(values, self.careful)

    def _gather(self, values: Floats) -> Floats:
        return self.sets.ranges.gather(values, self.careful)

    def through_weights(self, at_rows: Floats, at_jumps: Floats) -> Floats | float:
        """Give each subject's influence (n,) on ``-at_jumps @ at_risk(at_rows)`` by way of c.

        There is none unless c is estimated.
        """
        return 0.0

    def accruals(self, risk: Floats, sizes: Floats, totals: Floats) -> list[Accrual]:
        """Give subjects' influence on the jumps' `sizes` (K,), which are ``mass / totals``.

        It is each row's observed less expected events, over the `totals` of `risk` (R,).
        """
        sets, per_risk = self.sets, sizes / totals
        last = self.at_events(1 / totals)
        if not self._one_each:
            last[sets.event_rows] += risk[sets.event_rows] * self._missed(per_risk)
        ranges = sets.ranges
        return [
            Accrual(sets.subject, ranges.first, ranges.beyond, -risk, self.by_time(per_risk), last)
        ]
