"""A formula matched to a table's columns, and the checks that take a table to its usable rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelcount.arguments import check_choice, check_flag
from panelcount.data.counts import check_time_zero
from panelcount.data.intervals import Intervals
from panelcount.data.observation import OBSERVATIONS
from panelcount.data.roles import NO_TIME, ColumnRoles
from panelcount.data.table import Table
from panelcount.errors import DataError, warn
from panelcount.formula.design import Design, Rows
from panelcount.formula.expression import Columns, columns_of
from panelcount.formula.learning import learn_design
from panelcount.formula.parse import Formula, parse_formula
from panelcount.formula.scope import Scope
from panelcount.frame.interval_table import IntervalTable
from panelcount.numerics.arrays import Flags, Ints


@dataclass(frozen=True)
class SampleSizes:
    """What was fitted and what was left out, in numbers that identify nobody."""

    subjects: int
    rows: int
    events: int
    dropped_rows: int
    dropped_subjects: int
    cumulative: bool
    cumulative_given: bool


@dataclass(frozen=True)
class Specification:
    """All that the arguments and the names of a table's columns settle, before any row is read."""

    formula: Formula
    roles: ColumnRoles
    cumulative: bool | None
    missing: str
    evaluated_starts: Callable[[Intervals, Ints], Flags] | None
    numbered_steps: bool

    @classmethod
    def of(
        cls,
        text: str,
        table: Table,
        *,
        time: str | None = None,
        cumulative: bool | None = None,
        missing: str = "drop",
        observed: str = "panel",
        sampling: Mapping[str, Any] | None = None,
        strata: str | None = None,
        auxiliaries: Mapping[str, str] | None = None,
        marked: str | None = None,
        evaluated_starts: Callable[[Intervals, Ints], Flags] | None = None,
        numbered_steps: bool = False,
        **columns: Any,
    ) -> "Specification":
        """Parse the formulas and find the roles, to which `columns` go: groups, start and the like.

        `sampling` holds the fields of `SampledCovariates`. `auxiliaries` are further formulas, by
        name, on the same rows. The terms of the `marked` one join the formula, and are listed in
        `Design.marked`. Splines in time reach back to the start of every interval, or only to those
        that `evaluated_starts` picks, given the intervals and their strata. With `numbered_steps`,
        steps() in time gives one column of step numbers, for a model that picks its own few steps
        and so can be offered any number.
        """
        check_choice("missing", missing, ("drop", "raise"))
        if cumulative is not None:
            check_flag("cumulative", cumulative)
        observation = OBSERVATIONS[observed](**sampling or {})
        if not observation.interval_censored:
            if cumulative:
                raise ValueError("cumulative=True is for panel data only.")
            cumulative = False
        formula = parse_formula(text, table, scope := Scope())
        if marked is not None:
            formula = formula.with_marked(marked, table, scope)
        for name, auxiliary in (auxiliaries or {}).items():
            formula = formula.with_auxiliary(name, auxiliary, table, scope)
        if strata is not None:
            formula = formula.with_strata(strata, table)
        # A diary needs times only if the formula does.
        if not observation.has_intervals and time is None:
            used = set(columns_of(formula.factors.values()))
            time = next((name for name in ("t", "time", "stop") if name in used), NO_TIME)
        splines = formula.spline_variables
        roles = ColumnRoles.resolve(
            table, time=time, observed=observed, spline_variables=splines, **columns
        )
        if not observation.has_intervals:
            roles = replace(roles, start=None, observation=observation)
        formula = formula.at_time(roles.time)
        return cls(formula, roles, cumulative, missing, evaluated_starts, numbered_steps)

    @property
    def needed(self) -> list[str]:
        """The table's columns that the factors read, apart from the time."""
        derived = (self.roles.time, *self.formula.history)
        return [name for name in columns_of(self.formula.factors.values()) if name not in derived]

    def read(
        self, table: Table, time_zero: bool = True, tell: Callable[[str], None] = warn
    ) -> tuple[IntervalTable, SampleSizes]:
        """Check a table, its `time_zero` if asked, and drop unusable rows, of which it will `tell`."""
        everything = IntervalTable.of(table, self.roles, self.formula.response, self.cumulative)
        informative = everything.without_entry_rows()
        if time_zero:
            check_time_zero(informative.counts, informative.intervals, self.roles)
        if self.roles.observation.has_history:
            everything.check_ties(self.needed)
        usable = informative.with_history(self.formula.history)
        usable = usable.complete(self.needed, self.missing, tell)
        intervals = usable.intervals
        return usable, SampleSizes(
            subjects=len(intervals.ids),
            rows=len(intervals.table_rows),
            events=int(usable.counts.sum()),
            dropped_rows=len(informative.intervals) - len(intervals.table_rows),
            dropped_subjects=len(everything.intervals.ids) - len(intervals.ids),
            cumulative=usable.cumulative,
            cumulative_given=self.cumulative is not None,
        )

    def require_events(self, sizes: SampleSizes) -> None:
        """Refuse data with no events."""
        if not sizes.events:
            name = self.formula.response.code
            raise DataError(
                f"The response {name!r} holds no events, so there is nothing to estimate."
            )

    def knot_rows(self, usable: IntervalTable) -> Flags:
        """Mark the intervals that place knots: with exact times the events, as rows are bookkeeping."""
        events = usable.counts > 0
        if self.roles.observation.has_history and len(np.unique(usable.intervals.stop[events])) > 1:
            return events
        return np.ones_like(events)

    def learn(
        self, columns: Columns, labels: pd.Index, intervals: Intervals, knot_rows: Flags
    ) -> tuple[Design, Rows]:
        """Fix the design on rows whose columns, labels, intervals and `knot_rows` are all in one order."""
        formula, starts, time = self.formula, intervals.start, self.roles.time
        if self.evaluated_starts is not None:
            stratum = np.zeros(len(starts), dtype=int)
            if formula.strata is not None:
                stratum = pd.factorize(columns[formula.strata])[0]
            starts = np.where(self.evaluated_starts(intervals, stratum), starts, np.nan)
        return learn_design(formula, columns, labels, time, knot_rows, starts, self.numbered_steps)
