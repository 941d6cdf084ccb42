"""Functions of a fit's parameters, with errors, limits and p-values under the fit's covariance."""

from typing import Literal

import numpy as np
from scipy import stats

from panelcount.arguments import check_flag, check_fraction
from panelcount.fitted.fit import Fit
from panelcount.inference import intervals
from panelcount.numerics.arrays import Floats
from panelcount.numerics.influence import Gradients

Scale = Literal["linear", "log", "positive"]


def estimates(
    fit: Fit,
    values: Floats,
    gradients: Gradients,
    alpha: float,
    *,
    scale: Scale = "linear",
    null: float | None = None,
    extra: Floats | None = None,
    simultaneous: bool = False,
) -> dict[str, Floats]:
    """Give the columns estimate, se, lower and upper (m,), and pvalue if there is a `null`.

    `gradients` are those of the `values` themselves, as is the error. Limits and tests are
    symmetric on the `scale`: "log" suits ratios and means, and "positive" is linear but cut at
    zero. `extra` (G, m) is each unit's influence with the parameters fixed, as in `Fit.errors`.
    """
    check_fraction("alpha", alpha)
    check_flag("simultaneous", simultaneous)
    errors, df = fit.errors_and_df(gradients, extra=extra)
    tail = alpha / 2
    if simultaneous:
        loadings, matrix = fit.covariance.factored(gradients)
        known = np.isfinite(errors)
        tail = stats.norm.sf(intervals.simultaneous_multiplier(loadings[known], matrix, alpha))
    margins = stats.t.isf(tail, df) * errors
    lower, upper = values - margins, values + margins
    if scale != "linear":
        lower, upper = intervals.wald_limits(values, margins, scale == "log")
    columns = {"estimate": values, "se": errors, "lower": lower, "upper": upper}
    if null is not None:
        with np.errstate(all="ignore"):
            distance = values * np.log(values / null) if scale == "log" else values - null
            columns["pvalue"] = 2 * stats.t.sf(np.abs(distance / errors), df)
    return columns
