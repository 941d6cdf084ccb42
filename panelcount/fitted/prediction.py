"""Baselines, predictions and forecasts, with their uncertainty."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from panelcount.arguments import Groups, TableLike, check_choice, check_flag, check_fraction
from panelcount.errors import DataError, first_few, warn
from panelcount.fitted.fit import Fit
from panelcount.formula.design import Rows
from panelcount.inference import intervals
from panelcount.models.curve import expected_counts
from panelcount.numerics.arrays import Floats
from panelcount.numerics.influence import Gradients
from panelcount.serialization import Saved

_GRID = 101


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
        lower, upper = intervals.wald_limits(values, multiplier * errors, _on_log_scale(fit, kind))
    return {"estimate": values, "se": errors, "lower": lower, "upper": upper}


def _on_log_scale(fit: Fit, kind: str) -> bool:
    return kind != "rate" or fit.curve.log_linear_rate


def curve_at(fit: Fit, rows: Rows, times: Floats, kind: str) -> tuple[Floats, Gradients]:
    """Give the cumulative mean or the rate of each row at its time, with gradients."""
    if kind == "rate":
        return fit.curve.rate(fit.estimate.params, rows, times)
    return fit.curve.count(fit.estimate.params, rows, np.zeros(len(times)), times)


def baseline(
    fit: Fit,
    times: ArrayLike | None,
    kind: str,
    alpha: float,
    simultaneous: bool,
    stratum: Hashable,
    method: str = "wald",
) -> pd.DataFrame:
    """Give the curve of the reference row, in one stratum or in all."""
    check_choice("kind", kind, ("cumulative", "rate"))
    design, levels = fit.design, fit.design.strata_levels
    if stratum not in (None, *levels):
        raise DataError(f"There is no stratum {stratum!r}. The strata are {first_few(levels, 20)}.")
    frames, given = {}, None if times is None else checked_times(times, "times")
    for number, level in enumerate(levels):
        if stratum is not None and level != stratum:
            continue
        reference = design.reference_in(number)
        zero, last = fit.curve.limits(reference)
        grid = np.linspace(zero[0], last[0], _GRID) if given is None else given
        rows = reference.take(np.zeros(len(grid), dtype=int))
        fit.curve.warn_outside(rows, grid)
        values, gradients = curve_at(fit, rows, grid, kind)
        if kind == "cumulative" and fit.curve.increasing:  # Flat stretches wobble by rounding.
            order = np.argsort(grid)
            values[order] = np.maximum.accumulate(values[order])
        columns = band(fit, values, gradients, kind, alpha, simultaneous, method)
        frames[level] = pd.DataFrame(columns, index=pd.Index(grid, name=design.time))
    if design.strata is None or stratum is not None:
        return next(iter(frames.values()))
    return pd.concat(frames, names=[design.strata])


def checked_times(values: ArrayLike, name: str) -> Floats:
    """Require times since the origin."""
    given = np.atleast_1d(np.asarray(values))
    if given.dtype.kind in "iuf" and given.ndim == 1 and (np.isfinite(given) & (given >= 0)).all():
        return given.astype(float)
    raise DataError(f"{name} must be finite numbers of 0 or more, counted from the model's origin.")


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


def predict(fit: Fit, data: TableLike | None, which: str | None, groups: Groups) -> Prediction:
    """Predict for new rows, or for the fitted ones."""
    choices = fit.frame.observation.predictions
    check_choice("which", which := which or choices[0], choices)
    if data is None:
        model_data = fit.data
    else:
        model_data = fit.frame.read_new(data, groups, with_counts=False, separate=which == "rate")
    stop, subjects = model_data.intervals.stop, model_data.intervals.subjects
    runs = model_data.intervals.table_rows
    fit.curve.warn_outside(model_data.rows, stop)
    if which == "count":
        pieces = expected_counts(fit.curve, fit.estimate.params, model_data)
        values, gradients = map(runs.sum, pieces)
    elif which == "rate":
        values, gradients = curve_at(fit, model_data.rows.take(runs.last), stop[runs.last], which)
    else:
        # A subject's past is unknown in a gap, so a model that uses it counts only time at risk.
        start = model_data.intervals.start if fit.design.history else subjects.previous(stop, 0.0)
        pieces = fit.curve.count(fit.estimate.params, model_data.rows, start, stop)
        values, gradients = (subjects.cumsum(piece)[runs.last] for piece in pieces)
    # An entry row has no covariates on record, so only what is zero there can be predicted.
    at_zero = which == "count" or (which == "cumulative" and fit.frame.roles.start is None)
    mean, se = (
        model_data.by_row(column, 0.0 if at_zero else np.nan, whole_table=data is not None)
        for column in (values, fit.errors(gradients))
    )
    return Prediction(mean, se, log_scale=_on_log_scale(fit, which))


def forecast(
    fit: Fit,
    history: TableLike | None,
    until: float | Mapping[Hashable, float] | pd.Series,
    alpha: float,
    groups: Groups,
) -> pd.DataFrame:
    """Forecast each subject's count from its last visit on, given its count so far."""
    check_fraction("alpha", alpha)
    fit.model.require("forecasts")
    data = fit.data if history is None else fit.frame.read_new(history, groups, True)
    ids, subjects = data.intervals.ids, data.intervals.subjects
    rows, start = data.rows.take(subjects.last), data.intervals.stop[subjects.last]
    if isinstance(until, Mapping | pd.Series):
        until = pd.Series(until).reindex(ids)
        if until.isna().any():
            raise DataError(f"until has no time for subjects {first_few(ids[until.isna()])}.")
    elif np.ndim(until):
        raise DataError("until must be one time, or a Series of times indexed by subject.")
    ends = np.broadcast_to(checked_times(until, "until"), len(ids))
    if (past := ends < start).any():
        message = f"until is before the last visit of subjects {first_few(ids[past])}"
        if past.all():
            raise DataError(f"{message}. It is a time since the origin, not a duration.")
        warn(f"{message}; their forecast is 0.")
    stop = np.maximum(ends, start)
    fit.curve.warn_outside(rows, stop)

    scales = np.sqrt(np.diag(fit.covariance.matrix))
    future = fit.heterogeneity.future(data, rows, start, stop, scales)
    mean, frailty = future.mean, future.frailty
    excess = future.excess + fit.errors(future.gradients) ** 2
    lower, upper = intervals.count_limits(mean, excess, alpha)
    columns = {"estimate": mean, "se": np.sqrt(mean + excess), "lower": lower, "upper": upper}
    return pd.DataFrame({**columns, "frailty": frailty, "start": start, "until": stop}, index=ids)
