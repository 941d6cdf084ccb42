"""The trend statistics of a set of events, and new sets of events that have no trend."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from panelcount.errors import DataError, first_few
from panelcount.formula.design import Design
from panelcount.frame.model_frame import ModelData
from panelcount.numerics.arrays import Flags, Floats, Ints
from panelcount.numerics.follow_up import ROUNDING, RiskClock, covering
from panelcount.numerics.segments import Segments
from panelcount.numerics.tiling import Tiles, tile
from panelcount.stats.trend.score import Exposure, TrendScore, self_normalised
from panelcount.stats.trend.waits import Waits

BY_SCORE = ("robust", "laplace")
BY_WAITS = ("corrected", "rank", "lewis_robinson")
_PIECES = 16


@dataclass(frozen=True)
class Events:
    """Events in order of process and time, each with the row of the data that holds it."""

    row: Ints
    time: Floats

    def take(self, which: Ints | Flags) -> "Events":
        """Select events by position or by mask."""
        return Events(self.row[which], self.time[which])


@dataclass(frozen=True)
class Trend:
    """One method's view of the processes' follow-up. `shape` is None for a trend linear in time."""

    data: ModelData
    design: Design
    method: str
    shape: Callable[[Floats], ArrayLike] | None
    common: bool
    to_failure: bool

    @cached_property
    def observed(self) -> Events:
        """The events in the data."""
        row = np.repeat(np.arange(len(self.data.counts)), self.data.counts.astype(int))
        return Events(row, self.data.intervals.stop[row])

    @cached_property
    def clock(self) -> RiskClock:
        """Each process's time at risk."""
        intervals = self.data.intervals
        return RiskClock(intervals.subjects, intervals.stop - intervals.start)

    @cached_property
    def closing(self) -> Flags:
        """Whether each observed event is the one with which its process's record ends."""
        intervals, process = self.data.intervals, self._process(self.observed)
        at_end = self.observed.time == intervals.stop[intervals.subjects.last][process]
        return np.asarray(at_end & (np.diff(process, append=-1) != 0))

    @cached_property
    def free(self) -> Flags:
        """Whether each event's time is taken as random; the same places in any replicate."""
        return ~(self.closing & self.to_failure)

    def _process(self, events: Events) -> Ints:
        return self.data.intervals.subject[events.row]

    def reading(self, events: Events) -> Floats:
        """Give the time for which each event's process had been at risk."""
        before = self.clock.subjects.previous(self.clock.at_stop, 0.0)
        return before[events.row] + (events.time - self.data.intervals.start[events.row])

    def waits(self, events: Events) -> Waits:
        """Give the time at risk that leads up to each event."""
        runs = Segments(np.cumsum(np.diff(self._process(events), prepend=-1) != 0) - 1)
        reading = self.reading(events)
        rounding = 10 * ROUNDING * self.data.intervals.stop.max()
        return Waits(runs, reading - runs.previous(reading, 0.0), rounding)

    def _shape_at(self, times: Floats) -> Floats:
        if self.shape is None:
            return times
        with np.errstate(all="ignore"):
            values = np.asarray(self.shape(times.copy()), dtype=float)
        if values.shape != times.shape:
            raise ValueError("g must give one number for each time in an array, as np.log does.")
        if (wrong := ~np.isfinite(values)).any():
            shown = first_few(f"{time:.6g}" for time in times[wrong][:6])
            raise DataError(f"g is infinite or undefined at times {shown}. Choose another shape.")
        return values

    def _columns(self, row: Ints, times: Floats) -> Floats:
        """Give the shape, the design's columns and the offset, side by side."""
        if not self.design.factors:
            return np.column_stack([self._shape_at(times), np.zeros(len(row))])
        matrix, offset = self.design.matrix(self.data.rows.take(row), times)
        return np.column_stack([self._shape_at(times), matrix, offset])

    @cached_property
    def tiles(self) -> Tiles:
        """The time at risk, cut up finely enough to integrate over it."""
        start, stop = self.data.intervals.start, self.data.intervals.stop
        if self.shape is None and not self.design.time_factors:
            return tile(lambda row, times: times, start, stop, np.inf)

        def integrands(row: Ints, times: Floats) -> Floats:
            columns = self._columns(row, times)
            return np.hstack([columns, columns**2])

        return tile(integrands, start, stop, (stop.max() - start.min()) / _PIECES)

    @cached_property
    def _standard(self) -> tuple[Exposure, Ints, Floats, Floats]:
        """The exposure in standardised columns; which it has kept, and their centres and ranges."""
        tiles = self.tiles
        processes = Segments(self.data.intervals.subject[tiles.interval])
        columns = self._columns(tiles.interval, tiles.node)
        first = np.zeros(1, dtype=int) if self.common else processes.first
        spread = np.maximum.reduceat(columns, first) - np.minimum.reduceat(columns, first)
        varies = spread.max(axis=0) > ROUNDING * np.abs(columns).max(axis=0)
        if not varies[0]:
            raise DataError("g does not change while a subject is observed. Choose another shape.")
        kept = np.flatnonzero(varies[:-1])
        centre, log_weight = columns[:, kept].mean(axis=0), np.log(tiles.width) + columns[:, -1]
        scale = spread.max(axis=0)[kept]
        exposure = Exposure(processes, self.common, (columns[:, kept] - centre) / scale, log_weight)
        return exposure, kept, centre, scale

    @property
    def exposure(self) -> Exposure:
        """The time at risk, with the columns that the rates' constants do not absorb."""
        return self._standard[0]

    @property
    def adjusted_for(self) -> list[str]:
        """The names of the covariates' columns in `exposure`."""
        return [self.design.names[column - 1] for column in self._standard[1][1:]]

    def score(self, events: Events) -> TrendScore:
        """Give the score for a trend."""
        (exposure, kept, centre, scale), events = self._standard, events.take(self.free)
        columns = self._columns(events.row, events.time)[:, kept]
        return exposure.score(self._process(events), (columns - centre) / scale)

    def _fractions(self, events: Events) -> Floats:
        """Give the share of the time at risk, of its process or of all, that precedes an event."""
        if not self.common:
            return self.reading(events) / self.clock.total[self._process(events)]
        times, on_test = self._time_on_test
        return np.interp(events.time, times, on_test / on_test[-1])

    @cached_property
    def _time_on_test(self) -> tuple[Floats, Floats]:
        intervals = self.data.intervals
        times, place = np.unique([intervals.start, intervals.stop], return_inverse=True)
        first, beyond = place.reshape(2, -1)
        at_risk = covering(first, beyond, np.ones(len(first)), len(times) - 1)
        return times, np.append(0.0, np.cumsum(at_risk * np.diff(times)))

    def statistic(self, events: Events) -> float:
        """Give the method's statistic; NaN if these events cannot show a trend.

        The Military Handbook statistic is ``-2 * sum(log(u))`` over n events, where u is the share
        of the time at risk before each, and is chi-square on 2n degrees of freedom. The others are
        stated in `trend.score` and `trend.waits`.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.method in BY_SCORE:
                score = self.score(events)
                if self.method == "robust":
                    return self_normalised(score.scores)
                return float(score.scores.sum() / np.sqrt(score.information))
            if self.method == "military_handbook":
                return float(-2 * np.log(self._fractions(events.take(self.free))).sum())
            waits = self.waits(events)
            if self.method == "corrected":
                return self_normalised(waits.corrected_scores())
            return waits.rank() if self.method == "rank" else waits.lewis_robinson()

    @cached_property
    def observed_waits(self) -> Waits:
        """The waits in the data."""
        return self.waits(self.observed)

    def permuted(self, rng: np.random.Generator) -> Events:
        """Shuffle each process's waits."""
        waits, process = self.observed_waits, self._process(self.observed)
        order = np.argsort(process + rng.random(len(process)) / 2)
        row, rest = self.clock.locate(process, waits.processes.cumsum(waits.length[order]))
        return Events(row, self.data.intervals.stop[row] - rest)

    @cached_property
    def _null_clock(self) -> RiskClock:
        """The share of each stratum's expected events that has passed, tile by tile."""
        null = (
            self.score(self.observed).null if self.method in BY_SCORE else self.exposure.unadjusted
        )
        return RiskClock(self.exposure.strata, null.share)

    def simulated(self, rng: np.random.Generator) -> Events:
        """Scatter each stratum's events as a Poisson process with no trend would."""
        stratum = self.exposure.stratum_of(self._process(self.observed)[self.free])
        clock, tiles = self._null_clock, self.tiles
        which, rest = clock.locate(stratum, 1 - rng.random(len(stratum)))
        row, time = self.observed.row.copy(), self.observed.time.copy()
        row[self.free] = tiles.interval[which]
        time[self.free] = tiles.left[which] + tiles.width[which] * (1 - rest / clock.length[which])
        return Events(row, time).take(np.lexsort((time, row)))
