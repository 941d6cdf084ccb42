"""Residuals, frailties and influence of the fitted rows and subjects."""

import numpy as np

from panelcount.fitted.fit import Fit
from panelcount.fitted.prediction import curve_at, expected_counts
from panelcount.numerics.arrays import Floats


def by_row(fit: Fit) -> tuple[Floats, Floats]:
    """Give the observed and expected count of each fitted row of the table.

    For an assessment in a diary, the second is its chance of being an event.
    """
    data = fit.data
    if data.odds is not None:
        odds = data.odds * curve_at(fit, data.rows, data.intervals.stop, "rate")[0]
        return data.counts, odds / (1 + odds)
    runs = data.intervals.table_rows
    return runs.sum(data.counts), runs.sum(expected_counts(fit, data)[0])


def pearson(fit: Fit, relative_variance: Floats | float) -> Floats:
    """Standardise the rows' residuals, given how much their means vary between like subjects."""
    observed, expected = by_row(fit)
    variance = np.abs(expected + expected**2 * (relative_variance if fit.data.odds is None else -1))
    with np.errstate(all="ignore"):
        return np.where(observed == expected, 0.0, (observed - expected) / np.sqrt(variance))


def totals(fit: Fit) -> tuple[Floats, Floats]:
    """Give each subject's observed and expected totals."""
    subjects = fit.data.intervals.subjects
    return subjects.sum(fit.data.counts), subjects.sum(expected_counts(fit, fit.data)[0])


def influence(fit: Fit) -> Floats:
    """Give the estimates minus those without each subject, from the jackknife if there is one."""
    replicates = fit.covariance.replicates
    if fit.covariance.kind != "jackknife" or replicates is None:
        replicates = fit.resampler().jackknife(single_step=True)
    return fit.params - replicates[:, : len(fit.params)]
