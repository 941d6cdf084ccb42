"""Fitted means and rates, by group or by latent class."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
from scipy import sparse

from panelcount.arguments import check_choice
from panelcount.data.roles import NO_TIME
from panelcount.fitted.bands import band
from panelcount.fitted.fit import Fit
from panelcount.fitted.prediction import baseline, curve_at
from panelcount.formula.design import Rows
from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.estimators.empirical import empirical_mean
from panelcount.plotting import style
from panelcount.plotting.bands import QUANTITIES, Curve, draw_bands, scale_to_lines
from panelcount.plotting.style import Artist, Axes, Figure

_GRID = 200
_PATTERNS = 200
_MOST_EDGES = 25  # of the bins of an empirical rate


def plot_curves(
    fit: Fit, ax: Axes | None, kind: str, by: str | bool | None, alpha: float, simultaneous: bool
) -> Figure:
    """Draw each group's fitted curve and band, over its empirical curve if the rows are there."""
    check_choice("kind", kind, tuple(QUANTITIES))
    by, curves = _grouping(fit, by), []
    for position, (label, rows, members) in enumerate(_groups(fit, by)):
        times, values, gradients = _average_curve(fit, rows, members, kind)
        limits = band(fit, values, gradients, kind, alpha, simultaneous)
        curves.append(Curve(label, position, times, limits, False, _empirical(fit, members, kind)))
    ylabel = QUANTITIES[kind] + " at zero covariates" * (fit.frame.stored is None)
    return _draw(fit, ax, curves, band_keys(fit, alpha, simultaneous), ylabel, by)


def plot_classes(
    fit: Fit,
    classes: Sequence[tuple[float, Fit]],
    ax: Axes | None,
    kind: str,
    alpha: float,
    simultaneous: bool,
) -> Figure:
    """Draw the baseline of each class, given with its share, and their average."""
    parts = [(f"class {g} ({share:.0%})", g, part) for g, (share, part) in enumerate(classes)]
    curves = []
    for label, position, part in (*parts, ("overall", -1, fit)):
        table = baseline(part, None, kind, alpha, simultaneous, None)
        table = table[np.isfinite(table["estimate"])]
        curves.append(Curve(label, position, table.index, table))
    keys = band_keys(fit, alpha, simultaneous)
    return _draw(fit, ax, curves, keys, f"{QUANTITIES[kind]} at baseline", None)


def _draw(
    fit: Fit, ax: Axes | None, curves: list[Curve], keys: list[Artist], ylabel: str, by: str | None
) -> Figure:
    keys = draw_bands(ax := style.axes(ax), curves) + keys
    scale_to_lines(ax, curves)
    return style.finish(ax, time_label(fit), ylabel, keys, by)


def band_keys(fit: Fit, alpha: float, simultaneous: bool) -> list[Artist]:
    """Give the legend's entry for a fit's bands, if it has any."""
    return [style.band_key(alpha, simultaneous)] * (fit.covariance.kind != "none")


def time_label(fit: Fit) -> str:
    """Name the time axis."""
    return "time" if fit.design.time == NO_TIME else fit.design.time


def _grouping(fit: Fit, by: str | bool | None) -> str | None:
    """Choose the factor to split by: the strata, else the first with only a few levels."""
    design = fit.design
    mains = [t.factors[0] for t in design.terms if len(t.factors) == 1 and not design.in_time(t)]
    choices = [name for name in mains if _levels(fit, name)]
    if by is None:
        few = [name for name in choices if len(_levels(fit, name)) <= len(style.COLOURS)]
        return design.strata or next(iter(few), None)
    if by is False:
        return None
    check_choice("by", by, choices)
    return str(by)


def _levels(fit: Fit, name: str) -> list[Hashable]:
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
        codes = np.zeros(stored.rows.size) if by is None else stored.rows.values[by].ravel()
        members = codes == code
        yield str(level), stored.rows.take(members), members


def _average_curve(
    fit: Fit, rows: Rows, members: Flags | None, kind: str
) -> tuple[Floats, Floats, Floats]:
    """Average the curves of a group's rows, giving each subject the same weight."""
    zero, last = fit.curve.limits(rows)
    weights, end = np.ones(1), last.max()
    if members is not None:
        intervals, length = fit.data.intervals, fit.data.exposure
        follow_up = np.maximum(intervals.subjects.sum(length), 1e-300)
        weights = (length / follow_up[intervals.subject])[members]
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
    average = sparse.kron(share[None], sparse.eye_array(len(times)), format="csr")
    return times, average @ values, average @ gradients


def _empirical(fit: Fit, members: Flags | None, kind: str) -> tuple[Floats, Floats] | None:
    if members is None or not fit.frame.observation.has_intervals:
        return None
    intervals, counts = fit.data.intervals, fit.data.counts
    rows = intervals.start[members], intervals.stop[members], counts[members]
    times, mean = empirical_mean(*rows, at_stop=fit.frame.observation.has_history)
    if kind == "cumulative":
        return times, mean
    edges = times if len(times) <= _MOST_EDGES else np.linspace(times[0], times[-1], _MOST_EDGES)
    rates = np.diff(np.interp(edges, times, mean)) / np.diff(edges)
    return np.repeat(edges, 2)[1:-1], np.repeat(rates, 2)
