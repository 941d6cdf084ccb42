"""A short memory of a kernel's work, as a search comes back to the same and to nearby points."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from panelcount.numerics.arrays import Floats

_LENGTH = 8  # the classes of a mixture take turns at one kernel
Item = TypeVar("Item")


@dataclass
class Recent(Generic[Item]):
    """What was found at the latest few parameter vectors."""

    entries: tuple[tuple[Floats, Item], ...] = ()

    def add(self, params: Floats, item: Item) -> Item:
        """Remember an item, and give it back."""
        self.entries = ((params.copy(), item), *self.entries[: _LENGTH - 1])
        return item

    def within(self, reach: float, params: Floats) -> Item | None:
        """Give the item of the nearest vector, if no parameter of that is further than `reach`."""
        found = [(np.abs(known - params).max(), item) for known, item in self.entries]
        near = [pair for pair in found if pair[0] <= reach]
        return min(near, key=lambda pair: pair[0])[1] if near else None
