"""What the checks look at."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from panelcount.data.intervals import Intervals
from panelcount.data.roles import ColumnRoles
from panelcount.data.table import Table, plain_column
from panelcount.formula.expression import Expression, columns_of
from panelcount.formula.parse import Formula
from panelcount.numerics.arrays import Floats, Ints

_SAMPLE_ROWS = 20_000


@dataclass(frozen=True)
class Evidence:
    """A call, and the usable rows of its table as `intervals` with `counts` of new events.

    `stated` says that the call gave ``observed=``, and `cumulative` that the table held running
    totals. The formula's terms in time build a log rate, or else a log `cumulative_mean`.
    """

    table: Table
    roles: ColumnRoles
    formula: Formula
    intervals: Intervals
    counts: Floats
    stated: bool
    cumulative: bool
    cumulative_mean: bool

    @cached_property
    def rows(self) -> Intervals:
        """One interval for each row of the table, whatever pieces it was cut into."""
        if not self.formula.history:
            return self.intervals
        runs = self.intervals.table_rows
        rows = self.intervals.repeated(runs.last)
        rows.start[:] = self.intervals.start[runs.first]
        return rows

    @cached_property
    def row_counts(self) -> Floats:
        """The events of each of `rows`."""
        return self.intervals.table_rows.sum(self.counts) if self.formula.history else self.counts

    @cached_property
    def last(self) -> np.ndarray:
        """Whether each of `rows` ends its subject's follow-up."""
        return np.roll(self.rows.processes.opens, -1)

    @cached_property
    def sample(self) -> Ints:
        """Positions in `rows` of some whole subjects, few enough to evaluate a term on at no cost."""
        step = -(-len(self.rows) // _SAMPLE_ROWS)
        return np.flatnonzero(self.rows.subject % step == 0)[: 2 * _SAMPLE_ROWS]

    @property
    def covariates(self) -> list[str]:
        """The table's columns that the formulas read, apart from the time."""
        derived = (self.roles.time, *self.formula.history)
        return [name for name in columns_of(self.formula.factors.values()) if name not in derived]

    def columns(self, expression: Expression, rows: Ints) -> dict[str, pd.Series]:
        """Give the columns that an expression reads, at the ends of some of `rows`."""
        return {
            name: pd.Series(self.rows.stop[rows])
            if name == self.roles.time
            else plain_column(self.table[name].iloc[self.rows.row[rows]])
            for name in columns_of([expression])
        }
