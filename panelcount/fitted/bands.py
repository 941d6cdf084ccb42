"""Estimates on a curve, with their standard errors and confidence limits."""

import numpy as np
import pandas as pd
from scipy import stats

from panelcount.arguments import check_choice, check_flag, check_fraction
from panelcount.fitted.fit import Fit
from panelcount.inference import intervals
from panelcount.numerics.arrays import Floats
from panelcount.numerics.influence import Gradients
from panelcount.serialization import Saved


def band(
    fit: Fit,
    values: Floats,
    gradients: Gradients,
    kind: str,
    alpha: float,
    simultaneous: bool,
    method: str = "wald",
) -> dict[str, Floats]:
    """Give a curve's estimates, standard errors and limits; a "log" curve may take any sign."""
    check_fraction("alpha", alpha)
    check_flag("simultaneous", simultaneous)
    check_choice("method", method, ("wald", "small_sample"))
    errors, df = fit.errors_and_df(gradients, method)
    multiplier: Floats | float = intervals.pointwise_multiplier(alpha)
    if simultaneous:
        loadings, matrix = fit.covariance.factored(gradients)
        multiplier = intervals.simultaneous_multiplier(loadings[np.isfinite(errors)], matrix, alpha)
    if method == "small_sample":  # The same tail area, under Student's t.
        multiplier = stats.t.isf(stats.norm.sf(multiplier), df)
    lower, upper = values - multiplier * errors, values + multiplier * errors
    if kind != "log":
        lower, upper = intervals.wald_limits(values, multiplier * errors, on_log_scale(fit, kind))
    return {"estimate": values, "se": errors, "lower": lower, "upper": upper}


def on_log_scale(fit: Fit, kind: str) -> bool:
    """Tell whether the limits of a kind of curve are symmetric on the log scale."""
    return kind != "rate" or fit.curve.log_linear_rate


class Prediction(Saved, tag="prediction"):
    """Predicted means with their standard errors, as `Results.get_prediction` returns them.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        One value for each row, labelled as the rows were. `predicted` and `se` are the same.
    """

    def __init__(self, mean: pd.Series, se: pd.Series, log_scale: bool) -> None:
        self.predicted = self.predicted_mean = mean
        self.se = self.se_mean = se
        self._log_scale = log_scale

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Give confidence limits for the means.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        ndarray
            The lower and upper limit of each row.
        """
        check_fraction("alpha", alpha)
        margins = intervals.pointwise_multiplier(alpha) * self.se.to_numpy()
        limits = intervals.wald_limits(self.predicted.to_numpy(), margins, self._log_scale)
        return np.column_stack(limits)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the means, standard errors and limits.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        table = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(table, index=self.predicted.index, columns=names)
