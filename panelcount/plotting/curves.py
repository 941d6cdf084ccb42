"""Fitted curves and diagnostics as matplotlib figures."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from panelcount.arguments import check_choice
from panelcount.data.roles import NO_TIME
from panelcount.fitted import diagnostics
from panelcount.fitted.fit import Fit
from panelcount.fitted.prediction import band, curve_at
from panelcount.formula.design import Rows
from panelcount.formula.scaling import covariate_columns
from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.estimators.empirical import empirical_mean
from panelcount.plotting import style

_GRID = 200
_PATTERNS = 200
_EMPIRICAL_BINS = 25


def plot_curves(fit: Fit, ax: Any, kind: str, by: Any, alpha: float, simultaneous: bool) -> Any:
    """Draw each group's fitted curve and band, over its empirical curve if the rows are there."""
    check_choice("kind", kind, ("cumulative", "rate"))
    by, has_rows = _grouping(fit, by), fit.frame.stored is not None
    empirical, curves = has_rows and fit.frame.roles.observed != "sampled", []
    for label, rows, members in _groups(fit, by):
        times, values, gradients = _average_curve(fit, rows, members, kind)
        curves.append(
            (label, members, times, band(fit, values, gradients, kind, alpha, simultaneous))
        )
    ax, handles = style.axes(ax), []
    for position, (label, members, times, curve) in enumerate(curves):
        handles.append(style.draw_curve(ax, times, curve, position, label))
        if members is not None and empirical:
            colour = style.colour(position)
            ax.plot(*_empirical(fit, members, kind), color=colour, ls=":", lw=1.2, zorder=1.5)
    handles += [style.dotted_key("empirical")] * empirical
    handles += [style.band_key(alpha, simultaneous)] * (fit.covariance.kind != "none")
    style.legend(ax, handles, by)
    what = "Cumulative mean number of events" if kind == "cumulative" else "Events per unit time"
    style.finish(ax, time_label(fit), what if has_rows else f"{what} at zero covariates")
    ax.margins(x=0)
    _frame_curves(ax, [curve for *_, curve in curves])
    return ax.figure


def time_label(fit: Fit) -> str:
    """Name the time axis."""
    return "time" if fit.design.time == NO_TIME else fit.design.time


def _grouping(fit: Fit, by: Any) -> str | None:
    """Choose the factor to split by: the strata, else the first with only a few levels."""
    design = fit.design
    mains = [
        term.factors[0]
        for term in design.terms
        if len(term.factors) == 1 and not design.in_time(term)
    ]
    choices = [name for name in mains if _levels(fit, name)]
    if by is None:
        few = [name for name in choices if len(_levels(fit, name)) <= len(style.COLOURS)]
        return design.strata or next(iter(few), None)
    if by is False:
        return None
    check_choice("by", by, choices)
    return str(by)


def _levels(fit: Fit, name: str) -> list[Any]:
    """Give a factor's levels; a numeric one has two if it is an indicator, and otherwise none."""
    stored, factor = fit.frame.stored, fit.design.factors[name]
    if factor.levels is not None or stored is None or factor.expression.history:
        return factor.levels or []
    return [0, 1] if factor.width == 1 and np.isin(stored.rows.values[name], (0, 1)).all() else []


def _groups(fit: Fit, by: str | None) -> Iterator[tuple[str, Rows, Flags | None]]:
    """Give each group's label and rows, and their place among the fitted rows, if any."""
    stored, reference = fit.frame.stored, fit.design.reference
    for code, level in enumerate(["Fitted"] if by is None else _levels(fit, by)):
        if stored is None:
            yield str(level), reference if by is None else reference.with_level(by, code), None
            continue
        members = (
            np.full(stored.rows.size, True)
            if by is None
            else stored.rows.values[by].ravel() == code
        )
        yield str(level), stored.rows.take(members), members


