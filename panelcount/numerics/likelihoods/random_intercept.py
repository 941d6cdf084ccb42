"""Quadrature when each subject's Poisson counts pool into one total, as under a random intercept.

With the total Y, its mean M and the loading a, ``h(u) = Y a u - M exp(a u) - u**2 / 2``. Its mode has
a closed form, and every derivative of its integral is a posterior moment of u and of the residual
``R = Y - M exp(a u)``. This is the rule of `hermite_nodes`, at a fraction of the cost.
"""

import numpy as np

from panelcount.numerics.arrays import Floats
from panelcount.numerics.likelihoods.hermite_nodes import LARGEST_LOG, product_rule
from panelcount.numerics.likelihoods.posterior_modes import AtModes

_BLOCK = 16_000  # subjects times nodes


def residual_moments(at: AtModes, nodes: int, most: int) -> tuple[Floats, Floats]:
    """Give the log integrals, (n,), and ``E[R**j * x**k]`` for j and k up to `most`: (j, k, n).

    x is the distance of u from its mode, in the standard deviations that the curvature there implies.
    """
    (x,), log_weights = product_rule(nodes, 1)
    totals, fitted, loading = at.rows.counts, at.cumulants[0], at.loadings[:, 0]
    spread = np.sqrt(at.modes.inverse[:, 0, 0])
    # The log of a node's mass, less h at the mode, is R plus ``terms @ factors``.
    terms = np.column_stack([log_weights, x**0, x, -(x**2) / 2])
    slope = (totals * loading - at.modes.u[:, 0]) * spread
    factors = np.array([np.ones(len(totals)), fitted - totals, slope, spread**2])
    powers, sums = x ** np.arange(most + 1)[:, None], np.empty((most + 1, most + 1, len(totals)))
    for start in range(0, len(totals), step := _BLOCK // nodes):
        own = slice(start, start + step)
        logs = np.minimum(np.outer(x, loading[own] * spread[own]), LARGEST_LOG)
        residuals = totals[own] - fitted[own] * np.exp(logs)
        masses = np.exp(np.maximum(residuals + terms @ factors[:, own], -4 * LARGEST_LOG))
        for j in range(most + 1):
            sums[j, :, own] = powers @ (masses := masses * residuals if j else masses)
    return at.modes.values + np.log(spread * sums[0, 0]), sums / sums[0, 0]
