"""Residuals, frailties and influence of the fitted rows and subjects."""

import numpy as np

from panelcount.fitted.fit import Fit
from panelcount.models.curve import expected_counts, fitted_values
from panelcount.numerics.arrays import Floats


def by_row(fit: Fit) -> tuple[Floats, Floats]:
    """Give the observed and expected count of each fitted row of the table.

    For an assessment in a diary, the second is its chance of being an event.
    """
    observed = fit.data.intervals.table_rows.sum(fit.data.counts)
    return observed, fitted_values(fit.curve, fit.estimate.params, fit.data)


def pearson(fit: Fit) -> Floats:
    """Standardise the rows' residuals, given how much their means vary between like subjects."""
    observed, expected = by_row(fit)
    binary = not fit.frame.observation.has_intervals
    relative = -1 if binary else fit.heterogeneity.relative_variances(fit.data)
    variance = np.abs(expected + expected**2 * relative)
    with np.errstate(all="ignore"):
        return np.where(observed == expected, 0.0, (observed - expected) / np.sqrt(variance))


def totals(fit: Fit) -> tuple[Floats, Floats]:
    """Give each subject's observed and expected totals."""
    total = fit.data.intervals.subjects.sum
    expected, _ = expected_counts(fit.curve, fit.estimate.params, fit.data)
    return total(fit.data.counts), total(expected)


def influence(fit: Fit) -> Floats:
    """Give the estimates minus those without each unit, from the jackknife if there is one."""
    replicates = fit.covariance.replicates
    if fit.covariance.kind != "jackknife" or replicates is None:
        replicates = fit.resampler().jackknife()
    return fit.params - replicates[:, : len(fit.params)]
