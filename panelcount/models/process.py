"""From a model frame to the likelihood of a Poisson process, in working coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelcount.errors import DataError, first_few
from panelcount.formula.frame import ModelFrame
from panelcount.formula.scaling import Scaling, check_rank, covariate_columns, dependent_terms
from panelcount.formula.smooths import smooth_curves
from panelcount.models.rate import Integral
from panelcount.numerics import dispersion
from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.coordinates import Coordinates
from panelcount.numerics.families import Family
from panelcount.numerics.likelihood import CountLikelihood, EventTimes
from panelcount.numerics.means import Mean
from panelcount.numerics.smoothing import Smooth

_DIVE, _RIDGE = 50.0, 1e-5


@dataclass(frozen=True)
class Process:
    """The fitted rows' rate, ready for any frailty.

    A B-spline for the log rate has no best fit over a stretch with no events: it can always dive
    more steeply. If `steadied`, a faint ridge penalty stops it.
    """

    frame: ModelFrame
    integral: Integral
    scaling: Scaling
    steadied: bool = False

    @classmethod
    def of(cls, frame: ModelFrame, scaling: Scaling | None = None) -> "Process":
        """Scale the columns, and choose cells that suit any moderate coefficients.

        With a `scaling` the rows are new ones, and the caller refines for its own coefficients.
        """
        design, sample = frame.design, frame.sample
        integral = Integral.over(design, sample.rows, sample.intervals.start, sample.intervals.stop)
        if scaling is not None:
            return cls(frame, integral, scaling)
        if not (integral.stop > integral.start).any():
            raise DataError("No row has any time at risk. Check time=, start= and origin=.")
        scaling = Scaling.of(design, integral.typical_matrix())
        return cls(frame, integral.refined_for_any(scaling), scaling)

    def refined_for(self, params: Floats) -> "Process":
        """Give a process that is accurate at some reported coefficients; itself if it already is."""
        integral = self.integral.refined_for(params)
        return self if integral.cells is self.integral.cells else replace(self, integral=integral)

    @cached_property
    def mean(self) -> Mean:
        """The expected count of each interval."""
        return self.integral.mean(self.scaling)

    @cached_property
    def event_times(self) -> EventTimes | None:
        """The log rate at the events, if their times are known."""
        if self.frame.layout.observed == "panel":
            return None
        sample = self.frame.sample
        events = np.flatnonzero(sample.counts)
        matrix, offset = self.frame.design.matrix(
            sample.rows.take(events), sample.intervals.stop[events]
        )
        both = np.zeros((len(sample.counts), matrix.shape[1] + 1))
        both[events] = sample.counts[events, None] * np.column_stack(
            [self.scaling.apply(matrix), offset]
        )
        both = sample.intervals.subjects.sum(both)
        return EventTimes(both[:, :-1], both[:, -1])

    def kernel(self, family: Family) -> CountLikelihood:
        """Give the likelihood under a family of frailties."""
        sample = self.frame.sample
        return CountLikelihood(
            self.mean, sample.counts, sample.intervals.subjects, family, self.event_times
        )

    @property
    def coordinates(self) -> Coordinates:
        """The working coordinates of the coefficients, which have no bounds."""
        design, size = self.frame.design, len(self.frame.design.names)
        essential = covariate_columns(design) & ~self._penalized
        return Coordinates(
            self.scaling.basis, np.full(size, -np.inf), np.full(size, np.inf), essential
        )

    @cached_property
    def smooths(self) -> tuple[Smooth, ...]:
        """The penalties."""
        smooths = [curve.smooth(self.scaling.basis) for curve in smooth_curves(self.frame.design)]
        if self.steadied:
            columns = np.flatnonzero(self._time_splines)
            smooths.append(Smooth(columns, np.ones(len(columns)), fixed=_RIDGE))
        return tuple(smooths)

    @property
    def _time_splines(self) -> Flags:
        design = self.frame.design
        splines = {
            name for name in design.time_factors if design.factors[name].expression.calls("bs")
        }
        return design.columns_where(
            lambda term: design.is_baseline(term) and bool(splines & {*term.factors})
        )

    def dives(self, params: Floats) -> bool:
        """Tell whether reported coefficients show such a spline running off, and nothing stops it."""
        return not self.steadied and bool((np.abs(params[self._time_splines]) > _DIVE).any())

    @property
    def _penalized(self) -> Flags:
        flags = np.zeros(len(self.frame.design.names), dtype=bool)
        for smooth in self.smooths:
            flags[smooth.columns] = smooth.fixed != 0
        return flags

    @cached_property
    def start(self) -> Floats:
        """Working coefficients for a constant rate that expects the observed number of events."""
        with np.errstate(all="ignore"):
            level = np.log(
                self.frame.census.events / self.mean.values(0 * self.scaling.constant).sum()
            )
        if not np.isfinite(level):
            raise DataError("The offsets are too large to exponentiate. Are they on the log scale?")
        return level * self.scaling.constant

    def variance_at(self, params: Floats) -> float:
        """Give a first guess at the frailty variance, for some working coefficients."""
        sample = self.frame.sample
        with np.errstate(all="ignore"):
            totals = [
                sample.intervals.subjects.sum(v) for v in (sample.counts, self.mean.values(params))
            ]
        if not np.isfinite(totals).all():
            raise ValueError("start_params give a rate that is too large to compute.")
        return min(
            dispersion.maximum_likelihood(totals[0], totals[1], np.ones(len(totals[0]))), 10.0
        )

    def check_rank(self, within_subjects: bool = False) -> None:
        """Name any terms that the data cannot tell apart, or cannot if only changes in a subject count."""
        design, intervals, free = self.frame.design, self.frame.sample.intervals, ~self._penalized
        mean = self.mean.expand(self.start)
        gram: Floats
        if self.event_times is None:
            gram = mean.jacobian.T @ (mean.jacobian / mean.values[:, None])
        else:
            gram = mean.curvature(np.ones(len(intervals)))
        basis = self.scaling.basis
        check_rank(design, gram[np.ix_(free, free)], basis[:, free], len(np.unique(intervals.stop)))
        if not within_subjects:
            return
        if design.terms[0].factors:
            raise DataError("frailty='fixed' needs a formula with an intercept.")
        expected, slopes = map(intervals.subjects.sum, (mean.values, mean.jacobian))
        between = slopes.T @ (slopes / np.maximum(expected, 1e-300)[:, None])
        free[0] = False
        terms = dependent_terms(
            design, (gram - between)[np.ix_(free, free)], basis[:, free], 1e-11 * gram.max()
        )
        if names := [term.name for term in terms if term.factors]:
            raise DataError(
                f"frailty='fixed' compares each subject only with itself, so it cannot estimate "
                f"{first_few(names, 10)}, which do not change within subjects. Remove them, or "
                "choose another frailty."
            )
