"""Statistics for adding columns to a fitted log rate, one at a time (Cigsar 2010, chapters 2, 3)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.likelihoods.poisson_process import CountLikelihood, EventTimes
from panelcount.numerics.likelihoods.subject import Weighted
from panelcount.numerics.means import LogLinear
from panelcount.numerics.quadrature import IntegratedRate
from panelcount.numerics.solver import Control, Solution, maximize


@dataclass(frozen=True)
class Start:
    """A null fit in working coordinates, with the bounds and penalty that all refits keep."""

    params: Floats
    lower: Floats
    upper: Floats
    penalty: Floats


@dataclass(frozen=True)
class Score:
    """The events seen and expected in each window, and the covariance of their differences."""

    observed: Floats
    expected: Floats
    covariance: Floats

    @property
    def variance(self) -> Floats:
        """The variances; NaN where the null model leaves a window nothing to explain."""
        variance = np.diag(self.covariance)
        return np.where(variance > 1e-8 * self.expected + 1e-12, variance, np.nan)

    @property
    def statistic(self) -> Floats:
        """The standardised differences."""
        return (self.observed - self.expected) / np.sqrt(self.variance)


@dataclass(frozen=True)
class WindowFits:
    """A null likelihood for exact times, with a column of `windows` for each alternative.

    The parameters are the windows' coefficients, then the null model's.
    """

    loglik: CountLikelihood
    windows: Floats
    start: Start
    control: Control

    @property
    def _size(self) -> int:
        return int(self.windows.shape[1])

    @cached_property
    def _widened(self) -> CountLikelihood:
        loglik, mean, events = self.loglik, self.loglik.mean, self.loglik.event_times
        if isinstance(mean, LogLinear):
            mean = replace(mean, matrix=np.hstack([self.windows, mean.matrix]))
        else:
            assert isinstance(mean, IntegratedRate)
            at_rows = np.hstack([self.windows, mean.at_rows])
            mean = replace(mean, timed=np.pad(mean.timed, (self._size, 0)), at_rows=at_rows)
        assert events is not None
        inside = loglik.subjects.sum(loglik.counts[:, None] * self.windows)
        events = EventTimes(np.hstack([inside, events.matrix]), events.offset)
        return replace(loglik, mean=mean, event_times=events)

    def _padded(self, values: Floats) -> Floats:
        return np.append(np.zeros(self._size), values)

    @cached_property
    def _objective(self) -> Weighted:
        objective = Weighted(self._widened, np.ones(self.loglik.n_subjects))
        objective.penalty = self._padded(self.start.penalty)
        return objective

    def _fit(self, params: Floats, window: int | None) -> Solution:
        lower, upper = self._padded(self.start.lower), self._padded(self.start.upper)
        if window is not None:
            lower[window], upper[window] = -np.inf, np.inf
        return maximize(self._objective, params, lower, upper, self.control)

    @cached_property
    def null(self) -> Solution:
        """The fit with no window."""
        return self._fit(self._padded(self.start.params), None)

    def _information(self, params: Floats) -> tuple[Floats, Floats]:
        """Give the windows' score, and their information once the null parameters are estimated."""
        gradient, matrix = self._objective.derivatives(params)
        size, own = self._size, params[self._size :]
        free = size + np.flatnonzero((self.start.lower < own) & (own < self.start.upper))
        cross = matrix[free, :size]
        inverse = np.linalg.pinv(matrix[np.ix_(free, free)], 1e-11, hermitian=True)
        return gradient[:size], matrix[:size, :size] - cross.T @ inverse @ cross

    @cached_property
    def score(self) -> Score:
        """The score at the null fit."""
        gradient, covariance = self._information(self.null.params)
        observed = self.loglik.counts @ self.windows
        return Score(observed, observed - gradient, covariance)

    @cached_property
    def _alternatives(self) -> list[Solution]:
        return [self._fit(self.null.params, window) for window in range(self._size)]

    @property
    def infinite(self) -> Flags:
        """Which windows have no finite coefficient."""
        fits = enumerate(self._alternatives)
        return np.array([np.abs(fit.flat[k]).max(initial=0) > 1e-3 for k, fit in fits])

    def signed(self, test: str) -> Floats:
        """Give each window's statistic on the normal scale; NaN where it has none."""
        if not self.null.converged:
            return np.full(self._size, np.nan)
        if test == "score":
            return self.score.statistic
        values, base = np.full(self._size, np.nan), self._objective.value(self.null.params)
        for k, fit in enumerate(self._alternatives):
            if not fit.converged:
                continue
            if test == "lr":
                gain = 2 * (self._objective.value(fit.params) - base)
                values[k] = np.sign(fit.params[k]) * np.sqrt(max(gain, 0))
            else:
                values[k] = fit.params[k] * np.sqrt(max(self._information(fit.params)[1][k, k], 0))
        return values
