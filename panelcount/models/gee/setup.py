"""From a model frame to the arrays, constraints and starting values of a GEE fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from panelcount.formula.design import Design
from panelcount.formula.scaling import Scaling, check_rank, covariate_columns, extreme_rows
from panelcount.formula.terms import Term
from panelcount.frame.model_data import ModelData
from panelcount.models.gee.curve import Span
from panelcount.numerics.arrays import Flags, Floats, Ints
from panelcount.numerics.coordinates import Coordinates
from panelcount.numerics.estimators.dropout import DropoutEstimator
from panelcount.numerics.estimators.gee import GEEEstimator
from panelcount.numerics.likelihoods.poisson_process import CountLikelihood
from panelcount.numerics.likelihoods.sharded import over_shards
from panelcount.numerics.means import Increments, LogLinear, Mean, RunningTotals
from panelcount.numerics.shards import Shards

# A step between spline coefficients is infinite if the mean is zero before it. This stands in.
_LARGEST_STEP = 500.0
_GRID = 200


@dataclass(frozen=True)
class Part:
    """One shard's likelihoods, of increments and of running totals, in working coordinates."""

    data: ModelData
    mean: Increments
    increments: CountLikelihood
    running_totals: CountLikelihood
    gram: Floats


@dataclass(frozen=True)
class Problem:
    """A GEE fit in working coordinates; `constrained` if bounds alone keep the mean from falling."""

    parts: Shards[Part]
    coordinates: Coordinates
    constrained: bool

    def estimator(self, cov: str, dispersion: str | float) -> GEEEstimator:
        """Give the estimator under a working covariance."""
        increments = over_shards(self.parts.lazily(lambda part: part.increments))
        totals = over_shards(self.parts.lazily(lambda part: part.running_totals))
        return GEEEstimator(increments, totals, self.coordinates, cov, dispersion)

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
            outside_time=np.count_nonzero(basis[design.columns_where(design.in_time)], axis=0) == 0,
        )


def log_share(data: ModelData) -> Floats | float:
    """Give the offset of intervals that were at risk for only a share of their length."""
    with np.errstate(divide="ignore"):
        return 0.0 if data.share is None else np.log(data.share)


@dataclass(frozen=True)
class _Ends:
    """The design at the stop of every interval, and below that at the starts of those `begun`."""

    data: ModelData
    begun: Flags
    matrix: Floats
    offset: Floats

    @classmethod
    def of(cls, design: Design, span: Span, data: ModelData) -> "_Ends":
        intervals, rows = data.intervals, data.rows
        begun = intervals.start > span.zero[design.stratum(rows)]
        at_stop, offset = design.matrix(rows, intervals.stop)
        if _unbroken(data):  # A row then starts where the one before it stops.
            entering = begun & intervals.subjects.opens
            at_start, start_offset = np.roll(at_stop, 1, axis=0), np.roll(offset, 1)
            at_start[entering], start_offset[entering] = design.matrix(
                rows.take(entering), intervals.start[entering]
            )
            at_start, start_offset = at_start[begun], start_offset[begun]
        else:
            at_start, start_offset = design.matrix(rows.take(begun), intervals.start[begun])
        return cls(data, begun, np.vstack([at_stop, at_start]), np.append(offset, start_offset))

    def extremes(self, design: Design) -> Floats:
        """Give the rows at which some column is extreme, or a stratum's follow-up begins or ends."""
        intervals, stratum = self.data.intervals, design.stratum(self.data.rows)
        times = np.append(intervals.stop, intervals.start[self.begun])
        stratum = np.append(stratum, stratum[self.begun])
        ends = [
            np.where(stratum == level, sign * times, -np.inf).argmax()
            for level in np.unique(stratum)
            for sign in (-1, 1)
        ]
        return np.vstack([extreme_rows(design, self.matrix), self.matrix[ends]])

    def part(self, basis: Floats) -> Part:
        data, begun, size = self.data, self.begun, len(self.begun)
        # Column by column in memory, as scaling rows is then many times quicker.
        working, subjects = (basis.T @ self.matrix.T).T, data.intervals.subjects
        level, offset = working[:size].copy("F"), self.offset[:size]
        base, base_offset = level.copy("F"), np.full(size, -np.inf)
        base[begun], base_offset[begun] = working[size:], self.offset[size:]

        def since(source: Ints | slice) -> Increments:
            """Give the mean from the start of each row's `source` row to its own end."""
            rise = np.subtract(level, base[source], order="F")
            rise *= begun[source][:, None] & (np.abs(rise) > 1e-14)
            return Increments(level, offset + log_share(data), rise, offset - base_offset[source])

        increments = since(slice(None))
        totals: Mean = RunningTotals(increments, subjects)
        telescoping = data.share is None and _unbroken(data)
        if telescoping and begun[subjects.first].any():
            totals = since(subjects.first[subjects.owner])
        elif telescoping:
            totals = LogLinear(level, offset, np.broadcast_to(1.0, size))
        first = CountLikelihood(increments, data.counts, subjects)
        second = CountLikelihood(totals, subjects.cumsum(data.counts), subjects)
        return Part(data, increments, first, second, working.T @ working)


