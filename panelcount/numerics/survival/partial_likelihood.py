"""Cox's partial likelihood for recurrent events (Andersen and Gill, 1982; Lin et al., 2000).

Row r has the weight w, the columns x (p,) and the risk ``e = exp(x @ params + offset)``. With the
jumps k, their `mass` and the shares at risk c of `risk_sets.Jumps`::

    S[k] = sum_r c[r, k] w[r] e[r]                  the total risk
    m[k] = sum_r c[r, k] w[r] e[r] x[r] / S[k]      the mean of the columns
    size[k] = mass[k] / S[k]                        the baseline's jump

    log likelihood = sum_r w[r] events[r] log e[r] - sum_k mass[k] log S[k]

A row's score is the sum over k of its observed less expected events times ``x[r] - m[k]``, and its
information is the sum of its expected events times the outer product of that difference.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from panelcount.numerics.arrays import Floats, weighted_product
from panelcount.numerics.influence import StepInfluence
from panelcount.numerics.likelihoods.cache import Cache
from panelcount.numerics.survival.risk_sets import Jumps

# Beyond this range of log risks, running totals would lose too many digits.
_WIDE = 10.0


@dataclass(frozen=True)
class Rates:
    """The rows' `risk` (R,) and the baseline's `sizes` (K,) at one point, with the derivatives there.

    `columns` is (p, R). `slopes` (p, K), minus the derivatives of the log sizes, are the means m
    unless they are given. Risks are divided by ``exp(shift)``, and the sizes multiplied by it.
    """

    jumps: Jumps
    columns: Floats
    risk: Floats
    totals: Floats
    shift: float
    given_slopes: Floats | None = None

    @cached_property
    def sizes(self) -> Floats:
        """The baseline's jumps (K,)."""
        return self.jumps.mass / self.totals

    @cached_property
    def expected(self) -> Floats:
        """Each row's expected number of events (R,)."""
        return self.risk * self.jumps.accrued(self.sizes)

    @cached_property
    def means(self) -> Floats:
        """The means m (p, K)."""
        return self._sums(self.jumps.row_weights * self.risk)

    @property
    def slopes(self) -> Floats:
        """Minus the derivatives of the log sizes (p, K)."""
        return self.means if self.given_slopes is None else self.given_slopes

    def _sums(self, weighted_risk: Floats) -> Floats:
        sums = np.empty((len(self.columns), len(self.totals)))
        for found, x in zip(sums, self.columns, strict=True):
            np.divide(self.jumps.at_risk(weighted_risk * x), self.totals, out=found)
        return sums

    def gradient(self, weights: Floats) -> Floats:
        """Give the total score (p,) under the weights that the jumps have."""
        return self.columns @ (self.jumps.weighted_events - self.jumps.row_weights * self.expected)

    def information(self, weights: Floats) -> Floats:
        """Give the information (p, p) under any weights, with the baseline's jumps as they are.

        Unless the slopes are given, the means are those under the weights. So a column that the
        weights leave the same in every row has no information.
        """
        jumps, x, slopes = self.jumps, self.columns.T, self.slopes.T
        if self.given_slopes is None and np.array_equal(weights, jumps.weights):
            return self._whole.copy()
        by_row = weights[jumps.sets.subject]
        sums, share = (
            self._sums(by_row * self.risk).T,
            jumps.at_risk(by_row * self.risk) / self.totals,
        )
        if self.given_slopes is None:
            slopes = sums / np.where(share > 1e-9, share, np.inf)[:, None]
        cross = weighted_product(sums, jumps.mass, slopes)
        between = weighted_product(slopes, jumps.mass * share, slopes)
        total = weighted_product(x, by_row * self.expected, x) - cross - cross.T + between
        return total * self.varying(weights)

    def varying(self, weights: Floats) -> Floats:
        """Give 1 (p, p), but 0 for a column that is the same in all the rows that have weight."""
        if weights.all():
            return np.ones((len(self.columns), len(self.columns)))
        kept = weights[self.jumps.sets.subject] > 0
        lost = (np.ptp(self.columns[:, kept], axis=1) == 0) & (np.ptp(self.columns, axis=1) > 0)
        return 1.0 * np.outer(~lost, ~lost)

    @cached_property
    def _whole(self) -> Floats:
        return self.information_times(np.ones(len(self.totals)))

    def information_times(self, factor: Floats) -> Floats:
        """Give the information (p, p), with each jump's part multiplied by a `factor` (K,)."""
        jumps, x, means = self.jumps, self.columns.T, self.means.T
        level = (factor == 1).all()
        expected = self.expected if level else self.risk * jumps.accrued(self.sizes * factor)
        within = weighted_product(x, jumps.row_weights * expected, x)
        return within - weighted_product(means, jumps.mass * factor, means)

    @cached_property
    def scores(self) -> Floats:
        """Each subject's score (n, p)."""
        return self.scores_times(np.ones(len(self.totals)))

    def scores_times(self, factor: Floats) -> Floats:
        """Give the subjects' scores (n, p), with each jump's part multiplied by a `factor` (K,)."""
        jumps, sizes = self.jumps, self.sizes * factor
        residual = jumps.at_events(factor) - self.risk * jumps.accrued(sizes)
        scores, risk = np.empty((len(self.columns), len(jumps.weights))), self.risk
        weighted = jumps.row_weights * risk
        for found, x, m in zip(scores, self.columns, self.slopes, strict=True):
            own = x * residual - jumps.at_events(factor * m) + risk * jumps.accrued(sizes * m)
            found[:] = jumps.sets.by_subject(own)
            found += jumps.through_weights(weighted * x, sizes)
            found -= jumps.through_weights(weighted, sizes * m)
        return scores.T

    def hessian_product(self, direction: Floats) -> Floats:
        """Multiply each subject's information by a vector, (n, p)."""
        jumps, along, moved = self.jumps, direction @ self.columns, direction @ self.slopes
        own = along * self.expected - self.risk * jumps.accrued(self.sizes * moved)
        products = np.empty((len(direction), len(jumps.weights)))
        for found, x, m in zip(products, self.columns, self.slopes, strict=True):
            mean = along * jumps.accrued(self.sizes * m) - jumps.accrued(self.sizes * m * moved)
            found[:] = jumps.sets.by_subject(x * own - self.risk * mean)
        return products.T

    def baseline(self, model_based: bool) -> StepInfluence:
        """Give the influence on the cumulative baseline, as `Linearization.baseline` does."""
        jumps, sets = self.jumps, self.jumps.sets
        if model_based:
            variances = jumps.by_time(self.sizes / self.totals)
            return StepInfluence.independent(variances, sets.stratum_end)
        accruals = jumps.accruals(self.risk, self.sizes, self.totals)
        return StepInfluence.accruing(sets.n_subjects, accruals, sets.stratum_end)


