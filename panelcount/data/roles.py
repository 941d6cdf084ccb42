"""Which columns give the subject and the two ends of each row's interval."""

from collections.abc import Hashable, Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np
import pandas as pd

from panelcount.arguments import Groups, Origin
from panelcount.data.clock import parse_origin, parse_unit, read_times
from panelcount.data.observation import OBSERVATIONS, Observation, PanelCounts
from panelcount.data.table import Table
from panelcount.errors import DataError
from panelcount.numerics.arrays import Floats
from panelcount.serialization import State, pack, unpack

_GIVEN_GROUPS = "groups="
NO_TIME = "<no time>"  # the time column of a diary whose times play no part


@dataclass(frozen=True)
class ColumnRoles:
    """The roles of a table's columns.

    With no `groups`, every row is a subject of its own. `origin` is a number, a timestamp, the name
    of a column, or None if the user gave none.
    """

    groups: tuple[Hashable, ...]
    time: str
    start: str | None = None
    origin: Origin = None
    observation: Observation = field(default_factory=PanelCounts)
    time_unit: str | float | None = None

    @classmethod
    def resolve(
        cls,
        table: Table,
        groups: Groups = None,
        time: str | None = None,
        start: str | None = None,
        origin: Origin = None,
        observed: str = "panel",
        spline_variables: Sequence[str] = (),
        time_unit: str | float | None = None,
    ) -> "ColumnRoles":
        """Take the roles from the user's arguments and, where those are left out, from names."""
        for argument, value in (("time", time), ("start", start)):
            if not isinstance(value, str | None):
                raise TypeError(f"{argument} must be the name of a column.")
        subjects = _subject_columns(table, groups)
        if not subjects:
            raise DataError(
                "Say which column identifies the subject with groups=, or name it 'id'. "
                + table.listing()
            )
        if start is None and "start" in table:
            start = "start"
        time = _time_column(table, spline_variables) if time is None else time
        origin, unit = parse_origin(origin, table), parse_unit(time_unit)
        return cls(subjects, time, start, origin, OBSERVATIONS[observed](), unit)

    @property
    def columns(self) -> list[Hashable]:
        """The columns that have a role."""
        named = (
            self.time,
            self.start,
            self.origin,
            self.observation.density,
            self.observation.event_prob,
        )
        return [*self.groups, *(n for n in named if isinstance(n, str) and n != NO_TIME)]

    def times(self, table: Table, name: str | None = None) -> Floats:
        """Read a column, by default that of the intervals' ends, as time since the origin."""
        return read_times(table, self.time if name is None else name, self.origin, self.time_unit)

    def for_new(self, table: Table, groups: Groups) -> "ColumnRoles":
        """Adapt to new rows, which may lack the subject and start columns."""
        subjects = self.groups
        if groups is not None or not all(name in table for name in subjects):
            subjects = _subject_columns(table, groups)
        if not subjects and (
            self.groups == (_GIVEN_GROUPS,) or any(n in table for n in self.groups)
        ):
            raise DataError("Say which rows belong to one subject with groups=.")
        start = next((name for name in (self.start, "start") if name in table), None)
        return replace(self, groups=subjects, start=start)

    def to_state(self) -> State:
        """Describe the roles in plain values, those of the observation among them."""
        state = {name: value for name, value in vars(self).items() if name != "observation"}
        return pack(state | {"observed": self.observation.name} | asdict(self.observation))

    @classmethod
    def from_state(cls, state: State) -> "ColumnRoles":
        """Undo `to_state`."""
        own = unpack(state)
        sampling = {name: own.pop(name) for name in ("density", "event_prob", "integral")}
        return cls(observation=OBSERVATIONS[own.pop("observed")](**sampling), **own)


def _subject_columns(table: Table, groups: Groups) -> tuple[Hashable, ...]:
    if groups is None:
        found = [name for name in table.names if str(name).lower() == "id"]
        if len(found) > 1 and "id" not in found:
            raise DataError(f"Each of {found} could identify the subject. Choose with groups=.")
        return ("id",) if "id" in found else tuple(found)
    if isinstance(groups, pd.Series | pd.Index | pd.Categorical | np.ndarray):
        table.attach(_GIVEN_GROUPS, groups)
        name = getattr(groups, "name", None)
        if name in table.names and table[name].equals(table[_GIVEN_GROUPS]):
            return (name,)
        return (_GIVEN_GROUPS,)
    return tuple(groups) if isinstance(groups, list | tuple) else (groups,)


def _time_column(table: Table, spline_variables: Sequence[str]) -> str:
    usual = [name for name in ("t", "time", "stop") if name in table]
    if len(usual) == 1:
        return usual[0]
    if len(set(spline_variables)) == 1:
        return spline_variables[0]
    raise DataError(
        f"Say which column holds the time at the end of each row's interval with time=. "
        f"{table.listing()}"
    )
