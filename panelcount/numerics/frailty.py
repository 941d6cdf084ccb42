"""Frailties, which reach the likelihood only through a subject's observed and expected totals."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from panelcount.numerics.arrays import Floats

# Below this variance, differences of gamma functions cancel and Stirling's series takes over.
_SERIES_BELOW = 0.01


@dataclass(frozen=True)
class Gamma:
    """A gamma frailty with mean 1; a variance of zero gives the Poisson process."""

    variance: float = 0.0

    def log_mixing(self, observed: Floats, expected: Floats) -> Floats:
        """Give ``log E[z**observed * exp(-z * expected)]`` over the frailty z."""
        return self.log_kernel(observed, expected) + self._log_moment(observed)

    def log_kernel(self, observed: Floats, expected: Floats) -> Floats:
        """Give the part of `log_mixing` that depends on the expected totals."""
        if self.variance == 0:
            return -expected
        return -(observed + 1 / self.variance) * np.log1p(self.variance * expected)

    def _log_moment(self, observed: Floats) -> Floats:
        """Give ``log E[z**observed]``."""
        if self.variance == 0:
            return np.zeros_like(observed)
        shape = 1 / self.variance
        total = observed + shape
        if self.variance > _SERIES_BELOW:
            return special.gammaln(total) - special.gammaln(shape) - observed * np.log(shape)
        tail = (1 / total - 1 / shape) / 12 - (total**-3.0 - shape**-3.0) / 360
        return (total - 0.5) * np.log1p(observed / shape) - observed + tail

    def posterior(self, observed: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """Give the mean and variance of each subject's frailty, given its total."""
        spread = 1 + self.variance * expected
        mean = (1 + self.variance * observed) / spread
        return mean, mean * self.variance / spread

    def variance_score(self, observed: Floats, expected: Floats) -> Floats:
        """Give the derivative of `log_mixing` in the variance."""
        if self.variance == 0:
            return ((observed - expected) ** 2 - observed) / 2
        shape = 1 / self.variance
        total = observed + shape
        excess = (observed - expected) / (shape + expected)
        if self.variance > _SERIES_BELOW:
            tail = special.digamma(total) - special.digamma(shape) - np.log1p(observed / shape)
        else:
            tail = observed / (2 * shape * total)
            tail += (shape**-2.0 - total**-2.0) / 12 - (shape**-4.0 - total**-4.0) / 120
        return shape**2 * (excess - np.log1p(excess) - tail)
