"""From a model frame to the likelihood of a Poisson process, in working coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelcount.errors import DataError, first_few
from panelcount.formula.scaling import Scaling, check_rank, covariate_columns, dependent_terms
from panelcount.formula.smooths import smooth_curves
from panelcount.frame.model_frame import ModelFrame
from panelcount.models.rate.curve import Integral
from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.coordinates import Coordinates
from panelcount.numerics.frailty import dispersion
from panelcount.numerics.frailty.distributions import Gamma
from panelcount.numerics.frailty.families import Family, Known
from panelcount.numerics.likelihoods.poisson_process import CountLikelihood, EventTimes
from panelcount.numerics.means import Mean
from panelcount.numerics.smoothing import Smooth

_DIVERGED, _RIDGE = 50.0, 1e-5
_GUESSING_SUBJECTS = 20_000


@dataclass(frozen=True)
class Process:
    """The fitted rows' rate, ready for any frailty.

    A B-spline for the log rate has no best fit over a stretch with no events: it can always dive
    more steeply. If `ridge`, a faint ridge penalty stops it.
    """

    frame: ModelFrame
    integral: Integral
    scaling: Scaling
    ridge: bool = False

    @classmethod
    def of(cls, frame: ModelFrame, scaling: Scaling | None = None) -> "Process":
        """Scale the columns, and choose cells that suit any moderate coefficients.

        With a `scaling` the rows are new ones, and the caller refines for its own coefficients.
        """
        design, data = frame.design, frame.data
        integral = Integral.over(design, data.rows, data.intervals.start, data.intervals.stop)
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
        if self.frame.roles.observed == "panel":
            return None
        data = self.frame.data
        events = np.flatnonzero(data.counts)
        matrix, offset = self.frame.design.matrix(
            data.rows.take(events), data.intervals.stop[events]
        )
        both = np.zeros((len(data.counts), matrix.shape[1] + 1))
        both[events] = data.counts[events, None] * np.column_stack(
            [self.scaling.apply(matrix), offset]
        )
        both = data.intervals.subjects.sum(both)
        return EventTimes(both[:, :-1], both[:, -1])

    def loglik(self, family: Family) -> CountLikelihood:
        """Give the likelihood under a family of frailties."""
        data = self.frame.data
        return CountLikelihood(
            self.mean, data.counts, data.intervals.subjects, family, self.event_times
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
        if self.ridge:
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

    def spline_diverges(self, params: Floats) -> bool:
        """Tell whether reported coefficients show such a spline running off, and nothing stops it."""
        return not self.ridge and bool((np.abs(params[self._time_splines]) > _DIVERGED).any())

    @property
    def _penalized(self) -> Flags:
        flags = np.zeros(len(self.frame.design.names), dtype=bool)
        for smooth in self.smooths:
            flags[smooth.columns] = smooth.fixed != 0
        return flags

    @property
    def whole(self) -> "Process":
        """The process in one piece."""
        return self

    @cached_property
    def poisson(self) -> CountLikelihood:
        """The likelihood with no frailty."""
        return self.loglik(Known(Gamma()))

    def totals(self, params: Floats) -> tuple[Floats, Floats]:
        """Give each subject's observed and expected totals, for some working coefficients."""
        total = self.frame.data.intervals.subjects.sum
        with np.errstate(all="ignore"):
            return total(self.frame.data.counts), total(self.mean.values(params))

    @cached_property
    def start(self) -> Floats:
        """Working coefficients for a constant rate that expects the observed number of events."""
        observed, expected = map(np.sum, self.totals(0 * self.scaling.constant))
        if not 0 < expected < np.inf:
            raise DataError("The offsets are too large to exponentiate. Are they on the log scale?")
        return np.log(observed / expected) * self.scaling.constant

    def variance_at(self, params: Floats) -> float:
        """Give a first guess at the frailty variance, for some working coefficients."""
        observed, expected = self.totals(params)
        if not np.isfinite(expected).all():
            raise ValueError("start_params give a rate that is too large to compute.")
        few = slice(None, None, 1 + len(observed) // _GUESSING_SUBJECTS)
        return min(
            dispersion.maximum_likelihood(
                observed[few], expected[few], np.ones(len(observed[few]))
            ),
            10.0,
        )

    def cross_products(self, params: Floats) -> Floats:
        """Give the Poisson information, and the part of it that lies in subjects' totals."""
        mean, subjects = self.mean.expand(params), self.frame.data.intervals.subjects
        gram: Floats
        if self.event_times is None:
            gram = mean.jacobian.T @ (mean.jacobian / mean.values[:, None])
        else:
            gram = mean.curvature(np.ones(len(mean.values)))
        expected, slopes = map(subjects.sum, (mean.values, mean.jacobian))
        return np.array([gram, slopes.T @ (slopes / np.maximum(expected, 1e-300)[:, None])])

    def count_times(self) -> int:
        """Count the distinct times."""
        return len(np.unique(self.frame.data.intervals.stop))

    def check_rank(self, within_subjects: bool = False) -> None:
        """Name any terms that the data cannot tell apart, at all or from changes within subjects."""
        design, free, basis = self.frame.design, ~self._penalized, self.scaling.basis
        gram, between = self.cross_products(self.start)
        check_rank(design, gram[np.ix_(free, free)], basis[:, free], self.count_times)
        if not within_subjects:
            return
        if design.terms[0].factors:
            raise DataError("frailty='fixed' needs a formula with an intercept.")
        free[0] = False
        terms = dependent_terms(
            design, (gram - between)[np.ix_(free, free)], basis[:, free], 1e-11 * gram.max()
        )
        # A penalty would shrink a smooth of a subject's own covariate to zero without a word.
        within = np.diag(gram - between) > 1e-11 * gram.max()
        terms += [c.term for c in smooth_curves(design) if not within[c.columns].any()]
        if names := list(dict.fromkeys(term.name for term in terms if term.factors)):
            raise DataError(
                f"frailty='fixed' compares each subject only with itself, so it cannot estimate "
                f"{first_few(names, 10)}, which do not change within subjects. Remove them, or "
                "choose another frailty."
            )
