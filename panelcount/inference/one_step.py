"""Resampled estimates from one scoring step in place of a refit.

A step answers the *change* in the total score, which is not zero at an active constraint. Like the
sandwich, it uses the whole information matrix and holds the dispersion fixed.
"""

import numpy as np

from panelcount.inference.sandwich import spread
from panelcount.numerics.arrays import Floats
from panelcount.numerics.information import Linearization, invert

_BLOCK_CELLS = 2_000_000


def leave_one_out(equations: Linearization) -> Floats:
    """Give the change in the parameters without each subject; NaN where one is then unknown."""
    n_subjects, size = equations.scores.shape
    everyone = np.ones(n_subjects)
    total = equations.information(everyone)
    inverse, unknown = invert(total)
    steps = np.empty((n_subjects, size))
    block = max(1, _BLOCK_CELLS // max(size, 1) ** 2)
    for first in range(0, n_subjects, block):
        stop = min(first + block, n_subjects)
        own = equations.subject_information(first, stop)
        # Only a subject whose leverage reaches 1 can take all the information on some direction.
        delicate = (np.tensordot(own, inverse) > 0.999) | bool(unknown.size)
        rest = np.where(delicate[:, None, None], np.eye(size), total - own)
        steps[first:stop] = -np.linalg.solve(rest, equations.scores[first:stop, :, None])[..., 0]
        for subject in first + np.flatnonzero(delicate):
            weights = everyone.copy()
            weights[subject] = 0
            steps[subject] = -_inverse_under(equations, weights) @ equations.scores[subject]
    return steps @ equations.basis.T


def reweighted(equations: Linearization, weights: Floats) -> tuple[Floats, Floats]:
    """Give the change in the parameters under weights, and sandwich variances after it."""
    inverse = _inverse_under(equations, weights)
    step = inverse @ ((weights - 1) @ equations.scores)
    covariance = spread(equations.scores_after(step), equations.basis @ inverse, weights)
    return equations.basis @ step, np.diag(covariance)


def _inverse_under(equations: Linearization, weights: Floats) -> Floats:
    """Invert the information; all NaN if the weights leave an essential coordinate unknown."""
    inverse, unknown = invert(equations.information(weights))
    lost = (np.abs(unknown[equations.essential]) > 1e-3).any()
    return np.full_like(inverse, np.nan) if lost else inverse
