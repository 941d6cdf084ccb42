"""The arrival of events in time: Poisson, renewal, and dependent on earlier events."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelcount.arguments import is_number
from panelcount.errors import DataError
from panelcount.limits import check_limit
from panelcount.numerics.arrays import Floats, Ints
from panelcount.numerics.follow_up import RiskClock
from panelcount.numerics.segments import Segments
from panelcount.numerics.tiling import tile
from panelcount.simulate.subjects import Draw, TimeFunction, nonnegative

_PIECES = 2048
_LAGS = 4096
_MARGIN = 0.1
_MOST_REJECTIONS = 20_000
_FIX = "Lower the rate, or simulate in parts."


@dataclass(frozen=True)
class Schedule:
    """Subjects' periods, each with a `factor` on a baseline whose integral at `grid` is `mean`.

    A subject's clock shows its expected number of events so far, were there no carryover.
    """

    subjects: Segments
    start: Floats
    stop: Floats
    factor: Floats
    grid: Floats
    mean: Floats

    @cached_property
    def _mean_at_stop(self) -> Floats:
        return np.interp(self.stop, self.grid, self.mean)

    @cached_property
    def clock(self) -> RiskClock:
        """The subjects' clocks."""
        growth = self._mean_at_stop - np.interp(self.start, self.grid, self.mean)
        return RiskClock(self.subjects, self.factor * growth)

    def locate(self, subject: Ints, reading: Floats) -> tuple[Ints, Floats]:
        """Give the period and the time at which a subject's clock shows a reading."""
        period, rest = self.clock.locate(subject, reading)
        mean = self._mean_at_stop[period] - rest / self.factor[period]
        earliest = np.nextafter(self.start[period], np.inf)
        return period, np.clip(np.interp(mean, self.mean, self.grid), earliest, self.stop[period])


def integrate(
    rate: float | TimeFunction, first: float, last: float, name: str
) -> tuple[Floats, Floats]:
    """Give times, and the integral of the rate up to each, close enough to join with lines."""
    if not callable(rate):
        if not is_number(rate) or rate < 0:
            raise ValueError(f"{name} must be a number of 0 or more, or a function of time.")
        return np.array([first, last]), np.array([0.0, rate * (last - first)])

    def checked(_: Ints, times: Floats) -> Floats:
        return nonnegative(rate(times), len(times), name)

    tiles = tile(checked, np.array([first]), np.array([last]), (last - first) / _PIECES)
    growth = tiles.width * checked(tiles.interval, tiles.node)
    if growth[0] > 1e-3 * growth.sum() and tiles.width[0] < 1e-15 * (last - first):
        raise ValueError(f"{name} rises too steeply towards time {first:g} to be integrated.")
    return np.append(tiles.left, last), np.append(0.0, np.cumsum(growth))


def scatter(rng: np.random.Generator, clock: RiskClock, totals: np.ndarray) -> tuple[Ints, Floats]:
    """Give the subjects and clock readings of Poisson events whose numbers are known."""
    check_limit("simulated rows", totals.sum(), "The model", "Simulate fewer subjects.")
    subject = np.repeat(np.arange(len(totals)), totals.astype(int))
    return subject, clock.total[subject] * (1 - rng.random(len(subject)))


def cut_at_events(
    start: Floats, stop: Floats, period: Ints, time: Floats
) -> tuple[Ints, Floats, Floats, Ints]:
    """Cut periods at events; give each piece's period, start, stop and count, in order."""
    counts = np.repeat([1, 0], [len(time), len(stop)])
    period, time = np.append(period, np.arange(len(stop))), np.append(time, stop)
    order = np.lexsort((time, period))
    period, time = period[order], time[order]
    return (
        period,
        np.where(Segments(period).opens, start[period], np.roll(time, 1)),
        time,
        counts[order],
    )


def renewal(rng: np.random.Generator, totals: Floats, gaps: float | Draw) -> tuple[Ints, Floats]:
    """Give the subjects and clock readings of events that independent gaps keep apart."""
    if not callable(gaps) and not (is_number(gaps) and gaps > 0):
        raise ValueError("gaps must be a positive gamma shape, or a function gaps(rng, size).")
    active, reached = np.flatnonzero(totals > 0), np.zeros(len(totals))
    subjects, readings, made, spare = [active[:0]], [reached[:0]], 0, 4
    while len(active):
        counts = (totals - reached)[active].astype(int) + spare
        check_limit("simulated rows", made + counts.sum(), "The renewal process", _FIX)
        runs = Segments(np.repeat(np.arange(len(active)), counts))
        size, subject = len(runs.owner), active[runs.owner]
        drawn = gaps(rng, size) if callable(gaps) else rng.gamma(gaps, 1 / gaps, size)
        if not (drawn := nonnegative(drawn, size, "gaps")).any() and size > 10_000:
            raise ValueError("gaps gives nothing but 0, so time never passes.")
        reading = reached[subject] + runs.cumsum(drawn)
        inside = (reading <= totals[subject]) & (reading > 0)
        subjects.append(subject[inside])
        readings.append(reading[inside])
        reached[active] = reading[runs.last]
        active, made, spare = active[(reached <= totals)[active]], made + inside.sum(), 2 * spare
    return np.concatenate(subjects), np.concatenate(readings)


