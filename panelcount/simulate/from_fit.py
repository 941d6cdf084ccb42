"""New tables from a fitted model, on the fitted subjects' follow-up and covariates."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from panelcount.arguments import Seed
from panelcount.data.clock import write_times
from panelcount.data.intervals import Intervals
from panelcount.data.table import Table
from panelcount.errors import DataError
from panelcount.fitted.fit import Fit
from panelcount.formula.expression import columns_of
from panelcount.frame.model_frame import ModelFrame
from panelcount.limits import check_limit
from panelcount.models.heterogeneity import Component
from panelcount.numerics.arrays import Floats, Ints
from panelcount.numerics.follow_up import RiskClock
from panelcount.simulate.arrivals import scatter
from panelcount.simulate.fitted_times import KnownRate, Periods, event_by_event


def simulate(fit: Fit, seed: Seed) -> pd.DataFrame:
    """Draw new classes, frailties or random effects, and then new events."""
    fit.model.require("simulation")
    rng, subjects = np.random.default_rng(seed), fit.heterogeneity
    return simulate_components(
        replace(fit, own_curve=subjects.curve), subjects.draw(fit.data, rng), rng
    )


def simulate_components(
    fit: Fit,
    components: list[Component],
    rng: np.random.Generator,
    events: Callable[[Periods, Component, np.random.Generator], tuple[Ints, Floats]] | None = None,
) -> pd.DataFrame:
    """Draw events for components that share out the subjects; lay them out as the fitted table.

    Exact times are drawn by `events`, unless the formula is the whole log rate.
    """
    frame, intervals = fit.frame, fit.data.intervals
    if not frame.observation.has_history:
        draw = _counts if frame.observation.interval_censored else _kinds
        counts = np.sum([draw(fit, component, rng) for component in components], axis=0)
        if frame.sizes.cumulative:
            counts = intervals.processes.cumsum(counts)
        data = _lay_out(frame, intervals, intervals.row, counts)
        data = data.iloc[np.argsort(intervals.row)]
        index = fit.data.index[np.sort(intervals.row)]
        data.index = pd.RangeIndex(len(data)) if set(index.names) & set(data) else index
    else:
        periods = Periods.of(frame)
        found = [(events or _events)(periods, component, rng) for component in components]
        pieces, counts = periods.with_events(*map(np.concatenate, zip(*found, strict=True)))
        data = _lay_out(frame, pieces, intervals.row[periods.source[pieces.row]], counts)
    data.attrs.update(source=f"Simulated from a fit of {frame.formula!r}.", simulated=True)
    return data


def _observed(frame: ModelFrame, component: Component) -> Floats:
    return frame.data.intervals.subjects.sum(frame.data.counts) * component.subjects


def _counts(fit: Fit, component: Component, rng: np.random.Generator) -> Floats:
    intervals = fit.data.intervals
    means = fit.curve.count(component.params, fit.data.rows, intervals.start, intervals.stop)[0]
    if fit.data.share is not None:
        means = means * fit.data.share
    means = np.where(component.subjects[intervals.subject], means * component.multiplier, 0.0)
    intervals.reject(
        means < -1e-9 * means.max(),
        "The fitted mean falls, so no counts can be drawn from it",
        "Fit with monotone=True.",
    )
    means = np.maximum(means, 0)
    if component.keeps_totals:
        clock = RiskClock(intervals.subjects, means)
        rows = clock.locate(*scatter(rng, clock, _observed(fit.frame, component)))[0]
        return np.bincount(rows, minlength=len(means)).astype(float)
    check_limit("expected events in one interval", means.max(), "The fit", "Check its estimates.")
    return rng.poisson(means).astype(float)


def _kinds(fit: Fit, component: Component, rng: np.random.Generator) -> Floats:
    """Keep a diary's assessments, as the rate is unknown between them, and redraw which are events."""
    data = fit.data
    assert data.odds is not None
    if np.isnan(data.odds).any():
        raise DataError(
            "Simulating a diary needs density and event_prob in the rows of events too."
        )
    odds = data.odds * fit.curve.rate(component.params, data.rows, data.intervals.stop)[0]
    odds = odds * component.multiplier * component.subjects[data.intervals.subject]
    return 1.0 * (rng.uniform(size=len(odds)) < odds / (1 + odds))


def _events(
    periods: Periods, component: Component, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    whole, design = periods.intervals, periods.frame.design
    params = component.params[: len(design.names)]
    multiplier = np.where(
        component.subjects[whole.subject], component.multiplier[periods.source], 0.0
    )
    if design.history:
        return event_by_event(rng, periods, params, multiplier)
    course = KnownRate.over(periods, whole, periods.rows(whole.row, {}), params)
    clock = RiskClock(whole.subjects, course.expected * multiplier)
    check_limit("simulated rows", clock.total.sum(), "The fit", "Check its estimates.")
    totals = _observed(periods.frame, component)
    if not component.keeps_totals:
        totals = rng.poisson(clock.total).astype(float)
    return course.locate(clock, *scatter(rng, clock, totals))


def _lay_out(frame: ModelFrame, intervals: Intervals, row: Ints, counts: Floats) -> pd.DataFrame:
    """Make a table of intervals, each with the other columns of a `row` of the fitted table."""
    roles, given = frame.roles, frame.data.table
    data = pd.DataFrame({name: c.iloc[row].reset_index(drop=True) for name, c in given.items()})
    if not roles.observation.has_intervals or roles.end_to_end:
        return _with_response(frame, data, counts)
    times = {}
    written = partial(write_times, Table(data.copy()), roles.time, roles.origin, roles.time_unit)
    if roles.observation.has_history:
        times[roles.time] = written(intervals.stop)
    touching = intervals.start == intervals.processes.previous(intervals.stop, 0.0)
    if roles.start is not None or not touching.all():
        previous = written(intervals.stop).shift()
        start = written(intervals.start)
        times[roles.start or "start"] = start.mask(touching & ~intervals.processes.opens, previous)
    for name, values in times.items():
        data[name] = values
    return _with_response(frame, data, counts)


def _with_response(frame: ModelFrame, data: pd.DataFrame, counts: Floats) -> pd.DataFrame:
    data[_response_column(frame, counts)] = counts.astype(np.int64)
    # Subjects that were given apart from the table have no name of their own.
    return data if "id" in data else data.rename(columns={"groups=": "id"})


def _response_column(frame: ModelFrame, counts: Floats) -> str:
    """Name the column that gives the response back if it holds the counts."""
    names = columns_of([frame.response])
    if len(names) == 1 and names[0] not in frame.data.table:
        try:
            if np.array_equal(frame.response.evaluate({names[0]: pd.Series(counts)}), counts):
                return names[0]
        except DataError:
            pass
    raise DataError(
        f"Simulated counts cannot be written as the response {frame.response.code!r}. Make it a "
        "column of its own, and fit again."
    )
