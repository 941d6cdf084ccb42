"""Errors and degrees of freedom for studies in which a few units carry much of the information.

The sandwich understates each unit's share of the variance by the unit's own pull on the fit, and
the jackknife overstates it by as much. Their geometric mean is the bias-reduced sandwich of Bell and
McCaffrey (2002), to first order. The degrees of freedom fall as the shares grow unequal, like
Satterthwaite's but faster, since a small sample hides a long tail. The two constants in them were
chosen by simulation, on other data sets than those of benchmarks/calibration.py.
"""

import numpy as np
from scipy import sparse

from panelcount.inference.one_step import leave_one_out
from panelcount.inference.resampling import Resampler
from panelcount.inference.sandwich import influence, smoothing_bias
from panelcount.numerics.arrays import Floats


def errors_and_df(
    resampler: Resampler, gradients: Floats, in_baseline: sparse.csr_array | None = None
) -> tuple[Floats, Floats]:
    """Give standard errors and degrees of freedom (m,) for functions with `gradients` (m, p).

    With a_g unit g's influence on a function and d_g the change without it, its share is
    ``s_g = |a_g d_g|``. The variance v is ``sum_g s_g`` plus the squared smoothing bias, and
    ``1 / df = 2 sum_g (s_g / v)**2 - 4 / G``, with df kept between 1 and G - 1. Gradients
    `in_baseline` (m, T) add the same influence to a_g and d_g.
    """
    equations, through_baseline = resampler.equations(), np.zeros(1)
    if in_baseline is not None:
        assert equations.baseline is not None
        through_baseline = np.vstack(
            [*equations.baseline(False).over(resampler.units).on(in_baseline)]
        )
    plain = influence(equations, gradients) + through_baseline
    left_out = leave_one_out(equations) @ gradients.T - through_baseline
    shares = np.abs(plain * np.where(np.isnan(left_out), plain, left_out))
    squared_bias = np.sum((gradients @ smoothing_bias(equations)) * gradients, axis=1)
    variance = shares.sum(axis=0) + squared_bias
    with np.errstate(all="ignore"):
        inverse_df = 2 * np.sum((shares / variance) ** 2, axis=0) - 4 / len(shares)
    return np.sqrt(variance), 1 / np.minimum(np.fmax(inverse_df, 1 / max(len(shares) - 1, 1)), 1)
