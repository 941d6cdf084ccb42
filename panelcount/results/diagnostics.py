"""Residuals, frailties and influence of the fitted rows and subjects."""

import numpy as np

from panelcount.numerics.arrays import Floats
from panelcount.results.fit import Fit
from panelcount.results.prediction import expected_counts


def by_row(fit: Fit) -> tuple[Floats, Floats]:
    """Give the observed and expected count of each fitted row of the table."""
    runs = fit.sample.intervals.table_rows
    return runs.sum(fit.sample.counts), runs.sum(expected_counts(fit, fit.sample)[0])


def pearson(fit: Fit, observed: Floats, expected: Floats) -> Floats:
    """Standardise by the variance with a frailty; no events where none are expected gives 0."""
    variance = np.abs(expected + np.nan_to_num(fit.estimate.dispersion) * expected**2)
    with np.errstate(all="ignore"):
        return np.where(observed == expected, 0.0, (observed - expected) / np.sqrt(variance))


def totals(fit: Fit) -> tuple[Floats, Floats]:
    """Give each subject's observed and expected totals."""
    subjects = fit.sample.intervals.subjects
    return subjects.sum(fit.sample.counts), subjects.sum(expected_counts(fit, fit.sample)[0])


def influence(fit: Fit) -> Floats:
    """Give the estimates minus those without each subject, from the jackknife if there is one."""
    replicates = fit.covariance.replicates
    if fit.covariance.kind != "jackknife" or replicates is None:
        replicates = fit.resampler().jackknife(single_step=True)
    return fit.params - replicates[:, : len(fit.params)]
