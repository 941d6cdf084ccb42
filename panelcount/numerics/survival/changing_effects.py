"""Columns ``x * g(t)`` added to a fitted partial likelihood (Grambsch and Therneau, 1994).

Block 1 holds the fitted coefficients and block 2 the added ones, at zero. With scores U and
information I, the added coefficients have the information and the units' efficient scores::

    V = I22 - I21 @ inverse(I11) @ I12,    R_g = U_g2 - I21 @ inverse(I11) @ U_g1
"""

from dataclasses import dataclass

import numpy as np

from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.information import Linearization, invert
from panelcount.numerics.survival.partial_likelihood import Rates
from panelcount.numerics.units import Units


@dataclass(frozen=True)
class ChangingEffects:
    """The `score` (m,), `information` V (m, m) and `by_unit` R (G, m) of m added coefficients.

    `inverse` (p, p) is that of I11, and `through` (p, m) is ``inverse @ I12``. `own` (G, p) is
    the units' influence on the fitted coefficients. All are in working coordinates.
    """

    score: Floats
    information: Floats
    by_unit: Floats
    inverse: Floats
    through: Floats
    own: Floats

    @classmethod
    def of(
        cls, rates: Rates, equations: Linearization, units: Units, directions: Floats, basis: Floats
    ) -> "ChangingEffects":
        """Add the columns ``x @ directions`` (p, q) times each function in `basis` (d, K) in turn.

        `equations` are those of the units.
        """
        inverse = np.zeros((len(directions), len(directions)))
        inverse[np.ix_(equations.free, equations.free)] = invert(equations.whole)[0]
        scores = np.hstack([units.totals(rates.scores_times(g) @ directions) for g in basis])
        cross = np.hstack([rates.information_times(g) @ directions for g in basis])
        blocks = [
            [directions.T @ rates.information_times(g * h) @ directions for g in basis]
            for h in basis
        ]
        through, whole = inverse @ cross, np.block(blocks)
        information = whole - cross.T @ through
        # A column that the fitted ones already span has nothing to add.
        left = np.diag(information) > 1e-9 * (np.diag(whole) + 1e-3 * rates.jumps.mass.sum())
        fitted = np.asarray(equations.all_scores)
        by_unit, own = (scores - fitted @ through) * left, fitted @ inverse
        return cls(
            scores.sum(axis=0) * left,
            information * np.outer(left, left),
            by_unit,
            inverse,
            through,
            own,
        )

    def statistic(self, tested: Flags, robust: bool) -> tuple[float, int]:
        """Give the score statistic of some of the added coefficients alone, and its df."""
        scores, score = self.by_unit[:, tested], self.score[tested]
        variance = scores.T @ scores if robust else self.information[np.ix_(tested, tested)]
        inverse, unknown = invert(variance, 1e-10)
        return float(score @ inverse @ score), len(score) - unknown.shape[1]

    def after_one_step(self, fitted: Floats, added: Floats, robust: bool) -> tuple[Floats, Floats]:
        """Give the change in some functions after one scoring step, and their variances.

        The functions have the gradients `fitted` (k, p) and `added` (k, m).
        """
        inverse = invert(self.information, 1e-10)[0]
        net = added - fitted @ self.through
        if robust:
            both = np.hstack([self.own, self.by_unit @ inverse])
            gradients = np.hstack([fitted, net])
            variances = np.sum((gradients @ (both.T @ both)) * gradients, axis=1)
        else:
            variances = np.sum((fitted @ self.inverse) * fitted, axis=1)
            variances += np.sum((net @ inverse) * net, axis=1)
        return net @ inverse @ self.score, variances
