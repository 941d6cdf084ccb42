"""Resampled estimates from one scoring step in place of a refit.

If a resample holds unit g c_g times, the step (f,) is::

    inverse(sum_g c_g J_g + P) @ sum_g (c_g - 1) U_g

It answers the *change* in the total score, which is not zero at an active constraint. Like the
sandwich, it uses the whole information matrix and holds any penalty P fixed.
"""

import numpy as np

from panelcount.inference.sandwich import sandwich
from panelcount.numerics.arrays import Floats
from panelcount.numerics.information import Linearization, invert

# An observed information may come from differences, which leave a trace where there should be none.
_NOTHING_LEFT = 1e-7
_FLOOR = 0.25


def leave_one_out(equations: Linearization) -> Floats:
    """Give the change in the parameters without each unit (G, p); NaN where one is then unknown."""
    scores, whole = equations.scores, equations.whole
    inverse, unknown = invert(whole, symmetric=equations.symmetric)
    steps = np.empty_like(scores)
    for rows, own in equations.matrices():
        # Only a unit whose leverage nears 1 can take all the information on some direction.
        delicate = np.flatnonzero((np.tensordot(own, inverse.T) > 0.9) | bool(unknown.size))
        rest = np.subtract(whole, own, out=own)
        rest[delicate] = np.eye(len(whole))
        steps[rows] = -np.linalg.solve(rest, scores[rows, :, None])[..., 0]
        for unit in rows.start + delicate:
            counts = 1.0 * (np.arange(len(scores)) != unit)
            steps[unit] = -_inverse_under(equations, counts, floor=False) @ scores[unit]
    return steps @ equations.basis.T


def resampled(equations: Linearization, counts: Floats) -> tuple[Floats, Floats]:
    """Give the change in the parameters in a resample, and the sandwich variances after it (p,)."""
    inverse, scores = _inverse_under(equations, counts, floor=True), equations.scores
    step = inverse @ ((counts - 1) @ scores)
    moved = scores - equations.hessian_product(step)
    covariance = sandwich(equations.basis @ inverse, moved, equations.roughness, counts)
    return equations.basis @ step, np.diag(covariance)


def _inverse_under(equations: Linearization, counts: Floats, floor: bool) -> Floats:
    """Invert a resample's information; all NaN if it leaves an essential coordinate unknown.

    Away from its own optimum an observed information can be near zero or negative. That is no
    failure, but one step would fly off, so `floor` keeps a quarter of the whole sample's information
    in every direction.
    """
    information = equations.information(counts)
    inverse, unknown = invert(information, signed=True, symmetric=equations.symmetric)
    if equations.symmetric and not equations.expected:
        # The generalised eigenvalues are the shares of the whole sample's information that are kept.
        values, vectors = np.linalg.eigh(equations.whole)
        known = values > 1e-13 * values.max()
        root = vectors[:, known] / np.sqrt(values[known])
        shares, directions = np.linalg.eigh(root.T @ information @ root)
        directions = root @ directions
        gone = directions[:, np.abs(shares) < _NOTHING_LEFT]
        unknown = np.hstack([unknown, gone / np.linalg.norm(gone, axis=0)])
        if floor:
            inverse = (directions / np.maximum(shares, _FLOOR)) @ directions.T
    lost = (np.abs(unknown[equations.essential[equations.free]]) > 1e-3).any()
    return np.full_like(inverse, np.nan) if lost else inverse
