"""Covariances from the estimating equations at the estimate."""

from panelcount.numerics.arrays import Floats
from panelcount.numerics.information import Linearization, invert


def model_based(equations: Linearization, weights: Floats) -> Floats:
    """Give the inverse of the information."""
    inverse, _ = invert(equations.information(weights))
    return equations.basis @ inverse @ equations.basis.T


def sandwich(equations: Linearization, weights: Floats) -> Floats:
    """Give the covariance of Liang and Zeger (1986), with no small-sample factor."""
    inverse, _ = invert(equations.information(weights))
    return spread(equations.scores, equations.basis @ inverse, weights)


def spread(scores: Floats, bread: Floats, weights: Floats) -> Floats:
    """Add up the outer products of subjects' effects on the parameters."""
    effects = scores @ bread.T
    return effects.T @ (weights[:, None] * effects)
