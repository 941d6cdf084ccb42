"""The groups of a study: who is in each, which are compared, and which share independent units."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from panelcount.frame.grouping import Grouping
from panelcount.frame.model_frame import ModelFrame
from panelcount.models.mcf.curves import AtRisk, Group, ResampledCurve, StepCurve
from panelcount.numerics.arrays import Ints

_FEW_CLUSTERS = 30


def families(levels: Sequence[tuple[Hashable, ...]], type_place: int | None) -> list[list[int]]:
    """Give the groups that are compared with each other: all, or those of each type of event."""
    found: dict[Hashable, list[int]] = {}
    for number, own in enumerate(levels):
        found.setdefault(None if type_place is None else own[type_place], []).append(number)
    return list(found.values())


@dataclass(frozen=True)
class Study:
    """A frame with its groups. Each type of event is a group of its own within the formula's."""

    frame: ModelFrame
    grouping: Grouping

    @property
    def type_place(self) -> int | None:
        """Which of a group's levels is its type of event."""
        types = self.frame.roles.types
        return None if types is None else self.grouping.names.index(types)

    @property
    def families(self) -> list[list[int]]:
        """The groups that are compared with each other."""
        return families(self.grouping.levels, self.type_place)

    @cached_property
    def _group_of_subject(self) -> Ints:
        return self.grouping.member[self.frame.data.intervals.subjects.first]

    @cached_property
    def subjects(self) -> list[Ints]:
        """The subjects of each group."""
        return [
            np.flatnonzero(self._group_of_subject == k) for k in range(len(self.grouping.levels))
        ]

    @cached_property
    def links(self) -> Ints:
        """A number for each group, shared by those that common units join, directly or not."""
        member = self._group_of_subject
        holds = sparse.csr_array((np.ones(len(member)), (member, self.frame.units.owner)))
        return np.asarray(connected_components(holds @ holds.T, directed=False)[1])

    @property
    def linked_units(self) -> list[Ints]:
        """The units of each set of linked groups, within which a bootstrap draws."""
        link, owner = self.links[self._group_of_subject], self.frame.units.owner
        return [np.unique(owner[link == number]) for number in range(link.max() + 1)]

    def clusters(self, number: int) -> int | None:
        """Count a group's clusters, if the user gave some and they are few."""
        members = self.subjects[number]
        if self.frame.roles.cluster is None or len(members) == 1:
            return None
        count = len(np.unique(self.frame.units.owner[members]))
        return count if count < _FEW_CLUSTERS else None

    def group(self, number: int, curve: StepCurve | ResampledCurve) -> Group:
        """Describe a group, given its curve."""
        data, rows = self.frame.data, self.grouping.member == number
        return Group(
            self.grouping.levels[number],
            self.grouping.labels[number],
            len(self.subjects[number]),
            int(data.counts[rows].sum()),
            curve,
            AtRisk.of(data.intervals.start[rows], data.intervals.stop[rows]),
            int(self.links[number]),
            self.clusters(number),
        )
