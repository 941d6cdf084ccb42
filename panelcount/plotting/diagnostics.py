"""Checks of a fit and of its frailty, and the statistics of a test, as figures."""

import numpy as np
import pandas as pd

from panelcount.fitted import diagnostics, rescaling
from panelcount.fitted.fit import Fit
from panelcount.formula.scaling import covariate_columns
from panelcount.numerics.arrays import Floats
from panelcount.plotting import style
from panelcount.plotting.curves import time_label
from panelcount.plotting.style import Axes, Figure


def plot_diagnostics(fit: Fit) -> Figure:
    """Draw residuals over time, subjects' totals against their means, and subjects' influence."""
    intervals, size = fit.data.intervals, 14 if len(fit.data.counts) < 2000 else 3
    residuals = diagnostics.pearson(fit)
    times = intervals.stop[intervals.table_rows.last]
    observed, expected = diagnostics.totals(fit)
    pull = _largest_influence(fit)
    left, middle, right = style.pyplot().subplots(1, 3, figsize=(11, 3.6), layout="constrained")[1]
    dots = {"s": size, "color": style.colour(0), "alpha": 0.55, "lw": 0, "rasterized": size < 14}

    left.scatter(times, residuals, **dots)
    left.axhline(0, color="0.3", lw=0.8)
    edges = np.unique(np.quantile(times, np.linspace(0, 1, 11)))
    decile = np.unique(np.searchsorted(edges[1:], times), return_inverse=True)[1]
    means = [np.bincount(decile, v) / np.bincount(decile) for v in (times, residuals)]
    keys = left.plot(*means, color=style.colour(1), marker="o", ms=3, label="mean by decile")
    style.finish(left, time_label(fit), "Pearson residual", keys, title="Intervals")

    middle.scatter(expected, observed, **dots)
    middle.axline((expected.mean(),) * 2, slope=1, color="0.3", lw=0.8)
    style.finish(middle, "Expected total", "Observed total", title="Subjects")

    positions = np.arange(1, len(pull) + 1)
    right.vlines(positions, 0, pull, color=style.colour(0), lw=1)
    for subject in np.argsort(-np.nan_to_num(pull))[:3]:
        place = positions[subject], np.nan_to_num(pull[subject])
        name = str(intervals.ids[subject])
        right.annotate(name, place, ha="center", va="bottom", parse_math=False)
    right.margins(y=0.1)
    right.set_ylim(bottom=0)
    right.xaxis.get_major_locator().set_params(integer=True)
    ylabel = "Largest change, in standard errors"
    return style.finish(right, "Subject, in order of id", ylabel, title="Influence")


def _largest_influence(fit: Fit) -> Floats:
    """Give each subject's largest effect on a covariate, or on any coefficient if there is none."""
    changes = diagnostics.influence(fit)
    errors = fit.errors(np.eye(len(fit.params)))
    if fit.covariance.kind == "none":
        errors = np.sqrt(np.nansum(changes**2, axis=0))
    usable = errors > 0
    covariates = usable & covariate_columns(fit.coefficients)
    shown = covariates if covariates.any() else usable
    return np.asarray(np.abs(changes[:, shown] / errors[shown]).max(axis=1, initial=0.0))


def plot_rescaling(waits: pd.DataFrame, ax: Axes | None, alpha: float = 0.05) -> Figure:
    """Draw the cumulative hazard of rescaled waits, which should follow the diagonal."""
    (x, hazard), ax = rescaling.cumulative_hazard(waits, alpha), style.axes(ax)
    ax.fill_between(x, hazard["lower"], hazard["upper"], **style.GREY_BAND)
    diagonal = ax.plot(x[[0, -1]], x[[0, -1]], label="model", **style.DOTTED)[0]
    line = style.line(ax, x, hazard["estimate"], "Nelson-Aalen estimate", ds="steps-post")
    keys = [line, diagonal, style.band_key(alpha)]
    return style.finish(ax, "Rescaled wait", "Cumulative hazard", keys)


def plot_frailty(
    density: pd.Series, atom: float, means: pd.Series | None, ax: Axes | None
) -> Figure:
    """Draw a density and its `atom`, the share at 1, over the subjects' posterior `means`."""
    ax, grid = style.axes(ax), density.index
    keys = [style.line(ax, grid, density, "fitted density")]
    if atom:
        label = f"and a share of {atom:.2f} at exactly 1"
        keys.append(ax.axvline(1, color=style.colour(0), ls="--", lw=1.2, label=label))
    if means is not None:
        # The bins start a step before the grid, so that they hold frailties near zero.
        bins = int(np.clip(2 * len(means) ** 0.5, 10, 40))
        edges = np.linspace(2 * grid[0] - grid[1], grid[-1], bins + 1)
        weights = np.full(len(means), 1 / (len(means) * np.diff(edges)[0]))
        ax.hist(means, edges.tolist(), weights=weights, color="0.85", ec="white")
        keys.append(ax.patches[-1])
        keys[-1].set_label("subjects' posterior means")
    ax.set_ylim(0, min(ax.get_ylim()[1], 2 * density.iloc[5:].max()))
    ax.margins(x=0)
    return style.finish(ax, "Frailty", "Density", keys)


def plot_windows(statistics: pd.Series, critical: Floats, title: str, ax: Axes | None) -> Figure:
    """Draw the statistic of each window of a carryover test, between its 5% `critical` values."""
    ax, deltas = style.axes(ax), statistics.index
    ax.axhline(0, color="0.8", lw=0.8)
    line = style.line(ax, deltas, statistics, "statistic", marker="o")
    ax.plot(deltas, critical.T, marker="_", **style.DOTTED)
    key = style.dotted_key("5% critical value" + ", allowing for the search" * (len(deltas) > 1))
    return style.finish(ax, "Length of the window", statistics.name, [line, key], title=title)