def _average_curve(
    fit: Fit, rows: Rows, members: Flags | None, kind: str
) -> tuple[Floats, Floats, Floats]:
    """Average the curves of a group's rows, giving each subject the same weight."""
    zero, last = fit.curve.limits(rows)
    weights, end = np.ones(1), last.max()
    if members is not None:
        intervals = fit.data.intervals
        length = fit.data.exposure
        weights = (length / np.maximum(intervals.subjects.sum(length), 1e-300)[intervals.subject])[
            members
        ]
        end = intervals.stop[members].max() or end
    times = np.linspace(zero.min(), end, _GRID + 1)[kind == "rate" :]
    # Rows with like totals are stood for by one of them, scaled to keep their share of the total.
    totals = curve_at(fit, rows, np.full(rows.size, end), "cumulative")[0]
    distinct, rank = np.unique(totals, return_inverse=True)
    pattern = rank * min(_PATTERNS, len(distinct)) // len(distinct)
    chosen = np.unique(pattern, return_index=True)[1]
    share = np.bincount(pattern, weights * totals) / weights.sum()
    share = np.divide(share, totals[chosen], out=np.zeros(len(share)), where=totals[chosen] != 0)
    grid = rows.take(np.repeat(chosen, len(times))), np.tile(times, len(chosen))
    values, gradients = curve_at(fit, *grid, kind)
    gradients = gradients.reshape(len(chosen), len(times), -1)
    return times, share @ values.reshape(len(chosen), -1), np.tensordot(share, gradients, 1)


def _empirical(fit: Fit, members: Flags, kind: str) -> tuple[Floats, Floats]:
    intervals, counts = fit.data.intervals, fit.data.counts
    rows = intervals.start[members], intervals.stop[members], counts[members]
    times, mean = empirical_mean(*rows, at_stop=fit.frame.roles.observed == "exact")
    if kind == "cumulative":
        return times, mean
    edges = (
        times
        if len(times) <= _EMPIRICAL_BINS
        else np.linspace(times[0], times[-1], _EMPIRICAL_BINS)
    )
    rates = np.diff(np.interp(edges, times, mean)) / np.diff(edges)
    return np.repeat(edges, 2)[1:-1], np.repeat(rates, 2)


def _frame_curves(ax: Any, curves: list[dict[str, Floats]]) -> None:
    """Start the vertical axis at zero, and keep a runaway band from flattening the curves."""
    highest = max(np.max(line.get_ydata()) for line in ax.get_lines())
    if min(curve["estimate"].min() for curve in curves) >= 0:
        ax.set_ylim(0, min(ax.get_ylim()[1], 2.5 * highest))


def plot_diagnostics(fit: Fit) -> Any:
    """Draw residuals over time, subjects' totals against their means, and subjects' influence."""
    intervals, size = fit.data.intervals, 14 if len(fit.data.counts) < 2000 else 3
    residuals = diagnostics.pearson(fit)
    times = intervals.stop[intervals.table_rows.last]
    observed, expected = diagnostics.totals(fit)
    pull = _largest_influence(fit)
    figure, (left, middle, right) = style.pyplot().subplots(
        1, 3, figsize=(11, 3.6), layout="constrained"
    )
    dots = {"s": size, "color": style.colour(0), "alpha": 0.55, "lw": 0, "rasterized": size < 14}

    left.scatter(times, residuals, **dots)
    left.axhline(0, color="0.3", lw=0.8)
    edges = np.unique(np.quantile(times, np.linspace(0, 1, 11)))
    decile = np.unique(np.searchsorted(edges[1:], times), return_inverse=True)[1]
    means = [np.bincount(decile, v) / np.bincount(decile) for v in (times, residuals)]
    left.plot(*means, color=style.colour(1), marker="o", ms=3, label="mean by decile")
    left.legend(frameon=False)
    style.finish(left, time_label(fit), "Pearson residual", "Intervals")

    middle.scatter(expected, observed, **dots)
    middle.axline((expected.mean(),) * 2, slope=1, color="0.3", lw=0.8)
    style.finish(middle, "Expected total", "Observed total", "Subjects")

    positions = np.arange(1, len(pull) + 1)
    right.vlines(positions, 0, pull, color=style.colour(0), lw=1)
    for subject in np.argsort(-np.nan_to_num(pull))[:3]:
        place = positions[subject], np.nan_to_num(pull[subject])
        right.annotate(
            str(intervals.ids[subject]), place, ha="center", va="bottom", parse_math=False
        )
    right.margins(y=0.1)
    right.set_ylim(bottom=0)
    right.xaxis.get_major_locator().set_params(integer=True)
    style.finish(
        right, "Subject, in order of id", "Largest change, in standard errors", "Influence"
    )
    return figure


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
