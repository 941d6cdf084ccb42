"""The model frame: a formula bound to the usable rows of a table, and the way to read new ones."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelcount.arguments import check_choice, check_flag
from panelcount.data.counts import check_time_zero
from panelcount.data.intervals import Intervals
from panelcount.data.layout import NO_TIME, Layout
from panelcount.data.table import Table
from panelcount.errors import DataError
from panelcount.formula.design import Design
from panelcount.formula.expression import Expression, columns_of
from panelcount.formula.learning import learn_design
from panelcount.formula.parse import Formula, parse_formula
from panelcount.formula.sample import Reading, Sample
from panelcount.formula.scope import Binding, Scope
from panelcount.formula.sides import check_side, parse_side, with_terms_of
from panelcount.numerics.arrays import Flags, Ints
from panelcount.plain import pack, unpack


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

    @property
    def sample_size(self) -> int:
        """The size that BIC uses: the rows, or the events if rows can be split at will."""
        return self.census.rows if self.layout.observed == "panel" else self.census.events

    def read_new(self, data: Any, groups: Any, with_counts: bool, separate: bool = False) -> Sample:
        """Read further rows as the fitted ones were read; each on its own if `separate`."""
        table, history = Table(data), self.design.history
        if separate and not history:
            layout = replace(self.layout, groups=(), start=None)
        else:
            layout = self.layout.for_new(table, groups)
        response = self.response if with_counts or history else None
        reading = Reading.of(table, layout, response, self.census.cumulative)
        reading = reading.with_history(history).complete(self.design.columns, "drop")
        rows = self.design.encode(*reading.columns(self.design.columns))
        return reading.sample(rows, self.design.columns)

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
    sides: Mapping[str, str] | None = None,
    marked: str | None = None,
    evaluated_starts: Callable[[Intervals, Ints], Flags] | None = None,
) -> ModelFrame:
    """Check a table and bind a formula to its usable rows.

    Splines in time reach back to the start of every interval, or only to those that
    `evaluated_starts` picks, given the intervals and their strata. `sides` are further formulas,
    by name, on the same rows. The terms of the `marked` one join the formula, and are noted.
    """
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
    formula, noted = parse_formula(text, table, scope := Scope()), []
    if marked is not None:
        extra = parse_side(marked, formula, table, scope)
        formula, noted = (
            with_terms_of(formula, extra),
            [sorted(term) for term in extra.terms if term],
        )
    beside = {name: parse_side(side, formula, table, scope) for name, side in (sides or {}).items()}
    for side in beside.values():
        formula = replace(formula, factors={**side.factors, **formula.factors})
    if strata is not None:
        formula = _with_strata(formula, strata, table)
    if observed == "sampled" and time is None:  # A diary needs its times only if the formula does.
        used = set(columns_of(formula.factors.values()))
        time = next((name for name in ("t", "time", "stop") if name in used), NO_TIME)
    layout = Layout.resolve(
        table, groups, time, start, origin, observed, formula.spline_variables, time_unit
    )
    if sampling is not None:
        layout = replace(layout, start=None, **sampling)
    for name, side in beside.items():
        check_side(name, side, layout.time)
    formula = formula.at_time(layout.time)
    everything = Reading.of(table, layout, formula.response, cumulative)
    informative = everything.without_entry_rows()
    check_time_zero(informative.counts, informative.intervals, layout)
    derived = (layout.time, *formula.history)
    needed = [name for name in columns_of(formula.factors.values()) if name not in derived]
    if observed == "exact":
        everything.check_ties(needed)
    reading = informative.with_history(formula.history).complete(needed, missing)
    intervals, counts, order = reading.intervals, reading.counts, reading.table_order
    if not counts.any():
        raise DataError(
            f"The response {reading.name!r} holds no events, so there is nothing to estimate."
        )

    # With exact times the events place the knots, as the other rows are only bookkeeping.
    knot_rows = (counts > 0) | (
        observed != "exact" or len(np.unique(intervals.stop[counts > 0])) < 2
    )
    starts = intervals.start
    if evaluated_starts is not None:
        stratum = np.zeros(len(starts), dtype=int)
        if strata is not None:
            stratum = pd.factorize(table[strata])[0][intervals.row]
        starts = np.where(evaluated_starts(intervals, stratum), starts, np.nan)
    columns, labels = reading.columns(needed)
    design, rows = learn_design(
        formula,
        columns,
        labels,
        layout.time,
        strata,
        knot_rows[order],
        starts[order],
        beside,
        noted,
    )
    census = Census(
        subjects=len(intervals.ids),
        rows=len(intervals.table_rows),
        events=int(counts.sum()),
        dropped_rows=len(informative.intervals) - len(intervals.table_rows),
        dropped_subjects=len(everything.intervals.ids) - len(intervals.ids),
        cumulative=reading.cumulative,
        cumulative_given=cumulative is not None,
    )
    return ModelFrame(text, formula.response, layout, design, census, reading.sample(rows, needed))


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
