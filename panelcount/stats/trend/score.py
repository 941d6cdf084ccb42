"""The score for a trend in the rate, given the number of events in each stratum.

The log rate is a constant for each stratum, plus covariates, plus a multiple of the trend's shape
(Cigsar 2010, sections 4.3 and 5.2). A stratum is one process, or all of them. Given a
stratum's n events, their times are independent with density proportional to exp(c(t) @ params),
where c holds the shape and the covariates. So, with moments taken under that density::

    l = sum over events of c @ params - sum over strata of n * log integral of exp(c(t) @ params) dt
    U = sum over events of (c - E[c]),      I = sum over strata of n * Cov[c]

The covariates' effects maximise l with no trend. With U_i a process's efficient score for the
shape, and I the efficient information, two statistics are standard normal::

    Laplace   sum(U_i) / sqrt(I)
    robust    sum(U_i) / sqrt(sum(U_i**2))
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelcount.numerics.arrays import Floats, Ints
from panelcount.numerics.efficient_score import efficient_score
from panelcount.numerics.information import invert
from panelcount.numerics.segments import Segments

_MAXITER = 100
_HALVINGS = 40


@dataclass(frozen=True)
class NullRate:
    """The rate with no trend: each tile's `share` of its stratum, and the columns' moments.

    The shapes are `log_total` (strata,), `share` (tiles,), `mean` (strata, columns) and `centred`
    (tiles, columns).
    """

    log_total: Floats
    share: Floats
    mean: Floats
    centred: Floats


@dataclass(frozen=True)
class TrendScore:
    """Each process's score, net of the covariates, and their sum's variance for Poisson data."""

    scores: Floats
    information: float
    null: NullRate


@dataclass(frozen=True)
class Exposure:
    """Time at risk in tiles, sorted by process.

    In `columns` (tiles, columns), the first is the shape and the rest are covariates, of about unit
    range. `log_weight` (tiles,) is the log of each width, plus any offset.
    """

    processes: Segments
    common: bool
    columns: Floats
    log_weight: Floats

    @cached_property
    def strata(self) -> Segments:
        """The runs of tiles that share a constant."""
        return Segments(np.zeros_like(self.processes.owner)) if self.common else self.processes

    @cached_property
    def unadjusted(self) -> NullRate:
        """The rate when no covariate has an effect."""
        return self._rate(np.zeros(self.columns.shape[1] - 1))

    def stratum_of(self, process: Ints) -> Ints:
        """Give the strata of some processes."""
        return np.zeros_like(process) if self.common else process

    def _rate(self, effects: Floats) -> NullRate:
        strata, linear = self.strata, self.log_weight + self.columns[:, 1:] @ effects
        peak = np.maximum.reduceat(linear, strata.first)
        weight = np.exp(linear - peak[strata.owner])
        total = strata.sum(weight)
        share = weight / total[strata.owner]
        mean = strata.sum(share[:, None] * self.columns)
        return NullRate(peak + np.log(total), share, mean, self.columns - mean[strata.owner])

    def information(self, null: NullRate, counts: Floats) -> Floats:
        """Give the information matrix of all columns, for the strata's numbers of events."""
        return null.centred.T @ ((counts[self.strata.owner] * null.share)[:, None] * null.centred)

    def _fit(self, counts: Floats, totals: Floats) -> NullRate:
        """Maximise the conditional likelihood of the covariates, whose sums are `totals`."""
        # Every resample is fitted here. With `solver.maximize`, resampling 60 processes with one
        # covariate took 1.5 times as long (the median of nine alternating runs).
        effects, null = np.zeros(len(totals)), self.unadjusted
        if not len(totals):
            return null
        for _ in range(_MAXITER):
            gradient = totals - counts @ null.mean[:, 1:]
            step = invert(self.information(null, counts)[1:, 1:])[0] @ gradient
            if (promise := step @ gradient) < 1e-13:
                return null
            for _ in range(_HALVINGS):
                trial = self._rate(effects + step)
                if promise < 1e-6 or totals @ step >= counts @ (trial.log_total - null.log_total):
                    break
                step = step / 2
            effects, null = effects + step, trial
        raise np.linalg.LinAlgError("The covariates' effects did not converge.")

    def score(self, process: Ints, columns: Floats) -> TrendScore:
        """Give the score of events that have these processes and values of the columns."""
        stratum = self.stratum_of(process)
        counts = np.bincount(stratum, minlength=len(self.strata)).astype(float)
        null = self._fit(counts, columns[:, 1:].sum(axis=0))
        covariates = np.ones(columns.shape[1] - 1, dtype=bool)
        projection, information = efficient_score(self.information(null, counts), covariates, 1e-13)
        net = projection[:, 0]
        scores = np.bincount(process, (columns - null.mean[stratum]) @ net, len(self.processes))
        if self.common:
            scores = scores - counts * self.processes.sum(null.share * (null.centred @ net))
        return TrendScore(np.asarray(scores, dtype=float), information.item(), null)


def self_normalised(scores: Floats) -> float:
    """Divide a sum of independent terms of mean zero by its robust standard deviation."""
    return float(scores.sum() / np.sqrt(scores @ scores))
