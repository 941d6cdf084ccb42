"""Frailty laws, which reach the likelihood only through a subject's observed and expected totals.

All have mean 1. Each is known by ``log E[z**observed * exp(-z * expected)]``, whose first two
derivatives in the expected total are minus the posterior mean of z, and its posterior variance.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special, stats

from panelcount.numerics.arrays import Floats

# Below this variance, differences of gamma functions cancel and Stirling's series takes over.
_SERIES_BELOW = 0.01
_GRID = np.linspace(0, 1, 72)


class FrailtyDistribution(Protocol):
    """The distribution of a frailty z."""

    @property
    def variance(self) -> float:
        """The variance of z."""

    def log_marginal(self, observed: Floats, expected: Floats) -> Floats:
        """Give ``log E[z**observed * exp(-z * expected)]``."""

    def posterior(self, observed: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """Give the mean and variance of each subject's frailty, given its total."""

    def frozen(self) -> stats.rv_continuous:
        """Give an object with scipy's ``pdf`` and ``rvs``, if the variance is positive."""


@dataclass(frozen=True)
class Gamma:
    """The gamma law; a variance of zero gives the Poisson process."""

    variance: float = 0.0

    def log_marginal(self, observed: Floats, expected: Floats) -> Floats:
        """Give ``log E[z**observed * exp(-z * expected)]``."""
        if self.variance == 0:
            return -expected
        shape = 1 / self.variance
        total = observed + shape
        if self.variance > _SERIES_BELOW:
            moment = special.gammaln(total) - special.gammaln(shape) - observed * np.log(shape)
        else:
            tail = (1 / total - 1 / shape) / 12 - (total**-3.0 - shape**-3.0) / 360
            moment = (total - 0.5) * np.log1p(observed / shape) - observed + tail
        return np.asarray(moment - total * np.log1p(self.variance * expected))

    def posterior(self, observed: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """Give the mean and variance of each subject's frailty, given its total."""
        spread = 1 + self.variance * expected
        mean = (1 + self.variance * observed) / spread
        return mean, mean * self.variance / spread

    def frozen(self) -> stats.rv_continuous:
        """Give scipy's form of the law."""
        return stats.gamma(1 / self.variance, scale=self.variance)

    def variance_score(self, observed: Floats, expected: Floats) -> Floats:
        """Give the derivative of `log_marginal` in the variance."""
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


@dataclass(frozen=True)
class GammaMixture:
    """A mixture of gamma laws that each have mean 1 (Dehghani, 2018)."""

    shares: Floats
    variances: Floats

    @property
    def variance(self) -> float:
        """The variance of the mixture."""
        return float(self.shares @ self.variances)

    def _joint(self, observed: Floats, expected: Floats) -> Floats:
        parts = [Gamma(variance).log_marginal(observed, expected) for variance in self.variances]
        return np.log(self.shares)[:, None] + parts

    def log_marginal(self, observed: Floats, expected: Floats) -> Floats:
        """Give ``log E[z**observed * exp(-z * expected)]``."""
        return np.asarray(np.logaddexp.reduce(self._joint(observed, expected)))

    def posterior(self, observed: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """Give the mean and variance of each subject's frailty, given its total."""
        chance = special.softmax(self._joint(observed, expected), axis=0)
        parts = np.array([Gamma(v).posterior(observed, expected) for v in self.variances])
        mean = np.sum(chance * parts[:, 0], axis=0)
        return mean, np.sum(chance * (parts[:, 1] + (parts[:, 0] - mean) ** 2), axis=0)

    def frozen(self) -> "GammaMixture":
        """Give an object with ``pdf`` and ``rvs``."""
        return self

    def pdf(self, z: Floats) -> Floats:
        """Give the density; a component with no variance is a point at 1, and adds none."""
        pairs = zip(self.shares, self.variances, strict=True)
        return sum((p * Gamma(v).frozen().pdf(z) for p, v in pairs if v), np.zeros(len(z)))

    def rvs(self, size: int, random_state: np.random.Generator) -> Floats:
        """Draw frailties."""
        variance = np.maximum(random_state.choice(self.variances, size, p=self.shares), 1e-30)
        return np.asarray(random_state.gamma(1 / variance, variance))


@dataclass(frozen=True)
class Lognormal:
    """The lognormal law, integrated by the trapezoidal rule around each subject's mode."""

    variance: float

    def _posterior_grid(self, observed: Floats, expected: Floats) -> tuple[Floats, Floats, Floats]:
        """Give log z on a grid, the masses there, and the log of the factor taken out of them."""
        square = np.log1p(self.variance)
        with np.errstate(divide="ignore"):
            pull = special.wrightomega(np.log(square * expected) + square * (observed - 0.5))
        shift = square * observed - pull
        mode, height = shift - square / 2, (pull / square)[:, None]

        def fall(d: Floats) -> Floats:
            return height * (np.expm1(d) - d) + d**2 / (2 * square)

        # The grid ends where the integrand has fallen by exp(-32); Newton's steps close in on that.
        right = np.minimum(8 / np.sqrt(height + 1 / square), np.log1p(70 / (height + 1e-300)) + 1)
        ends = np.hstack([np.full_like(right, -8 * np.sqrt(square)), right])
        for _ in range(6):
            ends = ends - (fall(ends) - 32) / (height * np.expm1(ends) + ends / square)
        steps = ends[:, :1] + np.diff(ends) * _GRID
        peak = observed * mode - height[:, 0] - shift**2 / (2 * square)
        spacing = np.diff(ends)[:, 0] * _GRID[1] / np.sqrt(2 * np.pi * square)
        return mode[:, None] + steps, np.exp(-fall(steps)), peak + np.log(spacing)

    def log_marginal(self, observed: Floats, expected: Floats) -> Floats:
        """Give ``log E[z**observed * exp(-z * expected)]``."""
        _, masses, factor = self._posterior_grid(observed, expected)
        return factor + np.log(masses.sum(axis=1))

    def posterior(self, observed: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """Give the mean and variance of each subject's frailty, given its total."""
        logs, masses, _ = self._posterior_grid(observed, expected)
        z, masses = np.exp(logs), masses / masses.sum(axis=1, keepdims=True)
        mean = np.sum(masses * z, axis=1)
        return mean, np.sum(masses * (z - mean[:, None]) ** 2, axis=1)

    def frozen(self) -> stats.rv_continuous:
        """Give scipy's form of the law."""
        square = np.log1p(self.variance)
        return stats.lognorm(np.sqrt(square), scale=np.exp(-square / 2))


@dataclass(frozen=True)
class Conditional:
    """No law at all: the likelihood is conditional on each subject's total."""

    variance: float = np.nan

    def log_marginal(self, observed: Floats, expected: Floats) -> Floats:
        """Give what stands in place of the mixing integral."""
        return np.asarray(special.gammaln(observed + 1) - special.xlogy(observed, expected))

    def posterior(self, observed: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """Give each subject's own estimated frailty, and the variance of that estimate."""
        mean = np.divide(observed, expected, out=np.zeros(len(observed)), where=observed > 0)
        return mean, np.divide(mean, expected, out=np.zeros(len(observed)), where=observed > 0)

    def frozen(self) -> stats.rv_continuous:
        """Refuse, as there is none."""
        raise ValueError("frailty='fixed' assumes no distribution for the frailties.")
