"""Confidence intervals, confidence bands and prediction intervals."""

import numpy as np
from scipy import special, stats

from panelcount.inference.covariance import Covariance, succeeded
from panelcount.numerics.arrays import Floats

_BAND_DRAWS = 2**15
_BLOCK_CELLS = 4_000_000


def bootstrap_interval(
    params: Floats, covariance: Covariance, sandwich_errors: Floats | None, alpha: float
) -> Floats:
    """Give percentile limits, or studentized ones if the fit's `sandwich_errors` are given.

    The quantile at level p is the (B + 1) p-th of B ordered values, interpolated.
    """
    assert covariance.replicates is not None
    assert covariance.replicate_errors is not None
    good = succeeded(covariance.replicates)
    if good.sum() < 2:
        return np.full((len(params), 2), np.nan)
    draws, levels = covariance.replicates[good], [alpha / 2, 1 - alpha / 2]
    if sandwich_errors is None:
        return np.quantile(draws, levels, axis=0, method="weibull").T
    # A coefficient pinned by a flat stretch has no error of its own in that resample.
    errors = np.maximum(covariance.replicate_errors[good], 1e-12 * sandwich_errors + 1e-300)
    pivots = np.quantile((draws - params) / errors, levels[::-1], axis=0, method="weibull")
    return (params - pivots * sandwich_errors).T


def pointwise_multiplier(alpha: float, df: Floats | float = np.inf) -> Floats:
    """Give the number of standard errors in half a Wald interval, by Student's t if `df` is finite."""
    if np.isinf(df).all():
        return np.asarray(-special.ndtri(alpha / 2))
    return np.asarray(stats.t.isf(alpha / 2, df))


def simultaneous_multiplier(gradients: Floats, matrix: Floats, alpha: float) -> float:
    """Give the multiplier with which Wald intervals for all the rows of `gradients` hold at once.

    It is a quantile of the largest standardised deviation under the normal distribution, found from a fixed
    set of draws so that a band is the same every time.
    """
    if not np.isfinite(matrix).all():
        return np.nan
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    loadings = (gradients * scale) @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    lengths = np.linalg.norm(loadings, axis=1)
    loadings = loadings[lengths > 0] / lengths[lengths > 0, None]
    if len(loadings) < 2:
        return float(pointwise_multiplier(alpha))
    draws = np.random.default_rng(0).standard_normal((_BAND_DRAWS, len(scale)))
    count = min(_BAND_DRAWS, 1 + _BAND_DRAWS * len(loadings) // _BLOCK_CELLS)
    blocks = np.array_split(draws, count)
    largest = np.concatenate([np.abs(block @ loadings.T).max(axis=1) for block in blocks])
    return max(float(np.quantile(largest, 1 - alpha)), float(pointwise_multiplier(alpha)))


def wald_limits(values: Floats, margins: Floats, log_scale: bool) -> tuple[Floats, Floats]:
    """Give limits for a quantity that should not be negative.

    They are symmetric on the log scale if that is asked for and the value is positive. Otherwise
    they are symmetric, and cut at zero unless the value itself is below it.
    """
    logged = log_scale & (values > 0)
    with np.errstate(all="ignore"):
        factor = np.exp(margins / values)
        lower = np.where(logged, values / factor, values - margins)
        upper = np.where(logged, values * factor, values + margins)
    return np.where(values >= 0, np.maximum(lower, 0), lower), upper


def count_limits(mean: Floats, excess: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Give quantiles of the negative binomial distribution with variance ``mean + excess``."""
    levels = np.array([[alpha / 2], [1 - alpha / 2]])
    with np.errstate(all="ignore"):
        mixed = stats.nbinom.ppf(levels, mean**2 / excess, mean / (mean + excess))
    limits = np.where(excess <= 1e-9 * mean, stats.poisson.ppf(levels, mean), mixed)
    limits = np.where(mean == 0, 0.0, limits)
    return limits[0], limits[1]
