"""Statistics for adding columns to a fitted log rate, one at a time (Cigsar 2010, chapters 2, 3)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.efficient_score import efficient_score
from panelcount.numerics.integrated_rate import IntegratedRate
from panelcount.numerics.likelihoods.poisson_process import CountLikelihood, EventTimes
from panelcount.numerics.likelihoods.subject import WeightedLikelihood
from panelcount.numerics.means import LogLinear
from panelcount.numerics.solver import Control, Solution, maximize


@dataclass(frozen=True)
class NullFit:
    """A null fit in working coordinates, with the bounds and penalty that all refits keep."""

    params: Floats
    lower: Floats
    upper: Floats
    penalty: Floats


@dataclass(frozen=True)
class Score:
    """The events seen and expected in each window, and the covariance of their differences.

    The score is ``observed - expected``, of shape (windows,), and its `covariance` is the efficient
    information, (windows, windows).
    """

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

    `windows` is (rows, windows). The parameters are their coefficients b, then the null model's.
    Alternative k adds ``b[k] * windows[:, k]`` to the log rate. With U the score, I the efficient
    information and l the penalised log likelihood, its statistics on the normal scale are::

        score   U[k] / sqrt(I[k, k])                  at the null fit
        Wald    b[k] * sqrt(I[k, k])                  at the alternative's fit
        LR      sign(b[k]) * sqrt(2 * (l_k - l_null))
    """

    loglik: CountLikelihood
    windows: Floats
    start: NullFit
    control: Control

    @property
    def _size(self) -> int:
        return int(self.windows.shape[1])

    @cached_property
    def _objective(self) -> WeightedLikelihood:
        """The null likelihood with the windows' columns put first."""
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
        wide, penalty = replace(loglik, mean=mean, event_times=events), self.start.penalty
        return WeightedLikelihood(wide, np.ones(loglik.n_subjects), self._padded(penalty))

    def _padded(self, values: Floats) -> Floats:
        return np.append(np.zeros(self._size), values)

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
        own = params[self._size :]
        estimated = (self.start.lower < own) & (own < self.start.upper)
        return gradient[: self._size], efficient_score(matrix, estimated)[1]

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
