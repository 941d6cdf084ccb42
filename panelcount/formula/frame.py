"""The model frame: a formula bound to the usable rows of a table, and the way to read new ones."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelcount.arguments import check_choice, check_flag
from panelcount.data import counts as response
from panelcount.data.intervals import Intervals, read_intervals
from panelcount.data.layout import Layout
from panelcount.data.table import Table, plain_column
from panelcount.errors import DataError, counted, first_few, warn
from panelcount.formula.design import Design, Rows, learn_design
from panelcount.formula.expression import Expression, columns_of
from panelcount.formula.parse import Formula, parse_formula
from panelcount.formula.scope import Binding, Scope
from panelcount.numerics.arrays import Flags, Floats, Ints
from panelcount.plain import pack, unpack


@dataclass(frozen=True)
class Sample:
    """Sorted intervals with their counts and covariates.

    `index` is that of the user's whole table. `entry_rows` are the positions in it of any intervals
    of no length that were set aside.
    """

    intervals: Intervals
    counts: Floats
    rows: Rows
    index: pd.Index
    entry_rows: Ints

    def by_row(self, values: Floats, at_entry: float = 0.0, whole_table: bool = False) -> pd.Series:
        """Put values for the intervals in the user's order, with `at_entry` for entry rows.

        Rows that were dropped are left out, or are NaN if the `whole_table` is asked for.
        """
        placed = np.full(len(self.index), np.nan)
        placed[self.entry_rows], placed[self.intervals.row] = at_entry, values
        kept = slice(None) if whole_table else np.union1d(self.intervals.row, self.entry_rows)
        return pd.Series(placed[kept], index=self.index[kept])

    def to_state(self) -> dict[str, Any]:
        """Describe the sample in plain values."""
        intervals = {name: getattr(self.intervals, name) for name in Intervals.__annotations__}
        return {
            "intervals": pack(intervals),
            "counts": self.counts,
            "rows": self.rows.to_state(),
            "index": pack(self.index),
            "entry_rows": self.entry_rows,
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Sample":
        """Undo `to_state`."""
        intervals, rows = Intervals(**unpack(state["intervals"])), Rows.from_state(state["rows"])
        return cls(intervals, state["counts"], rows, unpack(state["index"]), state["entry_rows"])


@dataclass(frozen=True)
class Census:
    """What was fitted and what was left out, in numbers that identify nobody."""

    subjects: int
    rows: int
    events: int
    dropped_rows: int
    dropped_subjects: int
    cumulative: bool
    cumulative_given: bool


@dataclass(frozen=True)
class ModelFrame:
    """What a model knows of its data. `stored` is None once the rows have been removed."""

    formula: str
    response: Expression
    layout: Layout
    design: Design
    census: Census
    stored: Sample | None

    @property
    def sample(self) -> Sample:
        """The fitted rows."""
        if self.stored is None:
            raise ValueError("This needs the fitted rows, which remove_data() has removed.")
        return self.stored

    def read_new(self, data: Any, groups: Any, with_counts: bool, separate: bool = False) -> Sample:
        """Read further rows as the fitted ones were read; each on its own if `separate`."""
        table = Table(data)
        if separate:
            layout = replace(self.layout, groups=(), start=None)
        else:
            layout = self.layout.for_new(table, groups)
        intervals = read_intervals(table, layout)
        counts: Floats = np.zeros(len(intervals))
        if with_counts:
            counts = _read_response(table, self.response, intervals)
            if self.census.cumulative:
                counts, intervals = response.to_increments(counts, self.response.code, intervals)
            entry = response.find_entry_rows(counts, self.response.code, intervals, layout)
            counts[entry] = 0
        usable = _complete(table, self.design.columns, intervals, counts, self.response.code)
        if not usable.all():
            warn(f"Rows with missing values are left out: {intervals.describe(~usable)}.")
        intervals = intervals.keep(usable)
        columns, labels, order = _select(table, self.design.columns, intervals, layout.time)
        rows = self.design.encode(columns, labels).take(order)
        return Sample(intervals, counts[usable], rows, table.index, np.zeros(0, dtype=int))

    def rebound(self, change: Callable[[Binding], Binding]) -> "ModelFrame":
        """Apply a change to every outside object that the formula refers to."""
        design = self.design.rebound(change)
        return replace(self, response=self.response.rebound(change), design=design)

    def without_rows(self) -> "ModelFrame":
        """Drop the rows, and any object in the formula that could hold subjects' data."""
        size = self.census.subjects
        frame = self.rebound(lambda item: item.withheld() if item.holds_rows(size) else item)
        return replace(frame, stored=None)

    def to_state(self) -> dict[str, Any]:
        """Describe the frame in plain values."""
        return {
            "formula": self.formula,
            "response": self.response.to_state(),
            "layout": pack(vars(self.layout)),
            "design": self.design.to_state(),
            "census": asdict(self.census),
            "sample": None if self.stored is None else self.stored.to_state(),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "ModelFrame":
        """Undo `to_state`."""
        return cls(
            state["formula"],
            Expression.from_state(state["response"]),
            Layout(**unpack(state["layout"])),
            Design.from_state(state["design"]),
            Census(**state["census"]),
            None if state["sample"] is None else Sample.from_state(state["sample"]),
        )


def build_frame(
    text: str,
    data: Any,
    *,
    groups: Any,
    time: str | None,
    start: str | None,
    origin: Any,
    cumulative: bool | None,
    missing: str,
    observed: str = "panel",
    strata: str | None = None,
) -> ModelFrame:
    """Check a table and bind a formula to its usable rows."""
    check_choice("missing", missing, ("drop", "raise"))
    if cumulative is not None:
        check_flag("cumulative", cumulative)
    if observed != "panel":
        if cumulative:
            raise ValueError("cumulative=True is for panel data only.")
        cumulative = False
    if isinstance(text, pd.DataFrame):
        raise TypeError("The formula comes first and the table second.")
    table = Table(data)
    formula = parse_formula(text, table, Scope())
    if strata is not None:
        formula = _with_strata(formula, strata, table)
    layout = Layout.resolve(table, groups, time, start, origin, observed, formula.spline_variables)
    everything, name = read_intervals(table, layout), formula.response.code

    counts = _read_response(table, formula.response, everything)
    totals = (
        response.are_running_totals(counts, name, everything) if cumulative is None else cumulative
    )
    spans = everything
    if totals:
        counts, spans = response.to_increments(counts, name, everything)
    entry = response.find_entry_rows(counts, name, spans, layout)
    response.check_time_zero(counts[~entry], everything.keep(~entry), layout)

    needed = [column for column in columns_of(formula.factors.values()) if column != layout.time]
    usable = _complete(table, needed, spans, counts, name, ignored=entry) & ~entry
    dropped = ~usable & ~entry
    if dropped.any():
        _report_missing(table, needed, name, counts, spans, dropped, missing, totals)
    if not counts[usable].any():
        raise DataError(f"The response {name!r} holds no events, so there is nothing to estimate.")

    intervals = spans.keep(usable)
    columns, labels, order = _select(table, needed, intervals, layout.time)
    design, rows = learn_design(formula, columns, labels, layout.time, strata)
    census = Census(
        subjects=len(intervals.ids),
        rows=len(intervals),
        events=int(counts[usable].sum()),
        dropped_rows=int(dropped.sum()),
        dropped_subjects=len(everything.ids) - len(intervals.ids),
        cumulative=bool(totals),
        cumulative_given=cumulative is not None,
    )
    sample = Sample(intervals, counts[usable], rows.take(order), table.index, spans.row[entry])
    return ModelFrame(text, formula.response, layout, design, census, sample)


def _with_strata(formula: Formula, strata: str, table: Table) -> Formula:
    if not isinstance(strata, str):
        raise TypeError("strata must be the name of one column.")
    table[strata]  # An unknown name gets the table's own error.
    if any(
        term and columns_of(formula.factors[f] for f in term) == [strata] for term in formula.terms
    ):
        raise DataError(
            f"Each level of {strata!r} has its own baseline, which takes up its effect. Remove it "
            "from the formula, or from strata=."
        )
    column = Expression(strata, "_0", {"_0": strata}, {}, {})
    return replace(formula, factors={**formula.factors, strata: column})


def _read_response(table: Table, expression: Expression, intervals: Intervals) -> Floats:
    columns = {name: table[name] for name in columns_of([expression])}
    values = expression.evaluate(columns)
    if np.shape(values) != (len(table),):
        raise DataError(f"The response {expression.code!r} must give one count for each row.")
    values = plain_column(pd.Series(values))
    for column in columns.values():
        if column.isna().any():
            values = plain_column(values.astype(object).where(column.notna()))
    if values.dtype == object:
        values = values.replace({True: "1", False: "0"})
    return response.read_counts(table, values, expression.code, intervals)


def _complete(
    table: Table,
    needed: Sequence[str],
    intervals: Intervals,
    counts: Floats,
    name: str,
    ignored: Flags | None = None,
) -> Flags:
    """Find the intervals with a count and all their covariates; an error if there are none."""
    complete = ~np.isnan(counts)
    for column in needed:
        complete &= table[column].notna().to_numpy()[intervals.row]
    if not (complete if ignored is None else complete & ~ignored).any():
        raise DataError(
            f"No row has an interval of some length and values for all of {[name, *needed]}."
        )
    return np.asarray(complete)


def _report_missing(
    table: Table,
    needed: Sequence[str],
    name: str,
    counts: Floats,
    intervals: Intervals,
    dropped: Flags,
    missing: str,
    totals: bool,
) -> None:
    rows = intervals.row[dropped]
    lost_counts = bool(np.isnan(counts[dropped]).any())
    culprits = [name] * lost_counts + [c for c in needed if table[c].iloc[rows].isna().any()]
    where = (
        f"{counted(len(rows), 'row')} with missing values in {first_few(map(repr, culprits))} "
        f"({intervals.describe(dropped)})"
    )
    if missing == "raise":
        raise DataError(f"The table has {where}. Fill them in, or pass missing='drop'.")
    merging = " A missing running total merges its interval into the next, unless a gap parts them."
    warn(
        f"Dropped {where}. A dropped interval is a gap in follow-up."
        + merging * (totals and lost_counts)
    )


def _select(
    table: Table, needed: Sequence[str], intervals: Intervals, time: str
) -> tuple[dict[str, pd.Series], pd.Index, Ints]:
    """Give the columns and labels of some intervals' rows, and the order that sorts them.

    The rows stay in the user's order, so that a formula which reaches outside the table lines up.
    """
    in_table = np.argsort(intervals.row)
    rows = intervals.row[in_table]
    columns = {name: plain_column(table[name].iloc[rows]) for name in needed}
    columns[time] = pd.Series(intervals.stop[in_table])
    return columns, table.index[rows], np.argsort(in_table)
