"""Who is under observation when: shared times, unbroken spells, and time at risk."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelcount.numerics.arrays import Floats, Ints
from panelcount.numerics.segments import Segments

ROUNDING = 1e-12


def distinct_times(*arrays: Floats) -> tuple[Floats, list[Ints]]:
    """Give the distinct times of some arrays, and each array as positions among them.

    Times that differ only by rounding, as 0.1 + 0.2 and 0.3 do, are one time.
    """
    values, position = np.unique(np.concatenate(arrays), return_inverse=True)
    new = np.diff(values, prepend=-np.inf) > ROUNDING * np.abs(values)
    ends = np.cumsum([len(array) for array in arrays])
    return values[new], np.split((np.cumsum(new) - 1)[position], ends[:-1])


def covering(first: Ints, beyond: Ints, values: Floats, size: int) -> Floats:
    """Add up, for each of `size` places, the values of the ranges ``first:beyond`` that hold it."""
    changes = np.bincount(first, values, size + 1) - np.bincount(beyond, values, size + 1)
    return np.cumsum(changes[:size], dtype=float)


def spells(subject: Ints, start: Floats | Ints, stop: Floats | Ints) -> Segments:
    """Find the runs of a subject's sorted rows that have no gap between them."""
    opens = (np.diff(subject, prepend=-1) != 0) | (start > np.roll(stop, 1))
    return Segments(np.cumsum(opens) - 1)


@dataclass(frozen=True)
class RiskClock:
    """A clock for each subject that gains `length` in each of its rows and stands still between."""

    subjects: Segments
    length: Floats

    @cached_property
    def at_stop(self) -> Floats:
        """The reading at the end of each row."""
        return self.subjects.cumsum(self.length)

    @cached_property
    def total(self) -> Floats:
        """Each subject's last reading."""
        return self.at_stop[self.subjects.last]

    @cached_property
    def _unit(self) -> Floats:
        return np.where(self.total > 0, self.total, 1.0)

    @cached_property
    def _keys(self) -> Floats:
        owner = self.subjects.owner
        return 2 * owner + self.at_stop / self._unit[owner]

    def locate(self, subject: Ints, reading: Floats) -> tuple[Ints, Floats]:
        """Give the first row in which a subject's clock shows a reading, and what is left of it."""
        keys = 2 * subject + reading / self._unit[subject] * (1 - ROUNDING)
        row = np.minimum(np.searchsorted(self._keys, keys), self.subjects.last[subject])
        return row, np.clip(self.at_stop[row] - reading, 0, self.length[row])
