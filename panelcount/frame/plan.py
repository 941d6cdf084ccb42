"""A formula matched to a table's columns, and the checks that take a table to its usable rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelcount.arguments import check_choice, check_flag
from panelcount.data.counts import check_time_zero
from panelcount.data.intervals import Intervals
from panelcount.data.roles import NO_TIME, ColumnRoles
from panelcount.data.table import Table
from panelcount.errors import DataError, warn
from panelcount.formula.auxiliary import check_auxiliary, parse_auxiliary, with_terms_of
from panelcount.formula.design import Design, Rows
from panelcount.formula.expression import Columns, Expression, columns_of
from panelcount.formula.learning import learn_design
from panelcount.formula.parse import Formula, parse_formula
from panelcount.formula.scope import Scope
from panelcount.frame.model_data import Reading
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
class Plan:
    """All that the arguments and the names of a table's columns settle, before any row is read."""

    formula: Formula
    roles: ColumnRoles
    cumulative: bool | None
    missing: str
    strata: str | None
    auxiliaries: dict[str, Formula]
    marked: list[list[str]]
    evaluated_starts: Callable[[Intervals, Ints], Flags] | None
    numbered_steps: bool

    @classmethod
    def of(
        cls,
        text: str,
        table: Table,
        *,
        groups: Any = None,
        time: str | None = None,
        start: str | None = None,
        origin: Any = None,
        time_unit: str | float | None = None,
        cumulative: bool | None = None,
        missing: str = "drop",
        observed: str = "panel",
        sampling: Mapping[str, Any] | None = None,
        strata: str | None = None,
        auxiliaries: Mapping[str, str] | None = None,
        marked: str | None = None,
        evaluated_starts: Callable[[Intervals, Ints], Flags] | None = None,
        numbered_steps: bool = False,
    ) -> "Plan":
        """Parse the formulas and find the columns' roles.

        Splines in time reach back to the start of every interval, or only to those that
        `evaluated_starts` picks, given the intervals and their strata. `auxiliaries` are further formulas,
        by name, on the same rows. The terms of the `marked` one join the formula, and are noted.
        With `numbered_steps`, steps() in time gives one column of step numbers, for a model that
        picks its own few steps and so can be offered any number.
        """
        check_choice("missing", missing, ("drop", "raise"))
        if cumulative is not None:
            check_flag("cumulative", cumulative)
        if observed != "panel" and cumulative:
            raise ValueError("cumulative=True is for panel data only.")
        formula, noted = parse_formula(text, table, scope := Scope()), []
        if marked is not None:
            extra = parse_auxiliary(marked, formula, table, scope)
            formula, noted = with_terms_of(formula, extra), [sorted(t) for t in extra.terms if t]
        beside = {
            name: parse_auxiliary(s, formula, table, scope)
            for name, s in (auxiliaries or {}).items()
        }
        for auxiliary in beside.values():
            formula = replace(formula, factors={**auxiliary.factors, **formula.factors})
        if strata is not None:
            formula = _with_strata(formula, strata, table)
        if observed == "sampled" and time is None:  # A diary needs times only if the formula does.
            used = set(columns_of(formula.factors.values()))
            time = next((name for name in ("t", "time", "stop") if name in used), NO_TIME)
        splines = formula.spline_variables
        roles = ColumnRoles.resolve(
            table, groups, time, start, origin, observed, splines, time_unit
        )
        if sampling is not None:
            roles = replace(roles, start=None, **sampling)
        for name, auxiliary in beside.items():
            check_auxiliary(name, auxiliary, roles.time)
        totals = cumulative if observed == "panel" else False
        timed = formula.at_time(roles.time)
        return cls(
            timed, roles, totals, missing, strata, beside, noted, evaluated_starts, numbered_steps
        )

    @property
    def needed(self) -> list[str]:
        """The table's columns that the factors read, apart from the time."""
        derived = (self.roles.time, *self.formula.history)
        return [name for name in columns_of(self.formula.factors.values()) if name not in derived]

    def read(
        self, table: Table, time_zero: bool = True, tell: Callable[[str], None] = warn
    ) -> tuple[Reading, SampleSizes]:
        """Check a table, its `time_zero` if asked, and drop unusable rows, of which it will `tell`."""
        everything = Reading.of(table, self.roles, self.formula.response, self.cumulative)
        informative = everything.without_entry_rows()
        if time_zero:
            check_time_zero(informative.counts, informative.intervals, self.roles)
        if self.roles.observed == "exact":
            everything.check_ties(self.needed)
        reading = informative.with_history(self.formula.history).complete(
            self.needed, self.missing, tell
        )
        intervals = reading.intervals
        return reading, SampleSizes(
            subjects=len(intervals.ids),
            rows=len(intervals.table_rows),
            events=int(reading.counts.sum()),
            dropped_rows=len(informative.intervals) - len(intervals.table_rows),
            dropped_subjects=len(everything.intervals.ids) - len(intervals.ids),
            cumulative=reading.cumulative,
            cumulative_given=self.cumulative is not None,
        )

    def require_events(self, sizes: SampleSizes) -> None:
        """Refuse data with no events."""
        if not sizes.events:
            name = self.formula.response.code
            raise DataError(
                f"The response {name!r} holds no events, so there is nothing to estimate."
            )

    def knot_rows(self, reading: Reading) -> Flags:
        """Mark the intervals that place knots: with exact times the events, as rows are bookkeeping."""
        events = reading.counts > 0
        exact = self.roles.observed == "exact"
        return np.asarray(
            events | (not exact or len(np.unique(reading.intervals.stop[events])) < 2)
        )

    def learn(
        self, columns: Columns, labels: pd.Index, intervals: Intervals, knot_rows: Flags
    ) -> tuple[Design, Rows]:
        """Fix the design on rows whose columns, labels, intervals and marks are all in one order."""
        starts = intervals.start
        if self.evaluated_starts is not None:
            stratum = np.zeros(len(starts), dtype=int)
            if self.strata is not None:
                stratum = pd.factorize(columns[self.strata])[0]
            starts = np.where(self.evaluated_starts(intervals, stratum), starts, np.nan)
        roles = self.roles.time, self.strata, knot_rows, starts, self.auxiliaries, self.marked
        return learn_design(self.formula, columns, labels, *roles, self.numbered_steps)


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
    column = Expression(strata, "_0", {"_0": strata}, {})
    return replace(formula, factors={**formula.factors, strata: column})
