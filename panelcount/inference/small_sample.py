"""Errors and degrees of freedom for studies in which a few subjects carry much of the information.

The sandwich understates each subject's share of the variance by the subject's own pull on the fit, and
the jackknife overstates it by as much. Their geometric mean is the bias-reduced sandwich of Bell and
McCaffrey (2002), to first order. The degrees of freedom fall as the shares grow unequal, like
Satterthwaite's but faster, since a small sample hides a long tail. The two constants in them were
chosen by simulation, on other data sets than those of benchmarks/calibration.py.
"""

import numpy as np

from panelcount.inference.one_step import leave_one_out
from panelcount.inference.sandwich import smoothing_bias
from panelcount.numerics.arrays import Floats
from panelcount.numerics.information import Linearization, invert


def errors_and_df(equations: Linearization, gradients: Floats) -> tuple[Floats, Floats]:
    """Give them for functions of the parameters, from their gradients."""
    everyone = np.ones(len(equations.scores))
    plain = equations.scores @ (
        invert(equations.information(everyone))[0] @ (gradients @ equations.basis).T
    )
    left_out = leave_one_out(equations) @ gradients.T
    shares = np.abs(plain * np.where(np.isnan(left_out), plain, left_out))
    variance = shares.sum(axis=0) + np.sum(
        (gradients @ smoothing_bias(equations, everyone)) * gradients, axis=1
    )
    with np.errstate(all="ignore"):
        unevenness = 2 * np.sum((shares / variance) ** 2, axis=0) - 4 / len(everyone)
    least = 1 / max(len(everyone) - 1, 1)
    return np.sqrt(variance), 1 / np.minimum(np.fmax(unevenness, least), 1)
