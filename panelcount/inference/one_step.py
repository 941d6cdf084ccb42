"""Resampled estimates from one scoring step in place of a refit.

A step answers the *change* in the total score, which is not zero at an active constraint. Like the
sandwich, it uses the whole information matrix and holds any penalty fixed.
"""

import numpy as np

from panelcount.inference.sandwich import around
from panelcount.numerics.arrays import Floats
from panelcount.numerics.information import Linearization, invert

# An observed information may come from differences, which leave a trace where there should be none.
_NOTHING_LEFT = 1e-7


def leave_one_out(equations: Linearization) -> Floats:
    """Give the change in the parameters without each subject; NaN where one is then unknown."""
    scores = equations.scores
    everyone = np.ones(len(scores))
    total = equations.information(everyone)
    inverse, unknown = invert(total)
    steps = np.empty_like(scores)
    for rows, own in equations.by_subject():
        # Only a subject whose leverage nears 1 can take all the information on some direction.
        delicate = np.flatnonzero((np.tensordot(own, inverse) > 0.9) | bool(unknown.size))
        rest = np.subtract(total, own, out=own)
        rest[delicate] = np.eye(len(total))
        steps[rows] = -np.linalg.solve(rest, scores[rows, :, None])[..., 0]
        for subject in rows.start + delicate:
            weights = everyone.copy()
            weights[subject] = 0
            steps[subject] = -_inverse_under(equations, weights, total) @ scores[subject]
    return steps @ equations.basis.T


def reweighted(equations: Linearization, weights: Floats) -> tuple[Floats, Floats]:
    """Give the change in the parameters under weights, and sandwich variances after it."""
    whole = equations.information(np.ones(len(weights)))
    inverse, scores = _inverse_under(equations, weights, whole), equations.scores
    if not equations.expected and np.isfinite(inverse).all():
        inverse = _steadied(equations.information(weights), whole)
    step = inverse @ ((weights - 1) @ scores)
    covariance = around(equations, scores - equations.hessian_product(step), inverse, weights)
    return equations.basis @ step, np.diag(covariance)


def _steadied(resampled: Floats, whole: Floats) -> Floats:
    """Invert an observed information, keeping a quarter of the whole sample's in every direction.

    Away from its own optimum a resample's can be near zero or negative, and one step would fly off.
    """
    shares, directions = _relative(resampled, whole)
    return np.asarray((directions / np.maximum(shares, 0.25)) @ directions.T)


def _relative(resampled: Floats, whole: Floats) -> tuple[Floats, Floats]:
    """Give the shares of the whole sample's information that a resample keeps, and their directions."""
    values, vectors = np.linalg.eigh(whole)
    known = values > 1e-13 * values.max()
    root = vectors[:, known] / np.sqrt(values[known])
    shares, directions = np.linalg.eigh(root.T @ resampled @ root)
    return shares, root @ directions


def _inverse_under(equations: Linearization, weights: Floats, whole: Floats) -> Floats:
    """Invert the information; all NaN if the weights leave an essential coordinate unknown."""
    # An observed information can turn negative without being uninformative; that is no failure.
    resampled = equations.information(weights)
    inverse, unknown = invert(resampled, signed=True)
    if not equations.expected:
        shares, directions = _relative(resampled, whole)
        gone = directions[:, np.abs(shares) < _NOTHING_LEFT]
        unknown = np.hstack([unknown, gone / np.linalg.norm(gone, axis=0)])
    lost = (np.abs(unknown[equations.essential[equations.free]]) > 1e-3).any()
    return np.full_like(inverse, np.nan) if lost else inverse
