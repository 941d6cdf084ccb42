"""A cache of a likelihood's work, as a search comes back to the same and to nearby parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from panelcount.numerics.arrays import Floats

Item = TypeVar("Item")


@dataclass
class Cache(Generic[Item]):
    """What was found at the latest `length` parameter vectors.

    The default leaves room for the classes of a mixture, which take turns at one likelihood.
    """

    length: int = 8
    _items: dict[bytes, Item] = field(default_factory=dict)

    def add(self, params: Floats, item: Item) -> Item:
        """Remember an item, and give it back."""
        self._items = dict([(params.tobytes(), item), *self._items.items()][: self.length])
        return item

    def get(self, params: Floats, compute: Callable[[Floats], Item]) -> Item:
        """Give ``compute(params)``, calling it only if the answer is not remembered."""
        known = self._items.get(params.tobytes())
        return self.add(params, compute(params)) if known is None else known

    def nearest(self, params: Floats, reach: float) -> Item | None:
        """Give the item of the nearest vector, if no parameter of that is further than `reach`."""
        found = [(np.abs(np.frombuffer(k) - params).max(), item) for k, item in self._items.items()]
        near = [pair for pair in found if pair[0] <= reach]
        return min(near, key=lambda pair: pair[0])[1] if near else None
