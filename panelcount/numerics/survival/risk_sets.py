"""Which rows are at risk at each event time, and how tied events share a risk set."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelcount.numerics.arrays import Floats, Ints
from panelcount.numerics.influence import Accrual
from panelcount.numerics.quadrature import ranges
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
    def last_time(self) -> Ints:
        """The last event time up to the end of each row, or else the first of all."""
        return np.maximum(self.ranges.beyond - 1, 0).astype(np.intp)

    @cached_property
    def event_time(self) -> Ints:
        """The place among the event times of each of the `event_rows`."""
        return self.last_time[self.event_rows]

    @cached_property
    def stratum_end(self) -> Ints:
        """For each event time, the place beyond the last of its stratum."""
        return np.cumsum(np.bincount(self.stratum))[self.stratum]

    def by_time(self, values: Floats) -> Floats:
        """Add up values of the `event_rows` by their time (T,)."""
        return np.asarray(np.bincount(self.event_time, values, len(self.times)), float)

    def by_subject(self, values: Floats) -> Floats:
        """Add up values of the rows by subject (n,)."""
        return np.asarray(np.bincount(self.subject, values, self.n_subjects), float)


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
    def weighted_events(self) -> Floats:
        """Each row's events times its weight (R,)."""
        return self.row_weights * self.sets.events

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
    def _tied(self) -> tuple[Ints, Ints, Ints, Ints, Floats]:
        """The rows with tied events and their times; the jumps there, their times, and 1 - c.

        Times are numbered among those that have several jumps, which may be few.
        """
        sets, several = self.sets, self._number > 1
        own, number = several[sets.event_time], self._number[several]
        time, k = ranges(0 * number, number)
        first = (np.cumsum(self._number) - self._number)[several]
        place = np.searchsorted(np.flatnonzero(several), sets.event_time[own])
        return sets.event_rows[own], place, first[time] + k, time, k / number[time]

    @cached_property
    def time(self) -> Ints:
        """The place of each jump among the event times (K,)."""
        return np.repeat(np.arange(len(self._number)), self._number)

    @cached_property
    def mass(self) -> Floats:
        """The weighted number of events at each jump (K,)."""
        events = self.sets.by_time(self.weighted_events[self.sets.event_rows])
        return events[self.time] / self._number[self.time]

    def by_time(self, values: Floats) -> Floats:
        """Add up values (K,) of the jumps by event time (T,)."""
        if self._one_each:
            return values
        return np.asarray(np.bincount(self.time, values, len(self._number)), float)

    def at_risk(self, values: Floats) -> Floats:
        """Give ``sum_r c[r, k] values[r]`` for each jump (K,)."""
        total = self._spread(values)
        if self._one_each:
            return total
        (rows, place, jumps, time, fraction), total = self._tied, total.take(self.time)
        total[jumps] -= fraction * np.bincount(place, values[rows])[time]
        return total

    def accrued(self, values: Floats) -> Floats:
        """Give ``sum_k c[r, k] values[k]`` for each row (R,)."""
        total = self._gather(self.by_time(values))
        if not self._one_each:
            total[self._tied[0]] -= self._missed(values)
        return total

    def at_events(self, values: Floats) -> Floats:
        """Give each row's events times the mean of the `values` (K,) at their time (R,)."""
        means = values if self._one_each else self.by_time(values) / np.maximum(self._number, 1)
        return self.sets.events * means.take(self.sets.last_time)

    def _missed(self, values: Floats) -> Floats:
        """Give ``sum_k (1 - c[r, k]) values[k]`` for each of the rows with tied events."""
        _, place, jumps, time, fraction = self._tied
        return np.asarray(np.bincount(time, fraction * values[jumps])[place], float)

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
            last[self._tied[0]] += risk[self._tied[0]] * self._missed(per_risk)
        first, beyond = sets.ranges.first, sets.ranges.beyond
        return [Accrual(sets.subject, first, beyond, -risk, self.by_time(per_risk), last)]
