"""The groups of subjects that the right side of a formula marks out."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from panelcount.errors import DataError
from panelcount.frame.model_frame import ModelFrame
from panelcount.numerics.arrays import Ints

_MOST_GROUPS = 50


@dataclass(frozen=True)
class Grouping:
    """Each group's `levels` of the variables called `names`, and the group of each sorted row."""

    names: list[str]
    levels: list[tuple[Hashable, ...]]
    member: Ints

    @property
    def labels(self) -> list[str]:
        """The groups as text."""
        return [", ".join(map(str, levels)) or "All" for levels in self.levels]


def find_groups(frame: ModelFrame) -> Grouping:
    """Make a group of each combination of the formula's variables that occurs."""
    design, intervals = frame.design, frame.data.intervals
    codes, levels = [np.zeros(len(intervals), dtype=int)], []
    for name, factor in design.factors.items():
        timed = name in design.time_factors or factor.expression.history
        if timed or name in design.offsets or factor.width != 1:
            raise DataError(
                f"{name} does not mark out groups. Name columns that do, such as a treatment."
            )
        distinct, code = np.unique(frame.data.rows.values[name].ravel(), return_inverse=True)
        fix = "A subject belongs to one group: use its first value, or fit a regression."
        intervals.require_constant(code, name, fix)
        codes.append(code)
        levels.append(factor.levels or [int(v) if v.is_integer() else v for v in distinct.tolist()])
    by_subject = np.column_stack(codes)[intervals.subjects.first]
    present, member = np.unique(by_subject, axis=0, return_inverse=True)
    if len(present) > _MOST_GROUPS:
        raise DataError(
            f"{' and '.join(design.factors)} would make {len(present):,} groups; the limit is "
            f"{_MOST_GROUPS}. Cut numbers into a few classes, as pandas.cut does."
        )
    combinations = [tuple(v[c] for v, c in zip(levels, row[1:], strict=True)) for row in present]
    return Grouping(list(design.factors), combinations, member.ravel()[intervals.subject])
