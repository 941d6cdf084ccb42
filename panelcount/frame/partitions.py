"""A Dask DataFrame read where it lies, one partition at a time.

The design is fixed once for all partitions. For that each sends the ids of its subjects, the distinct
values that splines and other transforms learn from, with their frequencies, and a few witness rows: one
for each level, and those with the earliest and latest times.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from panelcount.data.counts import are_running_totals, check_time_zero
from panelcount.data.intervals import Intervals
from panelcount.data.table import Table, plain_column
from panelcount.errors import DataError, first_few, warn
from panelcount.formula.design import Design
from panelcount.formula.expression import Expression, columns_of
from panelcount.formula.factors import learn_factor
from panelcount.frame.model_data import ModelData, Reading
from panelcount.frame.plan import Plan, SampleSizes
from panelcount.numerics.shards import Shards

S = TypeVar("S")
T = TypeVar("T")
_START, _STOP = "<start>", "<stop>"
_COUNTED = ("subjects", "rows", "events", "dropped_rows", "dropped_subjects")


@dataclass(frozen=True)
class RemoteShards(Shards[S]):
    """Pieces held by Dask, which makes any of them again if the worker that held it is lost."""

    @property
    def only(self) -> None:
        """None, as no piece is at hand."""

    def _call(self, functions: Sequence[Callable[[S], T]]) -> list[T]:
        import dask

        return list(dask.compute(*map(_delayed, functions, self.pieces)))

    def then(self, function: Callable[[S], T]) -> "RemoteShards[T]":
        """Make something of each piece, and keep it on the workers."""
        import dask

        return RemoteShards(
            dask.persist(*(_delayed(function, p) for p in self.pieces)), self.members
        )


def _delayed(function: Callable[[Any], Any], piece: Any) -> Any:
    import dask

    return dask.delayed(function, name="panelcount", pure=False, traverse=False)(piece)


def read_partitions(
    plan_for: Callable[[Table], Plan], data: Any
) -> tuple[Plan, Design, SampleSizes, ModelData, Shards[ModelData]]:
    """Check all partitions; give the plan, the design, the census, the witness rows and the samples."""
    plan = plan_for(Table(data._meta_nonempty))
    if not set(plan.roles.columns + plan.needed) <= {*data.columns, data.index.name}:
        raise DataError(
            "With a Dask DataFrame, groups= and every variable must be its own columns."
        )
    tables: Shards[Any] = RemoteShards(
        data.to_delayed(), [np.empty(0, dtype=int)] * data.npartitions
    )
    tables = _selected(tables, tables.map(len))
    surveys = tables.map(partial(_survey, plan))
    complaints = [complaint for _, complaint in surveys if complaint]
    if len(complaints) == len(surveys):  # One small partition's could be chance.
        raise complaints[0]
    settled = replace(plan, cumulative=_agreed([totals for totals, _ in surveys]))

    readings = tables.then(partial(_read, settled))
    reports = readings.map(partial(_report, plan))
    for message in list(dict.fromkeys(m for report in reports for m in report.warnings))[:3]:
        warn(message)
    sums: dict[str, Any] = {
        name: sum(getattr(report.sizes, name) for report in reports) for name in _COUNTED
    }
    sizes = replace(reports[0].sizes, cumulative_given=plan.cumulative is not None, **sums)
    plan.require_events(sizes)
    factors = {
        name: _learned(item, [r.values.get(name) for r in reports])
        for name, item in plan.formula.factors.items()
    }
    plan = replace(plan, formula=replace(plan.formula, factors=factors))
    design, witness = _design_from(plan, readings.map(partial(_witnesses, plan)))
    members = _numbered([report.ids for report in reports])
    shards = replace(readings, members=members).then(partial(_model_data, design))
    return plan, design, sizes, witness, shards


def _selected(shards: Shards[S], wanted: Sequence[Any]) -> Shards[S]:
    kept = np.flatnonzero(wanted).tolist()
    if not kept:
        raise DataError("The table has no rows.")
    return replace(
        shards, pieces=[shards.pieces[i] for i in kept], members=[shards.members[i] for i in kept]
    )


def _survey(plan: Plan, rows: pd.DataFrame) -> tuple[bool | DataError | None, DataError | None]:
    """Say whether a partition holds running totals, and whether its time zero looks wrong."""
    reading = Reading.of(Table(rows), plan.roles, plan.formula.response, False)
    totals: bool | DataError | None = plan.cumulative
    try:
        later = ~reading.intervals.subjects.opens
        if totals is None and np.nan_to_num(np.roll(reading.counts, 1))[later].any():
            totals = are_running_totals(reading.counts, reading.name, reading.intervals)
    except DataError as doubt:
        totals = doubt
    try:
        reading = Reading.of(
            reading.table, plan.roles, plan.formula.response, totals is True
        ).without_entry_rows()
        check_time_zero(reading.counts, reading.intervals, plan.roles)
    except DataError as complaint:
        return totals, complaint
    return totals, None


def _agreed(answers: list[bool | DataError | None]) -> bool:
    certain = {answer for answer in answers if isinstance(answer, bool | np.bool_)}
    if len(certain) > 1:
        raise DataError(
            "Some partitions seem to hold running totals, and some new events. Pass cumulative=."
        )
    if not certain and (doubts := [answer for answer in answers if isinstance(answer, DataError)]):
        raise doubts[0]
    return any(certain)


def _read(plan: Plan, rows: pd.DataFrame) -> tuple[Reading, SampleSizes, list[str]]:
    notes: list[str] = []
    reading, sizes = plan.read(Table(rows), time_zero=False, tell=notes.append)
    return reading, sizes, notes


@dataclass(frozen=True)
class _Report:
    sizes: SampleSizes
    ids: pd.Index
    warnings: list[str]
    values: dict[str, pd.Series]


def _report(plan: Plan, read: tuple[Reading, SampleSizes, list[str]]) -> _Report:
    """Count the distinct values that each stateful transform learns from."""
    reading, sizes, notes = read
    columns, values = reading.columns(plan.needed)[0], {}
    for name, expression in plan.formula.factors.items():
        if expression.is_stateful:
            own = pd.DataFrame({column: columns[column] for column in columns_of([expression])})
            timed = plan.roles.observed == "exact" and plan.roles.time in own
            values[name] = (
                own[reading.counts[reading.table_order] > 0] if timed else own
            ).value_counts()
    return _Report(sizes, reading.intervals.ids, notes, values)


def _learned(expression: Expression, frequencies: list[Any]) -> Expression:
    if not expression.is_stateful:
        return expression
    both = pd.concat(frequencies)
    values = both.index.repeat(both.to_numpy()).to_frame(index=False)
    return expression.learn({name: plain_column(column) for name, column in values.items()})


def _witnesses(plan: Plan, read: tuple[Reading, SampleSizes, list[str]]) -> pd.DataFrame:
    """Pick a row for each level of each category, and the rows at the ends of each stratum's time."""
    reading = read[0]
    (columns, labels), intervals = (
        reading.columns(plan.needed),
        reading.intervals.repeated(reading.table_order),
    )
    rows = pd.DataFrame({**columns, _START: intervals.start, _STOP: intervals.stop})
    picked = [[0, len(rows) - 1]]
    for name, expression in plan.formula.factors.items():
        if expression.slots_of("bs", "ps", "steps"):
            continue
        factor, codes, _ = learn_factor(
            expression, columns, labels, categorical=name == plan.strata
        )
        if not factor.rowwise:
            raise DataError(
                f"{name} depends on other rows than its own, so it would differ between partitions."
            )
        if factor.levels is not None:
            picked.append(np.unique(codes, return_index=True)[1].tolist())
    for _, own in rows.groupby(
        np.zeros(len(rows)) if plan.strata is None else rows[plan.strata], observed=True
    ):
        picked += [
            own[_START].drop_duplicates().nsmallest(2).index.tolist(),
            [own[_STOP].idxmin(), own[_STOP].idxmax()],
        ]
    return rows.iloc[np.unique(np.concatenate(picked))]