def set_up(design: Design, shards: Shards[ModelData], span: Span, monotone: bool) -> Problem:
    """Evaluate the design at both ends of every interval, and check that it can be fitted."""
    ends = shards.lazily(partial(_Ends.of, design, span))
    extremes = ends.map(lambda own: own.extremes(design))
    coordinates, constrained = _coordinates(design, np.vstack(extremes), span, monotone)
    basis = coordinates.basis
    parts = ends.then(lambda own: own.part(basis))

    def count_times(data: ModelData) -> int:
        intervals = data.intervals
        return len(np.setdiff1d(np.append(intervals.stop, intervals.start), span.zero))

    check_rank(
        design, parts.sum(lambda part: part.gram), basis, lambda: max(shards.map(count_times))
    )
    return Problem(parts, coordinates, constrained)


def _unbroken(data: ModelData) -> bool:
    """Tell whether every subject has constant covariates and no gaps, so increments telescope."""
    intervals, rows = data.intervals, data.rows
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

    Covariates start with no effect.
    """
    parts, space = problem.parts, problem.coordinates
    gram = parts.sum(lambda part: part.mean.level.T @ part.mean.level)
    shift = np.linalg.solve(gram, parts.sum(lambda part: part.mean.level.sum(axis=0)))
    own = ~space.essential | (np.abs(shift) > 1e-6)
    # Steps start off their bounds, as an interval with events needs a positive mean.
    lower = np.where(space.lower == 0, 1e-3, space.lower)
    upper = np.where(space.upper == 0, -1e-3, space.upper)

    def pull(delay: float, part: Part) -> Floats:
        elapsed = part.data.intervals.stop - span.zero[design.stratum(part.data.rows)]
        return np.log(elapsed + delay) @ part.mean.level[:, own]

    def expected(params: Floats, part: Part) -> float:
        return float(part.mean.values(params).sum())

    for delay in np.array([0.0, 0.1, 1.0, 10.0]) * (span.last - span.zero).max():
        start = np.zeros(len(shift))
        start[own] = np.linalg.solve(gram[np.ix_(own, own)], parts.sum(partial(pull, delay)))
        start = np.clip(start, lower, upper)
        with np.errstate(all="ignore"):
            start = start + shift * np.log(np.divide(events, parts.sum(partial(expected, start))))
        yield np.clip(start, space.lower, space.upper)


def negative_counts(problem: Problem, params: Floats) -> str:
    """Name the first intervals whose expected count is negative; nothing if there are none."""
    working = problem.coordinates.working(params)

    def find(part: Part) -> str:
        means = part.mean.values(working)
        return part.data.intervals.describe(means < -1e-9 * np.abs(means).mean())

    return max(problem.parts.map(find), key=bool)
