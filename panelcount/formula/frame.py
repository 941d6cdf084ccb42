"""The model frame: a formula bound to the usable rows of a table, and the way to read new ones."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelcount.data.layout import Layout
from panelcount.data.table import Table, is_distributed
from panelcount.formula.design import Design
from panelcount.formula.expression import Expression
from panelcount.formula.partitions import read_partitions
from panelcount.formula.plan import Census, Plan
from panelcount.formula.sample import Reading, Sample
from panelcount.formula.scope import Binding
from panelcount.numerics.shards import Shards
from panelcount.plain import pack, unpack

_SHARD_ROWS = 60_000


@dataclass(frozen=True)
class Partitions:
    """The samples of a distributed table, and a few `witness` rows that span its times and levels."""

    samples: Shards[Sample]
    witness: Sample


@dataclass(frozen=True)
class ModelFrame:
    """What a model knows of its data. `stored` is None if the rows are removed or in `partitions`."""

    formula: str
    response: Expression
    layout: Layout
    design: Design
    census: Census
    stored: Sample | None
    partitions: Partitions | None = None

    @property
    def sample(self) -> Sample:
        """The fitted rows."""
        if self.stored is None:
            raise ValueError(
                "This needs the fitted rows in memory. These results have none, because remove_data() "
                "removed them or the table was a Dask DataFrame."
            )
        return self.stored

    @property
    def extent(self) -> Sample:
        """Rows that span the fitted times and levels."""
        return self.sample if self.partitions is None else self.partitions.witness

    @property
    def is_sharded(self) -> bool:
        """Whether the rows are too many, or too far away, to work on at once."""
        return self.partitions is not None or len(self.sample.counts) > _SHARD_ROWS

    def shards(self) -> Shards[Sample]:
        """Give the rows in pieces of whole subjects; in one if they are few."""
        if self.partitions is not None:
            return self.partitions.samples
        if self.is_sharded:
            return self.sample.cut(_SHARD_ROWS)
        return Shards([self.sample], [np.arange(self.census.subjects)])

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
        return replace(frame, stored=None, partitions=None)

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


def build_frame(text: str, data: Any, distributable: bool = False, **arguments: Any) -> ModelFrame:
    """Check a table and bind a formula to its usable rows; the `arguments` are those of `Plan.of`.

    Only a `distributable` model takes a Dask DataFrame.
    """
    if isinstance(text, pd.DataFrame):
        raise TypeError("The formula comes first and the table second.")
    if distributable and is_distributed(data):
        plan, design, census, witness, samples = read_partitions(
            lambda t: Plan.of(text, t, **arguments), data
        )
        return ModelFrame(
            text,
            plan.formula.response,
            plan.layout,
            design,
            census,
            None,
            Partitions(samples, witness),
        )
    plan = Plan.of(text, table := Table(data), **arguments)
    reading, census = plan.read(table)
    plan.require_events(census)
    order = reading.table_order
    in_order = reading.intervals.repeated(order), plan.knot_rows(reading)[order]
    design, rows = plan.learn(*reading.columns(plan.needed), *in_order)
    return ModelFrame(
        text, plan.formula.response, plan.layout, design, census, reading.sample(rows, plan.needed)
    )
