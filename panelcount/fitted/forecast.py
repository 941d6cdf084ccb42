"""Forecasts of subjects' future counts, with prediction intervals."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from panelcount.arguments import Groups, TableLike, check_fraction
from panelcount.errors import DataError, first_few, warn
from panelcount.fitted.fit import Fit
from panelcount.fitted.prediction import checked_times
from panelcount.inference import intervals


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
