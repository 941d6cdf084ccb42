"""Log likelihoods that are sums over subjects, and the objective they give under weights."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from panelcount.numerics.arrays import Floats


class Evaluation(Protocol):
    """The derivatives of every subject's log likelihood at one parameter vector.

    With `total` and `times` it is also the observed information.
    """

    @property
    def scores(self) -> Floats:
        """Each subject's gradient."""

    def gradient(self, weights: Floats) -> Floats:
        """Add up the gradients under weights for subjects."""

    def information(self, weights: Floats) -> Floats:
        """Add up the negative Hessians under weights for subjects."""

    def hessian_product(self, direction: Floats) -> Floats:
        """Multiply each subject's negative Hessian by a vector."""


class ScoreSums:
    """The part of an `Evaluation` that follows from having every subject's score at hand."""

    scores: Floats

    def gradient(self, weights: Floats) -> Floats:
        """Add up the gradients under weights for subjects."""
        return weights @ self.scores


class SubjectLikelihood(Protocol):
    """The log likelihood of each subject, constants included."""

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""

    def values(self, params: Floats) -> Floats:
        """Give each subject's log likelihood; not finite where it has none."""

    def evaluate(self, params: Floats) -> Evaluation:
        """Give the derivatives."""


@dataclass
class WeightedLikelihood:
    """A kernel as an objective: its weighted sum, less ``sum(penalty * params**2) / 2``.

    The latest value and derivatives are remembered, as the penalty may change while they do not.
    """

    loglik: SubjectLikelihood
    weights: Floats
    penalty: Floats | float = 0.0
    _value: tuple[bytes, float] = field(default=(b"", 0.0), init=False)
    _derivatives: tuple[bytes, Floats, Floats] | None = field(default=None, init=False)

    def loglike(self, params: Floats) -> float:
        """Give the log likelihood; minus infinity where it has no value."""
        if self._value[0] != params.tobytes():
            with np.errstate(all="ignore"):
                value = self.weights @ np.where(self.weights > 0, self.loglik.values(params), 0)
            self._value = params.tobytes(), float(value) if np.isfinite(value) else -np.inf
        return self._value[1]

    def unpenalized(self, params: Floats) -> tuple[Floats, Floats]:
        """Give the gradient and negative Hessian of the log likelihood."""
        if self._derivatives is None or self._derivatives[0] != params.tobytes():
            with np.errstate(all="ignore"):
                at = self.loglik.evaluate(params)
                self._derivatives = (
                    params.tobytes(),
                    at.gradient(self.weights),
                    at.information(self.weights),
                )
        return self._derivatives[1:]

    def value(self, params: Floats) -> float:
        """Give the objective."""
        return self.loglike(params) - float(params @ (self.penalty * params)) / 2

    def derivatives(self, params: Floats) -> tuple[Floats, Floats]:
        """Give the gradient and negative Hessian of the objective."""
        gradient, curvature = self.unpenalized(params)
        return gradient - self.penalty * params, curvature + self.penalty * np.eye(len(params))


Weighted = WeightedLikelihood