@dataclass(frozen=True)
class Carryover:
    """The log rate ratio by the time since the last event, and a `ceiling` on it after `lags`."""

    effect: Callable[[Floats], Floats]
    lags: Floats
    ceiling: Floats

    @classmethod
    def read(cls, given: Mapping[float, float] | TimeFunction, longest: float) -> "Carryover":
        """Take the user's windows or function, for follow-up no longer than `longest`."""
        if callable(given):
            lags = longest * np.union1d(np.linspace(0, 1, _LAGS), np.geomspace(1e-12, 1, _LAGS))

            def effect(lag: Floats) -> Floats:
                values = np.asarray(given(lag), dtype=float)
                if values.shape != lag.shape or not (values < np.inf).all():
                    raise ValueError("carryover must give a log rate ratio for each time lag.")
                return values

            values = effect(lags) + _MARGIN
        else:
            if not isinstance(given, Mapping) or not all(
                is_number(delta) and delta > 0 and is_number(size) for delta, size in given.items()
            ):
                raise ValueError(
                    "carryover must be a dict from lengths of windows to log rate ratios, such as "
                    "{14: 0.7}, or a function of the time since the last event."
                )
            lags = np.array([0.0, *sorted(given)])
            sizes = np.array([*(given[delta] for delta in sorted(given)), 0.0])
            values = np.cumsum(sizes[::-1])[::-1]

            def effect(lag: Floats) -> Floats:
                return values[np.searchsorted(lags[1:], lag)]

        return cls(effect, lags, np.maximum.accumulate(values[::-1])[::-1])


def self_exciting(
    rng: np.random.Generator, schedule: Schedule, carryover: Carryover, growth: float, most: int
) -> tuple[Ints, Floats]:
    """Give the subjects and clock readings of events that alter the rate, by Ogata's thinning.

    Each event adds `growth` to the log rate for good. Every pass gives each subject a candidate.
    """
    totals = schedule.clock.total
    subject = np.flatnonzero(totals > 0)
    reading, count, last, lag = np.zeros((4, len(subject)))
    subjects, readings, made, idle = [subject[:0]], [reading[:0]], 0, 0
    while len(subject):
        place = np.searchsorted(carryover.lags, lag, side="right") - 1
        ceiling = np.where(count > 0, carryover.ceiling[place], 0.0)
        with np.errstate(over="ignore"):
            reading = reading + rng.exponential(np.exp(-ceiling - growth * count))
        going = reading <= totals[subject]
        subject, ceiling = subject[going], ceiling[going]
        reading, count, last = reading[going], count[going], last[going]
        time = schedule.locate(subject, reading)[1]
        lag = np.maximum(time - last, 0)
        excess = np.where(count > 0, carryover.effect(lag), 0.0) - ceiling
        if (excess > 0).any():
            raise ValueError("carryover has a peak too narrow to simulate. Give it as windows.")
        kept = rng.random(len(subject)) < np.exp(excess)
        idle = 0 if kept.any() else idle + 1
        if idle > _MOST_REJECTIONS:
            raise ValueError(
                "carryover is far higher at long lags than at short ones, which is too slow to "
                "simulate. Cap it, or describe the waits with gaps=."
            )
        subjects.append(subject[kept])
        readings.append(reading[kept])
        count, last, lag = count + kept, np.where(kept, time, last), np.where(kept, 0.0, lag)
        made += len(subjects[-1])
        check_limit("simulated rows", made, "The process", _FIX)
        # Once lasting growth has made the waits vanish, the limit is only a matter of counting.
        if (over := (count > most) | (growth * count > 100)).any():
            raise DataError(
                f"The process explodes: subject {subject[over][0] + 1} passes max_events={most:,} "
                f"at about time {time[over][0]:.6g}. Weaken carryover= or n_previous=, shorten "
                "follow-up, or raise max_events= if so many events are meant."
            )
    return np.concatenate(subjects), np.concatenate(readings)
