"""The rows of a table that a formula can use, as sorted intervals with counts and covariates."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from panelcount.data import counts as response
from panelcount.data.history import HistoryColumn, split_by_history
from panelcount.data.intervals import Intervals, read_intervals
from panelcount.data.roles import ColumnRoles
from panelcount.data.sampling import read_sampling
from panelcount.data.spells import checked_spells
from panelcount.data.table import Table, plain_column
from panelcount.errors import DataError, counted, first_few, warn
from panelcount.formula.design import Rows
from panelcount.formula.expression import Expression, columns_of
from panelcount.numerics.arrays import Flags, Floats, Ints
from panelcount.numerics.follow_up import distinct_times
from panelcount.numerics.shards import Shards
from panelcount.serialization import pack, unpack

_AFTER_DROPPING = (
    "A dropped interval is a gap in follow-up.",
    "density and event_prob should allow for the assessments that are dropped.",
)


@dataclass(frozen=True)
class ModelData:
    """Sorted intervals with their counts and covariates.

    `index` is that of the user's whole table. `entry_rows` are the positions in it of any intervals
    of no length that were set aside. `table` keeps its columns for the subject, the times and the
    covariates, as they were given, so that simulated tables can be laid out alike. For sampled data, a
    row's rate times its `odds` gives the odds that it is an event.
    """

    intervals: Intervals
    counts: Floats
    rows: Rows
    index: pd.Index
    entry_rows: Ints
    table: dict[Hashable, pd.Series]
    odds: Floats | None = None
    exposure_of_prompts: Floats | None = None

    @property
    def exposure(self) -> Floats:
        """The time at risk that each interval, or each prompt, stands for."""
        if self.exposure_of_prompts is None:
            return self.intervals.stop - self.intervals.start
        return self.exposure_of_prompts

    def cut(self, size: int) -> Shards["ModelData"]:
        """Cut into shards of whole subjects and about `size` intervals, which share this one's memory."""
        intervals, first = (
            self.intervals,
            np.append(self.intervals.subjects.first, len(self.counts)),
        )
        edges = np.unique(
            np.searchsorted(first, np.linspace(0, first[-1], -(-first[-1] // size) + 1))
        )
        pieces, members = [], []
        for low, high in pairwise(edges):
            rows = slice(first[low], first[high])
            own = Intervals(
                intervals.ids[low:high],
                intervals.subject[rows] - low,
                intervals.start[rows],
                intervals.stop[rows],
                intervals.row[rows],
            )
            pieces.append(
                replace(self, intervals=own, counts=self.counts[rows], rows=self.rows.take(rows))
            )
            members.append(np.arange(low, high))
        return Shards(pieces, members)

    def by_row(self, values: Floats, at_entry: float = 0.0, whole_table: bool = False) -> pd.Series:
        """Put values for `intervals.table_rows` in the user's order; entry rows get `at_entry`.

        Rows that were dropped are left out, or are NaN if the `whole_table` is asked for.
        """
        placed = np.full(len(self.index), np.nan)
        placed[self.entry_rows], placed[self.intervals.row[self.intervals.table_rows.first]] = (
            at_entry,
            values,
        )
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
            "table": pack(self.table),
            "sampling": [self.odds, self.exposure_of_prompts],
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "ModelData":
        """Undo `to_state`."""
        intervals, rows = Intervals(**unpack(state["intervals"])), Rows.from_state(state["rows"])
        index, table = unpack(state["index"]), unpack(state["table"])
        return cls(
            intervals, state["counts"], rows, index, state["entry_rows"], table, *state["sampling"]
        )


@dataclass(frozen=True)
class Reading:
    """A table on its way to a `ModelData`: all its intervals, with counts that may be missing."""

    table: Table
    roles: ColumnRoles
    name: str
    intervals: Intervals
    counts: Floats
    cumulative: bool
    entry_rows: Ints
    history: dict[str, Floats]

    @classmethod
    def of(
        cls,
        table: Table,
        roles: ColumnRoles,
        counted_by: Expression | None,
        cumulative: bool | None,
    ) -> "Reading":
        """Read the intervals, and their counts as increments; all zero if there is no response."""
        intervals, none = read_intervals(table, roles), np.zeros(0, dtype=int)
        if counted_by is None:
            return cls(table, roles, "", intervals, np.zeros(len(intervals)), False, none, {})
        name, counts = counted_by.code, read_response(table, counted_by)[intervals.row]
        if cumulative is None:
            cumulative = response.are_running_totals(counts, name, intervals)
        if cumulative:
            counts, intervals = response.to_increments(counts, name, intervals)
        counts[response.find_entry_rows(counts, name, intervals, roles)] = 0
        return cls(table, roles, name, intervals, counts, bool(cumulative), none, {})

    def keep(self, wanted: Flags) -> "Reading":
        """Select intervals; an error if none is left."""
        if not wanted.any():
            raise DataError("No row has an interval of some length and all the formula's values.")
        if wanted.all():
            return self
        history = {name: values[wanted] for name, values in self.history.items()}
        intervals, counts = self.intervals.keep(wanted), self.counts[wanted]
        return replace(self, intervals=intervals, counts=counts, history=history)

    def without_entry_rows(self) -> "Reading":
        """Set aside the rows with no length and no events."""
        entry = response.find_entry_rows(self.counts, self.name, self.intervals, self.roles)
        return replace(self.keep(~entry), entry_rows=self.intervals.row[entry])

    def with_history(self, wanted: Mapping[str, HistoryColumn]) -> "Reading":
        """Work out columns from past events. This comes first, so that dropped rows' events count."""
        if not wanted:
            return self
        if self.roles.observed != "exact":
            raise DataError(
                "carryover() and n_previous() need the time of every event, and panel counts say "
                "only which interval it fell in. If rows are event times, pass observed='exact'."
            )
        intervals, counts, history = split_by_history(self.intervals, self.counts, wanted.values())
        return replace(self, intervals=intervals, counts=counts, history=history)

    def complete(
        self, needed: Sequence[str], missing: str, tell: Callable[[str], None] = warn
    ) -> "Reading":
        """Drop the intervals that lack a count or a covariate, with a warning, or refuse them."""
        absent = {name: self.table[name].isna().to_numpy()[self.intervals.row] for name in needed}
        absent = {self.name: np.isnan(self.counts), **absent}
        dropped = np.any(list(absent.values()), axis=0)
        if not dropped.any():
            return self
        culprits = first_few(repr(name) for name, rows in absent.items() if rows.any())
        rows = counted(len(np.unique(self.intervals.row[dropped])), "row")
        where = f"{rows} with missing values in {culprits} ({self.intervals.describe(dropped)})"
        if missing == "raise":
            raise DataError(f"The table has {where}. Fill them in, or pass missing='drop'.")
        if dropped.all():
            raise DataError(f"No row can be used: the table has {where}.")
        merging = (
            " A missing running total merges its interval into the next, unless a gap parts them."
        )
        tell(
            f"Dropped {where}. {_AFTER_DROPPING[self.roles.observed == 'sampled']}"
            + merging * bool(self.cumulative and absent[self.name].any())
        )
        return self.keep(~dropped)

    def check_ties(self, needed: Sequence[str]) -> None:
        """Refuse exact events outside all time at risk, and ties that only their order would resolve."""
        intervals = self.intervals
        _, (start, stop) = distinct_times(intervals.start, intervals.stop)
        checked_spells(intervals, start, stop, self.counts)

        def repeats(name: str) -> Flags:
            codes = pd.factorize(self.table[name])[0][intervals.row]
            return np.asarray((codes == np.roll(codes, 1)) | (codes < 0) | (np.roll(codes, 1) < 0))

        tied = ~intervals.subjects.opens & (stop == np.roll(stop, 1))
        if self.roles.start is not None:
            tied &= repeats(self.roles.start)
        for name in needed if tied.any() else []:
            intervals.reject(
                tied & ~repeats(name),
                f"Rows that end at the same time differ in {name!r}, so its value before then is unclear",
                "Give them one value, or say which row holds the interval with start=.",
            )

    @property
    def table_order(self) -> Ints:
        """The intervals in the order of the user's table.

        Formulas are evaluated in this order, so that one which reaches outside the table lines up.
        """
        return np.argsort(self.intervals.row, kind="stable")

    def columns(self, needed: Sequence[str]) -> tuple[dict[str, pd.Series], pd.Index]:
        """Give the intervals' columns, time and history included, and labels, in `table_order`."""
        order = self.table_order
        rows = self.intervals.row[order]
        columns = {name: plain_column(self.table[name].iloc[rows]) for name in needed}
        derived = {**self.history, self.roles.time: self.intervals.stop}
        columns |= {name: pd.Series(values[order]) for name, values in derived.items()}
        return columns, self.table.index[rows]

    def model_data(self, rows: Rows, needed: Sequence[str]) -> ModelData:
        """Finish, given the design's rows in `table_order`."""
        if (np.diff(self.intervals.row) < 0).any():
            rows = rows.take(np.argsort(self.table_order))
        table = {n: self.table[n] for n in (*self.roles.columns, *needed) if n in self.table}
        sampling: tuple[Floats, ...] = ()
        if self.roles.observed == "sampled" and self.name:
            sampling = read_sampling(self.table, self.roles, self.intervals, self.counts)
        return ModelData(
            self.intervals, self.counts, rows, self.table.index, self.entry_rows, table, *sampling
        )


def read_response(table: Table, expression: Expression) -> Floats:
    """Give each row's count; NaN where a column that it is made of is missing."""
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
    return response.read_counts(table, values, expression.code)
