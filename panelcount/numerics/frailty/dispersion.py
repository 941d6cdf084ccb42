"""Estimators of the frailty variance, given fitted means. None of them goes below zero.

Below, y and m are observed and expected totals, w their weights and v the variance. They are
vectors over subjects, except that `zeger` and `breslow` take the running totals of all rows.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize

from panelcount.numerics.arrays import Floats
from panelcount.numerics.frailty.gamma import Gamma

# Variances at which an estimating equation is tried, from the largest down, to bracket its root.
_LADDER = np.append(8.0 ** np.arange(6, -10, -1), 0.0)

# Adds up a function of the observed and expected running totals and their weights, over all rows.
RowSums = Callable[[Callable[[Floats, Floats, Floats], Floats]], Floats]


def zeger(row_sums: RowSums) -> float:
    """Give Zeger's (1988) moment estimate, ``sum(w * ((y - m)**2 - m)) / sum(w * m**2)``."""
    excess, squares = row_sums(
        lambda y, mean, w: np.array([w @ ((y - mean) ** 2 - mean), w @ mean**2])
    )
    return max(float(excess / squares), 0.0)


def breslow(row_sums: RowSums, n_params: int) -> float:
    """Set the Pearson statistic to its degrees of freedom (Breslow, 1984).

    That is, solve ``sum(w * (y - m)**2 / (m * (1 + v * m))) = sum(w) - n_params``.
    """
    df = float(row_sums(lambda y, mean, w: w.sum())) - n_params
    if df <= 0:
        return 0.0

    def pearson(variance: float, observed: Floats, expected: Floats, weights: Floats) -> Floats:
        used = expected > 0
        spread = expected[used] * (1 + variance * expected[used])
        return np.asarray(weights[used] @ ((observed - expected)[used] ** 2 / spread))

    return _largest_root(lambda variance: float(row_sums(partial(pearson, variance))) - df)


def maximum_likelihood(observed: Floats, expected: Floats, weights: Floats) -> float:
    """Maximise the gamma frailty likelihood of subjects' totals, ``w @ Gamma(v).log_marginal``."""
    root = _largest_root(lambda v: float(weights @ Gamma(v).variance_score(observed, expected)))
    # The likelihood can have a second mode at zero.
    return max(0.0, root, key=lambda v: weights @ Gamma(v).log_marginal(observed, expected))


def pseudo_likelihood(
    observed: Floats, expected: Floats, weights: Floats, leverage: Floats
) -> float:
    """Solve equation (2.4) of Nielsen (2007) for subjects' totals.

    With h the `leverage`: ``sum(w * ((y - m)**2 - (1 - h) * m * (1 + v * m)) / (1 + v * m)**2) = 0``.
    """
    if weights @ ((1 - leverage) * expected) <= 1e-8 * (weights @ expected):
        return 0.0
    return _largest_root(
        lambda v: float(weights @ pseudo_terms(observed, expected, leverage, v)[0])
    )


def pseudo_terms(
    observed: Floats, expected: Floats, leverage: Floats, variance: float
) -> tuple[Floats, Floats]:
    """Give each subject's term of that equation, and minus its expected derivative."""
    spread = 1 + variance * expected
    excess = (observed - expected) ** 2 - (1 - leverage) * expected * spread
    return excess / spread**2, (expected / spread) ** 2


def leverages(
    expected: Floats,
    jacobian: Floats,
    weights: Floats,
    variance: float,
    penalty: Floats | None = None,
) -> Floats:
    """Give the hat values of subjects' totals; a subject drawn twice has that of one copy.

    With J the `jacobian` of m, (subjects, coefficients), and Z = J / sqrt(m * (1 + v * m))::

        h = diag(Z @ inv(Z.T @ diag(w) @ Z + diag(penalty)) @ Z.T)
    """
    spread = np.abs(expected * (1 + variance * expected))
    scaled = jacobian / np.sqrt(np.where(spread > 0, spread, 1.0))[:, None]
    root = np.sqrt(weights)[:, None] * scaled
    largest = np.linalg.norm(root)
    if penalty is not None:
        root = np.vstack([root, np.diag(np.sqrt(penalty))])
    _, sizes, directions = np.linalg.svd(root, full_matrices=False)
    # With a common last visit the totals say nothing of the curve's shape, so rank is lost.
    known = sizes > 1e-6 * largest
    return np.sum((scaled @ directions[known].T / sizes[known]) ** 2, axis=1)


def _largest_root(equation: Callable[[float], float]) -> float:
    """Find where an equation turns from positive to negative; zero if it is never positive."""
    above = None
    for variance in _LADDER:
        if equation(variance) > 0:
            if above is None:
                return np.inf
            return float(optimize.brentq(equation, variance, above, xtol=1e-14, rtol=1e-13))
        above = variance
    return 0.0
