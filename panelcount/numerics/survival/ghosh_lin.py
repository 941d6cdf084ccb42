"""Risk sets for the mean number of events when death stops them (Ghosh and Lin, 2002).

A subject who died at D stays at risk with the share ``c(t) = G(t-) / G(D-)``, its chance of still
being followed had it lived. G is the Kaplan-Meier curve of censoring, within each stratum and group.
With Y(u) followed at u and dM_i(u) subject i's observed less expected censorings there, estimating
G changes ``log c(t)`` by::

    -sum over D <= u < t of dM_i(u) / Y(u)
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelcount.numerics.arrays import Flags, Floats, Ints
from panelcount.numerics.influence import Accrual
from panelcount.numerics.segments import Segments
from panelcount.numerics.survival.range_sums import Ranges
from panelcount.numerics.survival.risk_sets import Jumps


@dataclass(frozen=True)
class Exits:
    """How the P records of one group end, among its U distinct pairs of stratum and time.

    `subject`, `place` and `censored` are (P,). `stratum` (U,) numbers the strata without a gap.
    `events` (U,) holds the event times that follow each exit in its stratum, and `opening` (U,) is
    the first event time of that stratum. `before` (T,) is the last exit before each event time in
    its stratum, or -1.
    """

    subject: Ints
    place: Ints
    censored: Flags
    stratum: Segments
    events: Ranges
    opening: Ints
    before: Ints

    @cached_property
    def followed(self) -> Ranges:
        """The exits at which each record is under observation."""
        first = self.stratum.first[self.stratum.owner[self.place]]
        return Ranges(first, self.place + 1, len(self.opening))

    def onwards(self, place: Ints) -> Ranges:
        """Give the exits from each place to the end of its stratum."""
        return Ranges(place, self.stratum.last[self.stratum.owner[place]] + 1, len(self.opening))


@dataclass(frozen=True)
class AfterDeath:
    """Some `rows` that follow deaths in one `group`, and lie `within` (T,) one period.

    They have `ranges` of event times, and `since` holds the exits from each one's death on.
    """

    group: int
    rows: Ints
    ranges: Ranges
    since: Ranges
    within: Flags


@dataclass(frozen=True)
class Censoring:
    """The Kaplan-Meier curve of censoring in one group, under `weights` (n,) for subjects."""

    exits: Exits
    weights: Floats

    @cached_property
    def _total(self) -> Floats:
        return np.asarray(np.bincount(self.exits.place, self.weights[self.exits.subject]), float)

    @cached_property
    def inverse_at_risk(self) -> Floats:
        """1 / Y at each exit (U,), or 0 if nobody is left."""
        followed = self.exits.stratum.cumsum(self._total, reverse=True)
        return 1 / np.where(followed > 0, followed, np.inf)

    @cached_property
    def hazard(self) -> Floats:
        """The share censored at each exit (U,)."""
        own = self.weights[self.exits.subject] * self.exits.censored
        return np.minimum(np.bincount(self.exits.place, own) * self.inverse_at_risk, 1)

    @cached_property
    def _after(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.exp(self.exits.stratum.cumsum(np.log1p(-self.hazard)))

    @cached_property
    def at_events(self) -> Floats:
        """G just before each event time (T,)."""
        return np.append(self._after, 1.0)[self.exits.before]

    def inverse_before(self, place: Ints) -> Floats:
        """Give 1 / G just before some exits."""
        chance = self.exits.stratum.previous(self._after, 1.0)[place]
        return 1 / np.where(chance > 0, chance, np.inf)

    def residuals(self, values: Floats) -> Floats:
        """Give ``sum_u values[u] dM(u) / Y(u)`` for each record (P,)."""
        exits, values = self.exits, values * self.inverse_at_risk
        return exits.censored * values[exits.place] - exits.followed.gather(values * self.hazard)


@dataclass(frozen=True, kw_only=True)
class JumpsWithDeaths(Jumps):
    """Breslow's jumps, where the rows `after_death` are at risk by the share c(t).

    In `sets` those rows have empty ranges.
    """

    exits: list[Exits]
    after_death: list[AfterDeath]

    @cached_property
    def _parts(self) -> list[tuple[AfterDeath, Censoring, Floats, Floats]]:
        """Each part with its censoring, and the factors of c by row and by event time."""
        curves = [Censoring(exits, self.weights) for exits in self.exits]
        pairs = [(part, curves[part.group]) for part in self.after_death]
        return [(p, g, g.inverse_before(p.since.first), g.at_events * p.within) for p, g in pairs]

    def _spread(self, values: Floats) -> Floats:
        total = super()._spread(values)
        for part, _, by_row, by_time in self._parts:
            total = total + by_time * part.ranges.spread(values[part.rows] * by_row, self.careful)
        return total

    def _gather(self, values: Floats) -> Floats:
        total = super()._gather(values)
        for part, _, by_row, by_time in self._parts:
            total[part.rows] = by_row * part.ranges.gather(values * by_time, self.careful)
        return total

    def through_weights(self, at_rows: Floats, at_jumps: Floats) -> Floats:
        """Give each subject's influence (n,) on ``-at_jumps @ at_risk(at_rows)`` by way of G."""
        total = np.zeros(self.sets.n_subjects)
        for part, censoring, by_row, by_time in self._parts:
            dead = part.since.spread(at_rows[part.rows] * by_row, self.careful)
            later = censoring.exits.events.gather(self.by_time(at_jumps) * by_time, self.careful)
            own = censoring.residuals(dead * later)
            total += np.bincount(censoring.exits.subject, own, len(total))
        return total

    def accruals(self, risk: Floats, sizes: Floats, totals: Floats) -> list[Accrual]:
        """Give subjects' influence on the jumps: while followed, after death, and by way of G."""
        found, per_risk = super().accruals(risk, sizes, totals), self.by_time(sizes / totals)
        for part, censoring, by_row, by_time in self._parts:
            exits, pace, own = censoring.exits, per_risk * by_time, risk[part.rows] * by_row
            dead = part.since.spread(own * self.row_weights[part.rows], self.careful)
            so_far = exits.events.spread(dead * censoring.hazard * censoring.inverse_at_risk)
            who, ranges = exits.subject, part.ranges
            left, end = exits.events.first[exits.place], exits.events.beyond[exits.place]
            found += [
                Accrual(self.sets.subject[part.rows], ranges.first, ranges.beyond, -own, pace),
                Accrual(who, exits.opening[exits.place], left, -np.ones(len(who)), pace * so_far),
                Accrual(who, left, end, censoring.residuals(dead), pace),
            ]
        return found
