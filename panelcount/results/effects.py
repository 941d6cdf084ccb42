"""Single terms as curves on the log scale: their values, tests and plots."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from panelcount.errors import DataError, suggestion
from panelcount.formula.design import Design
from panelcount.formula.expression import columns_of
from panelcount.formula.scope import BASES
from panelcount.formula.smooths import SmoothCurve, smooth_curves
from panelcount.formula.terms import Term
from panelcount.numerics.arrays import Floats
from panelcount.results import style
from panelcount.results.fit import Fit
from panelcount.results.prediction import band, checked_times

_GRID = 200


def curve_terms(design: Design) -> dict[str, Term]:
    """Give the terms that are curves in one variable, by name."""
    return {t.name: t for t in design.terms if _axis(design, t) is not None}


def _axis(design: Design, term: Term) -> str | None:
    """Give the one factor of a term that is a spline or a function of time, if it has one column."""
    expressions = {name: design.factors[name].expression for name in term.factors}
    curved = [n for n, e in expressions.items() if n in design.time_factors or e.calls(*BASES)]
    if len(curved) != 1 or len(columns_of([expressions[curved[0]]])) != 1:
        return None
    return curved[0] if len(term.factors) <= 2 else None


def find_term(design: Design, name: str) -> Term:
    """Find a curve by its name, however it is spaced, or by the factor whose effect it varies."""
    terms = curve_terms(design)
    known = {key.replace(" ", ""): term for key, term in terms.items()}
    known |= {by.replace(" ", ""): terms[smooth] for smooth, by in design.varying.items()}
    if (key := str(name).replace(" ", "")) not in known:
        raise ValueError(
            f"{name!r} is not one of the curves {list(terms)}.{suggestion(name, terms)}"
        )
    return known[key]


def effect(fit: Fit, name: str, at: Any, alpha: float, simultaneous: bool) -> pd.DataFrame:
    """Give a term's part of the linear predictor, with the main effect that it lets vary."""
    design = fit.layout
    term = find_term(design, name)
    axis = str(_axis(design, term))
    factor = design.factors[axis]
    (variable,) = columns_of([factor.expression])
    grid = _grid(fit, axis, at)
    values = {axis: factor.evaluate({variable: pd.Series(grid)}, pd.Index(grid))}
    by = next((other for other in term.factors if other != axis), None)
    main = [t for t in design.terms if t.factors == [by] and t.owner in (term.owner, None)]
    settings: dict[Any, dict[str, np.ndarray]] = {None: {}}
    if by is not None and (levels := design.factors[by].levels) is not None:
        settings = {level: {by: np.full(len(grid), code)} for code, level in enumerate(levels)}
    elif by is not None:
        settings = {None: {by: np.ones((len(grid), design.factors[by].width))}}
    frames = {}
    for level, setting in settings.items():
        gradients = np.zeros((len(grid), len(fit.params)))
        for part in (term, *main):
            gradients[:, part.columns] = part.build(values | setting, len(grid))
        if gradients.any() or len(settings) == 1:  # The reference level's effect is zero.
            columns = band(fit, gradients @ fit.params, gradients, "log", alpha, simultaneous)
            frames[level] = pd.DataFrame(columns, index=pd.Index(grid, name=variable))
    return next(iter(frames.values())) if len(frames) == 1 else pd.concat(frames, names=[by])


def _grid(fit: Fit, axis: str, at: Any) -> Floats:
    design = fit.design
    if axis in design.time_factors:
        zero, last = fit.curve.limits(design.reference)
        grid = (
            np.linspace(zero[0], last[0], _GRID + 1)[1:]
            if at is None
            else checked_times(at, "times")
        )
        fit.curve.warn_outside(design.reference.take(np.zeros(len(grid), dtype=int)), grid)
        return grid
    if at is not None:
        return np.atleast_1d(np.asarray(at, dtype=float))
    expression = design.factors[axis].expression
    if replace(expression, source=expression.source.partition("(")[2][:-1]).is_column:
        return np.asarray(expression.transform().grid(_GRID))
    raise DataError(f"{axis} is a spline in a transformed column. Say at which values to give it.")


def smooth_test(fit: Fit, curve: SmoothCurve) -> tuple[float, float, int, float]:
    """Test that a penalised curve is level: its edf, the statistic, its df and the p-value.

    As in Wood (2013), only as many directions of the curve's covariance count as it has effective
    degrees of freedom, rounded up; the penalty has all but removed the others.
    """
    assert fit.estimate.freedom is not None
    edf, reference = fit.estimate.freedom[:, curve.columns].sum(axis=1)
    rank = min(int(np.ceil(reference - 0.05)), len(curve.columns))
    if rank == 0:
        return edf, 0.0, 0, 1.0
    if not np.isfinite(fit.errors(np.eye(len(fit.params))[curve.columns])).all():
        return edf, np.nan, rank, np.nan
    root = np.linalg.qr(curve.spline.transform(curve.spline.grid(_GRID))).R
    values, vectors = np.linalg.eigh(
        root @ fit.matrix[np.ix_(curve.columns, curve.columns)] @ root.T
    )
    statistic = np.sum(
        (fit.params[curve.columns] @ root.T @ vectors[:, -rank:]) ** 2 / values[-rank:]
    )
    return edf, float(statistic), rank, float(stats.chi2.sf(statistic, rank))


def log_penalty(fit: Fit, name: str | None) -> pd.DataFrame:
    """Give the log of the penalty along each curve of a penalised term, by default the first."""
    curves = smooth_curves(fit.layout)
    term = next((c.term for c in curves), None) if name is None else find_term(fit.layout, name)
    if not (
        curves := [curve for curve in curves if curve.term.name == getattr(term, "name", None)]
    ):
        raise ValueError("Only ps() terms have a penalty.")
    assert fit.estimate.penalty is not None
    axis = fit.layout.factors[str(_axis(fit.layout, curves[0].term))]
    index = pd.Index(curves[0].spline.positions(), name=columns_of([axis.expression])[0])
    with np.errstate(divide="ignore"):
        return pd.DataFrame(
            {c.name: np.log(fit.estimate.penalty[c.penalized]) for c in curves}, index
        )


def draw_effect(fit: Fit, name: str, ax: Any, alpha: float, simultaneous: bool) -> Any:
    """Draw a term's curves with their bands."""
    table, ax = effect(fit, name, None, alpha, simultaneous), style.axes(ax)
    several = table.index.nlevels > 1
    levels = table.index.unique(0) if several else [None]
    parts = {str(level): table.loc[level] if several else table for level in levels}
    handles = [
        style.draw_curve(ax, part.index.to_numpy(), part, position + several, label)
        for position, (label, part) in enumerate(parts.items())
    ]
    ax.axhline(0, color="0.3", lw=0.8, zorder=1)
    style.legend(ax, handles * several + [style.band_key(alpha, simultaneous)])
    style.finish(
        ax, table.index.names[-1], "Effect on the log scale", find_term(fit.layout, name).name
    )
    ax.margins(x=0)
    return ax.figure


def draw_penalty(fit: Fit, name: str | None, ax: Any) -> Any:
    """Draw the log penalty of a term's curves."""
    table, ax = log_penalty(fit, name), style.axes(ax)
    handles = []
    for position, (label, values) in enumerate(table.items()):
        label += " (infinite)" * bool(np.isposinf(values).all())
        handles += ax.plot(table.index, values, color=style.colour(position), lw=2, label=label)
    style.legend(ax, handles)
    style.finish(ax, table.index.name, "Log penalty (higher is smoother)")
    return ax.figure
