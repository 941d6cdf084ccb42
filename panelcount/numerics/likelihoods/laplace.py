"""Normal random effects, integrated out by Laplace's method.

With h and H as in `posterior_modes`, both taken at the subject's mode, the log of the integral in
`normal_effects` is taken to be ``h - log det(H) / 2``.
"""

from dataclasses import dataclass, replace

import numpy as np

from panelcount.numerics.arrays import Floats
from panelcount.numerics.likelihoods.hlikelihood import Adjustment
from panelcount.numerics.likelihoods.laplace_derivatives import LaplaceEvaluation
from panelcount.numerics.likelihoods.normal_effects import EffectsEstimator, EffectsLikelihood
from panelcount.numerics.likelihoods.posterior_modes import AtModes


@dataclass(frozen=True)
class LaplaceLikelihood(EffectsLikelihood):
    """Laplace's approximation or, with an `adjustment`, the objective of the h-likelihood method."""

    adjustment: Adjustment | None = None

    def _log_integrals(self, at: AtModes) -> Floats:
        if self.adjustment is None:
            return at.modes.values + np.linalg.slogdet(at.modes.inverse)[1] / 2
        return at.modes.values + self.adjustment.values(at.root)

    def multipliers(self, params: Floats) -> tuple[Floats, Floats]:
        """Expand the posterior moments of each row's multiplier about the mode."""
        return self.at_modes(params).multipliers()

    def evaluate(self, params: Floats) -> LaplaceEvaluation:
        """Give the derivatives."""
        mean = self.mean.expand(self.split(params)[0])
        at = self.at_modes(params, mean.values)
        return LaplaceEvaluation(at, mean, self.event_times, self.adjustment)

    def freeze(self, params: Floats, weights: Floats) -> "LaplaceLikelihood":
        """Give the h-likelihood method's objective, with the rows' weights fixed at a fit's."""
        mean = self.mean.expand(self.split(params)[0])
        at = self.at_modes(params, mean.values)
        return replace(self, adjustment=Adjustment.around(at, mean, weights))


@dataclass(frozen=True)
class HierarchicalEstimator(EffectsEstimator):
    """The h-likelihood method."""

    loglik: LaplaceLikelihood

    def surrogate(self, params: Floats, weights: Floats) -> "HierarchicalEstimator":
        """Give the method's objective around a fit."""
        return replace(self, loglik=self.loglik.freeze(params, weights))
