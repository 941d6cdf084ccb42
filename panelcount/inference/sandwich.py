"""Covariances from the estimating equations at the estimate."""

import numpy as np

from panelcount.numerics.arrays import Floats
from panelcount.numerics.information import Linearization, invert

_BLOCK = 50_000  # subjects at a time


def model_based(equations: Linearization, weights: Floats) -> Floats:
    """Give the inverse of the information, widened for any noise in the likelihood itself."""
    inverse, _ = invert(equations.information(weights, model_based=True))
    if equations.noise and (noise := equations.noise()) is not None:
        inverse = inverse + inverse @ noise[np.ix_(equations.free, equations.free)] @ inverse
    return equations.basis @ inverse @ equations.basis.T


def sandwich(equations: Linearization, weights: Floats) -> Floats:
    """Give the covariance of Liang and Zeger (1986), with no small-sample factor."""
    return around(equations, equations.scores, invert(equations.information(weights))[0], weights)


def around(equations: Linearization, scores: Floats, inverse: Floats, weights: Floats) -> Floats:
    """Put an inverse information around the scores' outer products and any penalty."""
    bread = equations.basis @ inverse
    total = (bread * equations.roughness) @ bread.T
    for rows in (slice(first, first + _BLOCK) for first in range(0, len(scores), _BLOCK)):
        effects = scores[rows] @ bread.T
        total += effects.T @ (weights[rows, None] * effects)
    return total


def smoothing_bias(equations: Linearization, weights: Floats) -> Floats:
    """Give the penalty's share of the sandwich: the mean squared bias that smoothing brings.

    Resamples are all smoothed alike, so they cannot show it.
    """
    return around(
        equations, equations.scores[:0], invert(equations.information(weights))[0], weights
    )
