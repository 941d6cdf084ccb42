"""First and second derivatives of the Laplace likelihood, and of the h-likelihood's objective.

A subject's log likelihood is ``h - log det(H) / 2``, where h is the log density of its data and u at
the mode, and ``H = I + sum(weight * outer(a, a))`` over its rows, with loadings ``a = L.T @ z``.
"""

from functools import cached_property

import numpy as np

from panelcount.numerics.arrays import Floats
from panelcount.numerics.information import OuterProducts
from panelcount.numerics.likelihoods.hlikelihood import Adjustment
from panelcount.numerics.likelihoods.poisson_process import EventTimes
from panelcount.numerics.likelihoods.posterior_modes import AtModes
from panelcount.numerics.likelihoods.subject import ScoreSums
from panelcount.numerics.means import Expansion


class LaplaceEvaluation(ScoreSums):
    """The scores, (n, p), and on demand the negative Hessians.

    The p parameters are the coefficients, then the lower triangle of L by rows. With r the log mean
    of a row and w its weight, the score in r is ``count - fitted - w' * spread / 2 - w * drift``:
    the residual, and what the determinant loses directly and through the moving mode.
    """

    def __init__(
        self, at: AtModes, mean: Expansion, times: EventTimes | None, adjustment: Adjustment | None
    ) -> None:
        rows, (fitted, weight, third, _) = at.rows, at.cumulants
        self._at, self._mean, self._adjustment = at, mean, adjustment
        self._columns, self._lower = at.log_slopes(mean), np.tril_indices(len(at.root))
        self._size = self._columns.shape[1]
        # The derivative in each row's log mean. The determinant moves with it, and with the mode.
        slope = residual = rows.counts - fitted
        if adjustment is None:
            slope = residual - third * at.spread / 2 - weight * at.drift
            by_loading = residual[:, None] * at.skew - weight[:, None] * at.solved
            by_root = rows.subjects.products(rows.effects, by_loading)[:, *self._lower]
        else:
            by_root = adjustment.slopes(at.root)
        self._by_effect = rows.sum(slope)
        by_root += self._by_effect[:, self._lower[0]] * at.modes.u[:, self._lower[1]]
        self._slope = slope if times is None else slope - rows.counts
        own = rows.subjects.products(self._slope[:, None], self._columns)[:, 0]
        self.scores = np.hstack([own if times is None else own + times.matrix, by_root])

    def _movements(self) -> tuple[Floats, Floats]:
        """Give the gradients of each mode, and of each row's log mean as its mode moves too."""
        at, rows, (z, u) = self._at, self._at.rows, self._lower
        fitted, weight, *_ = at.cumulants
        by_root = rows.effects[:, z] * rows.subjects.repeat(at.modes.u[:, u])
        direct = np.hstack([self._columns, by_root])
        forces = -rows.subjects.products(weight[:, None] * at.loadings, direct)
        forces[:, u, self._size + np.arange(len(u))] += rows.sum(rows.counts - fitted)[:, z]
        of_modes = at.modes.inverse @ forces
        through = np.einsum("ra,rap->rp", at.loadings, rows.subjects.repeat(of_modes))
        return of_modes, direct + through

    def _determinant(self, of_rows: Floats) -> tuple[Floats, Floats]:
        """Give ``inverse(H)`` times the gradient of H, and the determinant's part of the edge."""
        at, rows, (z, u) = self._at, self._at.rows, self._lower
        _, weight, third, _ = at.cumulants
        inverse, curved, entries = at.modes.inverse, rows.curved(weight), np.arange(len(u))
        pairs = (third[:, None] * at.loadings)[:, z] * at.loadings[:, u]
        change = np.empty((*inverse.shape, of_rows.shape[1]))
        change[:, z, u] = change[:, u, z] = rows.subjects.products(pairs, of_rows)
        of_loadings = (at.root.T @ curved)[:, :, z]
        change[:, :, u, self._size + entries] += of_loadings
        change.swapaxes(1, 2)[:, :, u, self._size + entries] += of_loadings
        mixed = third[:, None] * at.solved + weight[:, None] * at.skew
        edge = rows.subjects.products(rows.effects[:, z] * mixed[:, u], of_rows)
        edge[:, :, self._size :] += curved[:, z][:, :, z] * inverse[:, u][:, :, u] / 2
        return (inverse @ change.reshape(*inverse.shape[:2], -1)).reshape(change.shape), edge

    @cached_property
    def _parts(self) -> tuple[OuterProducts, Floats, Floats, Floats]:
        """Split the negative Hessians, but for the bend of the log means themselves.

        They are outer products over rows, plus ``left.T @ right`` for each subject, plus an `edge`
        that is added both to the rows and to the columns of L's entries.
        """
        at, (z, u), count = self._at, self._lower, len(self.scores)
        _, weight, third, fourth = at.cumulants
        of_modes, of_rows = self._movements()
        left = right = of_modes
        edge = -self._by_effect[:, z, None] * of_modes[:, u]
        if self._adjustment is None:
            weight = weight + fourth * at.spread / 2 + third * at.drift
            relative, more = self._determinant(of_rows)
            shape = (count, -1, of_rows.shape[1])
            left = np.hstack([left, relative.reshape(shape)])
            right = np.hstack([right, relative.swapaxes(1, 2).reshape(shape) / -2])
            edge += more
        else:
            edge[:, :, self._size :] -= self._adjustment.hessians(at.root) / 2
        return OuterProducts(of_rows, weight, at.rows.subjects.owner, count), left, right, edge

    def information(self, weights: Floats) -> Floats:
        """Add up the negative Hessians under weights for subjects."""
        (over_rows, left, right, edge), size = self._parts, self._size
        total = over_rows.information(weights)
        total += np.tensordot(weights[:, None, None] * left, right, ((0, 1), (0, 1)))
        edge = np.tensordot(weights, edge, 1)
        total[size:] += edge
        total[:, size:] += edge.T
        by_row = weights[over_rows.owner]
        total[:size, :size] += self._columns.T @ ((by_row * self._slope)[:, None] * self._columns)
        total[:size, :size] -= self._mean.curvature(by_row * (self._slope / self._at.divisor))
        return total

    def hessian_product(self, direction: Floats) -> Floats:
        """Multiply each subject's negative Hessian by a vector."""
        (over_rows, left, right, edge), size = self._parts, self._size
        product = over_rows.hessian_product(direction)
        product += np.einsum("ic,icp->ip", right @ direction, left)
        product += direction[size:] @ edge
        product[:, size:] += edge @ direction
        bend = (self._slope * (self._columns @ direction[:size]))[:, None] * self._columns
        bend -= (self._slope / self._at.divisor)[:, None] * self._mean.along(direction[:size])
        product[:, :size] += self._at.rows.subjects.sum(bend)
        return np.asarray(product)