@dataclass(frozen=True)
class PartialLikelihood:
    """The log partial likelihood under the weights that its `jumps` have.

    `columns` is (p, R) and `offset` (R,).
    """

    jumps: Jumps
    columns: Floats
    offset: Floats
    _cache: Cache[tuple[Floats, Rates]] = field(default_factory=lambda: Cache(1), init=False)

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return self.jumps.sets.n_subjects

    @cached_property
    def _careful(self) -> Jumps:
        return replace(self.jumps, careful=True)

    def _at(self, params: Floats) -> tuple[Floats, Rates]:
        log_risk = params @ self.columns + self.offset
        shift = float(log_risk.max())
        log_risk -= shift
        jumps, risk = self._careful if log_risk.min() < -_WIDE else self.jumps, np.exp(log_risk)
        totals = jumps.at_risk(jumps.row_weights * risk)
        return log_risk, Rates(jumps, self.columns, risk, totals, shift)

    def log_risk(self, params: Floats) -> Floats:
        """Give the log of the rows' risks (R,), less the `shift`."""
        return self._cache.get(params, self._at)[0]

    def values(self, params: Floats) -> Floats:
        """Give an equal share of the log likelihood for each unit of weight (n,)."""
        jumps, (log_risk, rates) = self.jumps, self._cache.get(params, self._at)
        total = jumps.weighted_events @ log_risk - jumps.mass @ np.log(rates.totals)
        return np.full(self.n_subjects, total / jumps.weights.sum())

    def evaluate(self, params: Floats) -> Rates:
        """Give the derivatives."""
        return self._cache.get(params, self._at)[1]
