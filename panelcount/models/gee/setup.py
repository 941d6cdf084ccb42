"""From a model frame to the arrays, constraints and starting values of a GEE fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from operator import attrgetter

import numpy as np

from panelcount.formula.design import Design
from panelcount.formula.scaling import Scaling, check_rank, covariate_columns
from panelcount.formula.terms import Term
from panelcount.frame.model_data import ModelData
from panelcount.models.gee.curve import Span
from panelcount.models.gee.part import Ends, Part
from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.coordinates import Coordinates
from panelcount.numerics.estimators.dropout import DropoutEstimator
from panelcount.numerics.estimators.gee import GEEEstimator
from panelcount.numerics.information import invert
from panelcount.numerics.likelihoods.sharded import ProcessLikelihood, over_shards
from panelcount.numerics.means import LogLinear
from panelcount.numerics.shards import Shards

# A step between spline coefficients is infinite if the mean is zero before it. This stands in.
_LARGEST_STEP = 500.0
_GRID = 200


@dataclass(frozen=True)
class Problem:
    """A GEE fit in working coordinates; `constrained` if bounds alone keep the mean from falling.

    `outside_time` marks the coordinates that move no term in time.
    """

    parts: Shards[Part]
    coordinates: Coordinates
    constrained: bool
    outside_time: Flags

    def estimator(self, cov: str, dispersion: str | float) -> GEEEstimator:
        """Give the estimator under a working covariance."""

        def likelihood(name: str) -> ProcessLikelihood:
            return over_shards(self.parts.lazily(attrgetter(name)))

        return GEEEstimator(
            likelihood("increments"),
            likelihood("running_totals"),
            self.coordinates,
            cov,
            dispersion,
            quickest=likelihood("totals" if cov == "independence" else "quickest"),
        )

    def for_dropout(self, design: Design, span: Span, dispersion: str | float) -> DropoutEstimator:
        """Give the estimator for informative drop-out."""
        basis = self.coordinates.basis

        def at_end(part: Part) -> Floats:
            rows = part.data.rows.take(part.data.intervals.subjects.first)
            matrix, offset = design.matrix(rows, span.last[design.stratum(rows)])
            return np.column_stack([matrix @ basis, offset])

        ends = self.parts.gather(at_end)
        return DropoutEstimator(
            **vars(self.estimator("frailty", dispersion)),
            at_end=LogLinear(ends[:, :-1], ends[:, -1], np.ones(len(ends))),
            outside_time=self.outside_time,
        )


def set_up(design: Design, shards: Shards[ModelData], span: Span, monotone: bool) -> Problem:
    """Evaluate the design at both ends of every interval, and check that it can be fitted."""
    ends = shards.then(partial(Ends.of, design, span))
    extremes = ends.map(lambda own: own.extremes(design))
    coordinates, constrained = _coordinates(design, np.vstack(extremes), span, monotone)
    basis = coordinates.basis
    parts = ends.then(lambda own: own.part(basis))

    def count_times(data: ModelData) -> int:
        intervals = data.intervals
        return len(np.setdiff1d(np.append(intervals.stop, intervals.start), span.zero))

    gram = parts.sum(lambda part: part.ends.matrix.T @ part.ends.matrix)
    check_rank(design, gram, basis, lambda: max(shards.map(count_times)))
    outside_time = np.count_nonzero(basis[design.columns_where(design.in_time)], axis=0) == 0
    return Problem(parts, coordinates, constrained, outside_time)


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
    by_stratum = design.strata is None or design.strata in term.factors
    return len(own) == 1 and own[0].calls("bs") and by_stratum


def _changes_over_time(design: Design, span: Span) -> Floats:
    """Give the changes of the reference rows' columns between the points of a fine grid."""
    return np.vstack([np.diff(matrix, axis=0) for matrix, _ in on_grid(design, span)])


def on_grid(design: Design, span: Span) -> Iterator[tuple[Floats, Floats]]:
    """Evaluate the design for each stratum's reference row over its fitted range."""
    for stratum, (first, last) in enumerate(zip(span.first, span.last, strict=True)):
        rows = design.reference_in(stratum).take(np.zeros(_GRID, dtype=int))
        yield design.matrix(rows, np.linspace(first, last, _GRID))


def starting_values(design: Design, problem: Problem, span: Span, events: int) -> Iterator[Floats]:
    """Offer starts whose mean rises everywhere: first a constant rate, then straighter curves.

    Covariates start from one step of a Poisson regression of subjects' totals.
    """
    parts, space = problem.parts, problem.coordinates
    gram = parts.sum(lambda part: part.level.T @ part.level)
    shift = np.linalg.solve(gram, parts.sum(lambda part: part.level.sum(axis=0)))
    own = ~space.essential | (np.abs(shift) > 1e-6)
    # Steps start off their bounds, as an interval with events needs a positive mean.
    lower = np.where(space.lower == 0, 1e-3, space.lower)
    upper = np.where(space.upper == 0, -1e-3, space.upper)

    outside_time = problem.outside_time  # What goes to the shards must not hold them.

    def pull(delay: float, part: Part) -> Floats:
        elapsed = part.data.intervals.stop - span.zero[design.stratum(part.data.rows)]
        return np.log(elapsed + delay) @ part.level[:, own]

    def expected(params: Floats, part: Part) -> float:
        return float(part.totals.expected_totals(params).sum())

    def regression(params: Floats, part: Part) -> Floats:
        observed, mean = part.totals.totals + 0.5, part.totals.expected_totals(params) + 0.5
        matrix = part.level[part.subjects.last][:, outside_time]
        return (observed * matrix.T) @ np.column_stack([matrix, np.log(observed / mean)])

    def rescaled(params: Floats) -> Floats:
        return params + shift * np.log(np.divide(events, parts.sum(partial(expected, params))))

    for delay in np.array([0.0, 0.1, 1.0, 10.0]) * (span.last - span.zero).max():
        start: Floats = np.zeros(len(shift))
        start[own] = np.linalg.solve(gram[np.ix_(own, own)], parts.sum(partial(pull, delay)))
        start = np.clip(start, lower, upper)
        with np.errstate(all="ignore"):
            start = rescaled(start)
            sums = parts.sum(partial(regression, start))
            if np.isfinite(sums).all():
                start[outside_time] += invert(sums[:, :-1])[0] @ sums[:, -1]
                start = rescaled(start)
        yield np.clip(start, space.lower, space.upper)


def negative_counts(problem: Problem, params: Floats) -> str:
    """Name the first intervals whose expected count is negative; nothing if there are none."""
    working = problem.coordinates.working(params)

    def find(part: Part) -> str:
        totals = part.running_totals.mean.values(working)
        means = totals - part.subjects.previous(totals, 0.0)
        return part.data.intervals.describe(means < -1e-9 * np.abs(means).mean())

    return max(problem.parts.map(find), key=bool)
