"""The h-likelihood method for normal random effects (Lee and Nelder, 1996).

The coefficients maximise the joint likelihood h of data and effects. L maximises the adjusted
profile likelihood ``h - log det(D) / 2``, where D is the negative Hessian of h in the effects and the
coefficients together, with the rows' weights held fixed. Both maximise one objective, in which
subject i has, in place of Laplace's determinant,

    (-log det(H_i) + trace(R_i @ L @ inverse(H_i) @ L.T)) / 2,    H_i = I + L.T @ C_i @ L.

C and R, both (n, q, q), are taken from the last fit, and the estimate is the fixed point.
"""

from dataclasses import dataclass

import numpy as np

from panelcount.numerics.arrays import Floats, weighted_product
from panelcount.numerics.likelihoods.posterior_modes import AtModes, inverse_curvature
from panelcount.numerics.means import Expansion

_STEP = 1e-5


@dataclass(frozen=True)
class Adjustment:
    """What the h-likelihood method puts in place of ``-log det(H) / 2``: a function of L alone.

    `curved` is C, each subject's ``sum(weight * outer(z, z))``. The determinant also spans the
    coefficients, and `restricted` is R, which shares that part out among subjects to first order.
    """

    curved: Floats
    restricted: Floats

    @classmethod
    def around(cls, at: AtModes, mean: Expansion, weights: Floats) -> "Adjustment":
        """Fix the rows' weights at those of a fit under `weights` for subjects."""
        rows, columns, weight = at.rows, at.log_slopes(mean), at.cumulants[1]
        cross = rows.subjects.products(weight[:, None] * rows.effects, columns)
        information = weighted_product(columns, weights[rows.subjects.owner] * weight, columns)
        taken = weights[:, None, None] * (at.root @ at.modes.inverse @ at.root.T @ cross)
        information -= np.tensordot(cross, taken, ((0, 1), (0, 1)))
        covariance = np.linalg.pinv(information, 1e-10, hermitian=True)
        return cls(rows.curved(weight), cross @ covariance @ cross.swapaxes(1, 2))

    def values(self, root: Floats) -> Floats:
        """Give each subject's term."""
        inverse = inverse_curvature(self.curved, root)
        restricted = np.einsum("iab,iab->i", self.restricted, root @ inverse @ root.T)
        return (np.linalg.slogdet(inverse)[1] + restricted) / 2

    def slopes(self, root: Floats) -> Floats:
        """Give its gradient in the entries of L."""
        shrunk = root @ inverse_curvature(self.curved, root)
        curved, restricted = self.curved @ shrunk, self.restricted @ shrunk
        return (restricted - curved - curved @ root.T @ restricted)[:, *np.tril_indices(len(root))]

    def hessians(self, root: Floats) -> Floats:
        """Give differences of that gradient, which cost little as they involve no rows."""
        unit = _STEP * np.eye(root.size).reshape(*root.shape, *root.shape)
        steps = unit[np.tril_indices(len(root))]
        changes = [self.slopes(root + step) - self.slopes(root - step) for step in steps]
        return np.stack(changes, axis=1) / (2 * _STEP)
