"""From a model frame to the arrays, constraints and starting values of a GEE fit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from panelcount.formula.design import Design
from panelcount.formula.sample import Sample
from panelcount.formula.scaling import Scaling, check_rank, covariate_columns
from panelcount.formula.terms import Term
from panelcount.models.gee_curve import Span
from panelcount.numerics.arrays import Floats
from panelcount.numerics.coordinates import Coordinates
from panelcount.numerics.means import Increments, Mean, RunningTotals

# A step between spline coefficients is infinite if the mean is zero before it. This stands in.
_LARGEST_STEP = 500.0
_GRID = 200


@dataclass(frozen=True)
class Problem:
    """The means of a GEE fit in working coordinates.

    `constrained` says that the bounds alone make the mean non-decreasing.
    """

    increments: Increments
    running_totals: Mean
    coordinates: Coordinates
    constrained: bool


def set_up(design: Design, sample: Sample, span: Span, monotone: bool) -> Problem:
    """Evaluate the design at both ends of every interval, and check that it can be fitted."""
    intervals, rows = sample.intervals, sample.rows
    begun = intervals.start > span.zero[design.stratum(rows)]
    at_stop, stop_offset = design.matrix(rows, intervals.stop)
    at_start, start_offset = design.matrix(rows.take(begun), intervals.start[begun])
    both = np.vstack([at_stop, at_start])
    coordinates, constrained = _coordinates(design, both, span, monotone)
    working = both @ coordinates.basis
    n_times = len(np.unique(np.append(intervals.stop, intervals.start[begun])))
    check_rank(design, working.T @ working, coordinates.basis, n_times)

    level = working[: rows.size]
    base, base_offset = level.copy(), np.full(rows.size, -np.inf)
    base[begun], base_offset[begun] = working[rows.size :], start_offset

    def since(source: np.ndarray) -> Increments:
        """Give the mean from the start of each row's `source` row to its own end."""
        rise = np.where(begun[source, None], level - base[source], 0.0)
        rise[np.abs(rise) < 1e-14] = 0
        return Increments(level, stop_offset, rise, stop_offset - base_offset[source])

    subjects = intervals.subjects
    increments = since(np.arange(rows.size))
    totals: Mean = RunningTotals(increments, subjects)
    if _unbroken(sample):
        totals = since(subjects.first[subjects.owner])
    return Problem(increments, totals, coordinates, constrained)


def _unbroken(sample: Sample) -> bool:
    """Tell whether every subject has constant covariates and no gaps, so increments telescope."""
    intervals, rows = sample.intervals, sample.rows
    later = np.flatnonzero(~intervals.subjects.opens)
    covariates = [*rows.values.values(), *(column.to_numpy() for column in rows.columns.values())]
    return np.array_equal(intervals.start[later], intervals.stop[later - 1]) and all(
        np.array_equal(values[later], values[later - 1]) for values in covariates
    )


def _coordinates(
    design: Design, matrix: Floats, span: Span, monotone: bool
) -> tuple[Coordinates, bool]:
    """Write a baseline spline as its last coefficient and the steps that lead up to it.

    Monotonicity is then a lower bound of zero on each step. Counting back from the end means that a
    mean which stays at zero for a while sends one step to infinity, and leaves the rest alone.
    """
    scaling = Scaling.of(design, matrix)
    constant, basis = scaling.constant, scaling.basis
    size = len(basis)
    lower, upper, kept = np.full(size, -np.inf), np.full(size, np.inf), np.ones(size, dtype=bool)
    timed = [term for term in design.terms if design.in_time(term)]
    own = [term for term in timed if design.is_baseline(term)]
    alone = monotone and len(timed) == 1 and not set(design.offsets) & set(design.time_factors)
    spline = next((term for term in own if _is_spline(design, term)), None)
    n_strata, constrained = len(design.strata_levels), False

    if spline is not None:
        for stratum in range(n_strata):
            columns = np.arange(size)[spline.columns][stratum::n_strata]
            level, rows = constant, slice(None)
            if design.strata is not None:
                level = np.eye(size)[stratum]
                rows = matrix[:, stratum] == 1
            basis[:, columns] = 0
            basis[np.ix_(columns, columns)] = np.tri(len(columns))
            steps = columns[1:] if constant[columns].all() else columns
            basis[:, steps] -= level[:, None]
            lower[steps], upper[steps] = -_LARGEST_STEP, _LARGEST_STEP
            if design.strata is not None:  # A stratum followed for less time needs fewer steps.
                kept[steps] = np.ptp(matrix[rows] @ basis[:, steps], axis=0) > 1e-4
    if alone and own and (spline is not None or own[0].size == n_strata):
        place = np.arange(size)[own[0].columns]
        place = place if spline is None else place[np.isfinite(upper[place])]
        changes = _changes_over_time(design, span) @ basis[:, place]
        rising, falling = (changes > -1e-12).all(axis=0), (changes < 1e-12).all(axis=0)
        if constrained := bool((rising | falling).all()):
            lower[place[rising]], upper[place[~rising]] = 0.0, 0.0
    essential = covariate_columns(design)
    return Coordinates(basis[:, kept], lower[kept], upper[kept], essential[kept]), constrained


def _is_spline(design: Design, term: Term) -> bool:
    own = [design.factors[name].expression for name in term.factors if name != design.strata]
    whole = design.strata is None or design.strata in term.factors
    return len(own) == 1 and own[0].calls("bs") and whole


def _changes_over_time(design: Design, span: Span) -> Floats:
    """Give the changes of the reference rows' columns between the points of a fine grid."""
    return np.vstack([np.diff(matrix, axis=0) for matrix, _ in on_grid(design, span)])


def on_grid(design: Design, span: Span) -> Iterator[tuple[Floats, Floats]]:
    """Evaluate the design for each stratum's reference row over its fitted range."""
    for stratum, (first, last) in enumerate(zip(span.first, span.last, strict=True)):
        rows = design.reference_in(stratum).take(np.zeros(_GRID, dtype=int))
        yield design.matrix(rows, np.linspace(first, last, _GRID))


def starting_values(problem: Problem, sample: Sample, elapsed: Floats) -> Iterator[Floats]:
    """Offer starts whose mean rises everywhere: first a constant rate, then straighter curves.

    `elapsed` is each row's time since its curve's zero. Covariates start with no effect.
    """
    mean, space = problem.increments, problem.coordinates
    gram = mean.level.T @ mean.level
    shift = np.linalg.solve(gram, mean.level.sum(axis=0))
    own = ~space.essential | (np.abs(shift) > 1e-6)
    # Steps start off their bounds, as an interval with events needs a positive mean.
    lower = np.where(space.lower == 0, 1e-3, space.lower)
    upper = np.where(space.upper == 0, -1e-3, space.upper)
    for delay in (0.0, 0.1, 1.0, 10.0):
        target = np.log(elapsed + delay * elapsed.max())
        start = np.zeros(len(shift))
        start[own] = np.linalg.solve(gram[np.ix_(own, own)], target @ mean.level[:, own])
        start = np.clip(start, lower, upper)
        with np.errstate(all="ignore"):
            start = start + shift * np.log(sample.counts.sum() / mean.values(start).sum())
        yield np.clip(start, space.lower, space.upper)
