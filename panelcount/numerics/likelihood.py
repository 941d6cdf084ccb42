"""The mixed Poisson likelihood of interval counts, under weights for subjects."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from panelcount.numerics.arrays import Floats
from panelcount.numerics.frailty import Gamma
from panelcount.numerics.information import OuterProducts
from panelcount.numerics.means import Mean
from panelcount.numerics.segments import Segments

# An interval where the mean is flat has no variance and so infinite information. Variances are held
# above this share of a typical one, which gives the limiting covariance to about eight digits.
_LEAST_VARIANCE = 1e-8


@dataclass(frozen=True)
class CountLikelihood:
    """Counts that are Poisson with means `mean`, given their subject's frailty."""

    mean: Mean
    counts: Floats
    subjects: Segments
    weights: Floats
    frailty: Gamma = field(default_factory=Gamma)

    @cached_property
    def totals(self) -> Floats:
        """Each subject's number of events."""
        return self.subjects.sum(self.counts)

    @cached_property
    def _row_weights(self) -> Floats:
        return self.weights[self.subjects.owner]

    @cached_property
    def _events(self) -> tuple[np.ndarray, Floats]:
        """The rows whose events count under the weights, and their weighted counts."""
        weighted = self._row_weights * self.counts
        rows = np.flatnonzero(weighted)
        return rows, weighted[rows]

    def value(self, params: Floats) -> float:
        """Give the log likelihood without its constants; minus infinity where it has no value."""
        rows, counts = self._events
        with np.errstate(all="ignore"):
            means = self.mean.values(params)
            mixing = self.frailty.log_kernel(self.totals, self.subjects.sum(means))
            value = counts @ np.log(means[rows]) + self.weights @ mixing
        return float(value) if np.isfinite(value) else -np.inf

    def loglike(self, params: Floats) -> float:
        """Give the log likelihood, constants included."""
        rows, counts = self._events
        means = self.mean.values(params)
        mixing = self.frailty.log_mixing(self.totals, self.subjects.sum(means))
        constant = self._row_weights @ special.gammaln(self.counts + 1)
        return float(counts @ np.log(means[rows]) + self.weights @ mixing - constant)

    def derivatives(self, params: Floats) -> tuple[Floats, Floats]:
        """Give the gradient of the log likelihood and its negative Hessian."""
        rows, counts = self._events
        mean = self.mean.expand(params)
        frailty, spread = self.frailty.posterior(self.totals, self.subjects.sum(mean.values))
        slope = -(self.weights * frailty)[self.subjects.owner]
        slope[rows] += counts / mean.values[rows]
        relative = mean.jacobian[rows] / mean.values[rows, None]
        curvature = relative.T @ (counts[:, None] * relative) - mean.curvature(slope)
        if self.frailty.variance:
            totals = self.subjects.sum(mean.jacobian)
            curvature -= totals.T @ ((self.weights * spread)[:, None] * totals)
        return slope @ mean.jacobian, curvature

    def linearize(
        self, params: Floats, free: np.ndarray
    ) -> tuple[Floats, tuple[OuterProducts, ...]]:
        """Give each subject's score and expected information for the `free` parameters.

        These are ``D' inv(V) (y - mean)`` and ``D' inv(V) D``. The covariance V is diagonal plus
        rank one, so its inverse is too, and no matrix is formed for any subject.
        """
        mean = self.mean.expand(params)
        jacobian, owner = mean.jacobian[:, free], self.subjects.owner
        expected = self.subjects.sum(mean.values)
        frailty, _ = self.frailty.posterior(self.totals, expected)
        rows, _ = self._events
        slope = -frailty[owner]
        slope[rows] += self.counts[rows] / mean.values[rows]
        # Without the monotone constraint an interval with no events can have a negative mean.
        variance = np.abs(mean.values)
        variance = np.maximum(variance, _LEAST_VARIANCE * np.median(variance[rows]))
        parts = [OuterProducts(jacobian, 1 / variance, owner)]
        if self.frailty.variance:
            shrinkage = -1 / (1 / self.frailty.variance + self.subjects.sum(variance))
            everyone = np.arange(len(self.subjects))
            parts.append(OuterProducts(self.subjects.sum(jacobian), shrinkage, everyone))
        return self.subjects.sum(slope[:, None] * jacobian), tuple(parts)
