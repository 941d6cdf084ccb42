"""Log likelihoods that are sums over subjects, and the objective they give under weights.

With n subjects and p parameters, subject i has a log likelihood ``l_i``, a score ``U_i``, (p,), and
a negative Hessian ``H_i``, (p, p). The ``H_i`` are only ever summed, or multiplied by a vector.
"""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from panelcount.numerics.arrays import Floats
from panelcount.numerics.information import Information
from panelcount.numerics.likelihoods.cache import Cache


class Evaluation(Information, Protocol):
    """Every subject's score and observed information at one parameter vector."""

    @property
    def scores(self) -> Floats:
        """Each subject's score, (n, p)."""

    def gradient(self, weights: Floats) -> Floats:
        """Give ``sum_i weights[i] * U_i``, (p,)."""


class ScoreSums:
    """The part of an `Evaluation` that follows from having every subject's score at hand."""

    scores: Floats

    def gradient(self, weights: Floats) -> Floats:
        """Give ``sum_i weights[i] * U_i``, (p,)."""
        return weights @ self.scores


class SubjectLikelihood(Protocol):
    """The log likelihood of each subject, constants included."""

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""

    def values(self, params: Floats) -> Floats:
        """Give each subject's log likelihood, (n,); not finite where it has none."""

    def evaluate(self, params: Floats) -> Evaluation:
        """Give the derivatives."""


@dataclass
class WeightedLikelihood:
    """The objective ``sum_i weights[i] * l_i(params) - sum(penalty * params**2) / 2``.

    `weights` is (n,) and `penalty` (p,). The latest value and derivatives are remembered, as the
    penalty may change while they do not.
    """

    loglik: SubjectLikelihood
    weights: Floats
    penalty: Floats | float = 0.0
    _value: Cache[float] = field(default_factory=lambda: Cache(1), init=False)
    _derivatives: Cache[tuple[Floats, Floats]] = field(default_factory=lambda: Cache(1), init=False)

    def loglike(self, params: Floats) -> float:
        """Give the log likelihood; minus infinity where it has no value."""
        return self._value.get(params, self._sum_values)

    def unpenalized(self, params: Floats) -> tuple[Floats, Floats]:
        """Give the gradient, (p,), and negative Hessian, (p, p), of the log likelihood."""
        return self._derivatives.get(params, self._sum_derivatives)

    def _sum_values(self, params: Floats) -> float:
        with np.errstate(all="ignore"):
            value = self.weights @ np.where(self.weights > 0, self.loglik.values(params), 0)
        return float(value) if np.isfinite(value) else -np.inf

    def _sum_derivatives(self, params: Floats) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            at = self.loglik.evaluate(params)
            return at.gradient(self.weights), at.information(self.weights)

    def value(self, params: Floats) -> float:
        """Give the objective."""
        return self.loglike(params) - float(params @ (self.penalty * params)) / 2

    def derivatives(self, params: Floats) -> tuple[Floats, Floats]:
        """Give the gradient and negative Hessian of the objective."""
        gradient, curvature = self.unpenalized(params)
        return gradient - self.penalty * params, curvature + self.penalty * np.eye(len(params))
