"""A quick form of the likelihood of counts, for follow-up with no gaps and fixed covariates.

A row's mean is ``mu_r = exp(level_r) (1 - exp(-rise_r))``, both linear in the parameters, and a
subject's means add up to that of its whole follow-up. So the `CountLikelihood` is::

    l_i = sum_r y_r level_r + sum_r y_r log(1 - exp(-rise_r)) + log E[z**Y_i exp(-z M_i)] + constant

The first sum is found once, and the last term needs one row for each subject. Only the second runs
over rows, and only in the columns of the terms in time.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from panelcount.numerics.arrays import Floats, Ints, weighted_product
from panelcount.numerics.likelihoods.poisson_process import (
    CountEvaluation,
    CountLikelihood,
    EventTimes,
)
from panelcount.numerics.means import Increments, Mean
from panelcount.numerics.segments import Segments


@dataclass(frozen=True)
class _Rises:
    """The R rows that have events and a finite rise, which is ``matrix @ params[columns] + offset``."""

    columns: Ints
    matrix: Floats
    offset: Floats
    counts: Floats
    owner: Ints

    def at(self, params: Floats) -> Floats:
        return self.matrix @ params[self.columns] + self.offset


@dataclass
class TelescopedLikelihood(CountLikelihood):
    """Its rows are whole subjects. It serves the search for a maximum: values and summed derivatives."""

    rises: _Rises = field(kw_only=True)

    @classmethod
    def of(
        cls, rows: Increments, whole: Mean, counts: Floats, subjects: Segments
    ) -> CountLikelihood:
        """Build it from the means of the `rows`, and those of each subject's `whole` follow-up."""
        used = np.flatnonzero((counts > 0) & np.isfinite(rows.rise_offset))
        columns = np.flatnonzero(rows.rise.any(axis=0))
        matrix = rows.rise.T[columns].take(used, axis=1).T
        rises = _Rises(columns, matrix, rows.rise_offset[used], counts[used], subjects.owner[used])
        constants = subjects.sum(counts * rows.offset - special.gammaln(counts + 1))
        linear = EventTimes(subjects.sum(counts[:, None] * rows.level), constants)
        alone = Segments(np.arange(len(subjects)))
        return cls(whole, subjects.sum(counts), alone, event_times=linear, rises=rises)

    def values(self, params: Floats) -> Floats:
        """Give each subject's log likelihood; not finite where it has none."""
        rises = self.rises
        terms = rises.counts * np.log(-np.expm1(-rises.at(params)))
        return super().values(params) + np.bincount(rises.owner, terms, self.n_subjects)

    def evaluate(self, params: Floats) -> CountEvaluation:
        """Give the derivatives."""
        return _TelescopedEvaluation(self, params)


class _TelescopedEvaluation(CountEvaluation):
    """With ``q = 1 / expm1(rise)``, a rise has the slope ``y q`` and the curvature ``y q (1 + q)``."""

    def __init__(self, loglik: TelescopedLikelihood, params: Floats) -> None:
        super().__init__(loglik, params)
        self._rises, rise = loglik.rises, loglik.rises.at(params)
        # A subject with no weight may have events where the mean is flat; it then adds nothing.
        self._odds = np.divide(1.0, np.expm1(rise), out=np.zeros(len(rise)), where=rise > 0)

    def _slopes(self, weights: Floats) -> Floats:
        return weights[self._rises.owner] * self._rises.counts * self._odds

    def gradient(self, weights: Floats) -> Floats:
        total = super().gradient(weights)
        total[self._rises.columns] += self._slopes(weights) @ self._rises.matrix
        return total

    def information(self, weights: Floats) -> Floats:
        total, rises = super().information(weights), self._rises
        factors = self._slopes(weights) * (1 + self._odds)
        total[np.ix_(rises.columns, rises.columns)] += weighted_product(
            rises.matrix, factors, rises.matrix
        )
        return total
