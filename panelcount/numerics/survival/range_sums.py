"""Sums over ranges of places, such as the event times at which each row is at risk."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from panelcount.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Ranges:
    """R ranges ``first:beyond`` of `size` places.

    Running totals cost R + size. They subtract, so they lose small values that follow large ones.
    The `careful` way cuts each range into the nodes of a binary tree and only ever adds, at a cost
    of R log(size).
    """

    first: Ints
    beyond: Ints
    size: int

    def spread(self, values: Floats, careful: bool = False) -> Floats:
        """Add up at each place (size,) the `values` (R,) of the ranges that hold it."""
        if careful:
            nodes = self._nodes.T @ values
            for width in 2 ** np.arange(self._depth):
                nodes[2 * width : 4 * width] += np.repeat(nodes[width : 2 * width], 2)
            return np.asarray(nodes[2**self._depth :][: self.size])
        follows, apart, opening = self._links
        net = np.zeros(len(values))
        np.multiply(follows, values[1:], out=net[:-1])
        changes = np.bincount(self.beyond, np.subtract(values, net, out=net), self.size + 1)
        np.subtract.at(changes, opening, values.take(apart))
        # From the end, where risk sets are smallest.
        np.cumsum(changes[::-1], out=changes[::-1])
        return np.asarray(changes[1:], dtype=float)

    def gather(self, values: Floats, careful: bool = False) -> Floats:
        """Add up in each range (R,) the `values` (size,) of its places."""
        if careful:
            nodes = np.zeros(2 * 2**self._depth)
            nodes[2**self._depth :][: self.size] = values
            for width in 2 ** np.arange(self._depth)[::-1]:
                nodes[width : 2 * width] = nodes[2 * width : 4 * width].reshape(-1, 2).sum(axis=1)
            return np.asarray(self._nodes @ nodes)
        running = np.zeros(self.size + 1)
        np.cumsum(values, out=running[1:])
        totals = running.take(self.beyond)
        totals -= running.take(self.first)
        return totals

    @cached_property
    def _links(self) -> tuple[Floats, Ints, Ints]:
        """1 where the next range begins as each ends; the ranges that follow none, and their firsts."""
        follows = self.first[1:] == self.beyond[:-1]
        apart = np.flatnonzero(np.append(True, ~follows)[: len(self.first)])
        return 1.0 * follows, apart, self.first[apart]

    @property
    def _depth(self) -> int:
        return int(self.size).bit_length()

    @cached_property
    def _nodes(self) -> sparse.csr_array:
        """Mark the nodes that make up each range; node j has the children 2j and 2j + 1."""
        row, leaves = np.arange(len(self.first)), 2**self._depth
        low, high = self.first + leaves, self.beyond + leaves
        rows, nodes = [row[:0]], [row[:0]]
        while (left := low < high).any():
            row, low, high = row[left], low[left], high[left]
            for odd, node in ((low % 2 == 1, low), (high % 2 == 1, high - 1)):
                rows.append(row[odd])
                nodes.append(node[odd])
            low, high = (low + 1) // 2, high // 2
        places = np.concatenate(rows), np.concatenate(nodes)
        return sparse.csr_array((np.ones(len(places[0])), places), (len(self.first), 2 * leaves))