def _design_from(plan: Plan, witnesses: list[pd.DataFrame]) -> tuple[Design, ModelData]:
    rows = pd.concat(witnesses, ignore_index=True)
    numbers = np.arange(len(rows))
    intervals = Intervals(
        rows.index, numbers, rows.pop(_START).to_numpy(), rows.pop(_STOP).to_numpy(), numbers
    )
    columns = {name: plain_column(column) for name, column in rows.items()}
    design, values = plan.learn(columns, rows.index, intervals, numbers >= 0)
    return design, ModelData(intervals, np.zeros(len(rows)), values, rows.index, numbers[:0], {})


def _numbered(ids: list[pd.Index]) -> list[np.ndarray]:
    """Number all subjects in the order of their ids, as in a table in memory."""
    everyone = ids[0].append(ids[1:])
    if len(split := everyone[everyone.duplicated()].unique()):
        raise DataError(
            f"These subjects have rows in more than one partition: {first_few(split)}. "
            "Bring each subject's rows together first, as data.shuffle('id') does."
        )
    return np.split(
        pd.factorize(everyone, sort=True)[0], np.cumsum([len(part) for part in ids])[:-1]
    )


def _model_data(design: Design, read: tuple[Reading, SampleSizes, list[str]]) -> ModelData:
    reading = read[0]
    return reading.model_data(design.encode(*reading.columns(design.columns)), [])
