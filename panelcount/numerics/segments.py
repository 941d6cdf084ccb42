"""Sums within subjects, for rows that are sorted by subject."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from panelcount.numerics.arrays import Flags, Floats, Ints

_MANY = 2_000


@dataclass(frozen=True)
class Segments:
    """Runs of consecutive rows; `owner` numbers them 0, 1, 2, ... with none left out."""

    owner: Ints

    @cached_property
    def opens(self) -> Flags:
        """Whether each row is the first of its run."""
        return np.diff(self.owner, prepend=-1) != 0

    @cached_property
    def first(self) -> Ints:
        """The first row of each run."""
        return np.flatnonzero(self.opens)

    @cached_property
    def last(self) -> Ints:
        """The last row of each run."""
        return np.flatnonzero(np.diff(self.owner, append=-1))

    def __len__(self) -> int:
        return len(self.first)

    def sum(self, values: Floats) -> Floats:
        """Add up the rows of each run; those of a sparse array stay sparse."""
        if sparse.issparse(values):
            return self._adder @ values  # type: ignore[no-any-return]
        if len(values) == len(self) and values.dtype == float:
            return values.copy("K")
        if len(values) <= _MANY or values.ndim > 2 or values.dtype != float or not values.size:
            return np.add.reduceat(values, self.first, axis=0)
        if values.ndim == 1 or values.flags.c_contiguous:
            return np.asarray(self._adder @ values)  # Several times quicker, once it is set up.
        return np.array([self._adder @ column for column in values.T]).T

    @cached_property
    def _adder(self) -> sparse.csr_array:
        size = len(self.owner)
        places = np.arange(size, dtype=np.int32), np.append(self.first, size).astype(np.int32)
        return sparse.csr_array((np.ones(size, dtype=np.float32), *places), (len(self), size))

    def products(self, left: Floats, right: Floats) -> Floats:
        """Give each run's ``left.T @ right``: (runs, a, b) from (rows, a) and (rows, b).

        No matrix is formed for each row. It is quickest on arrays that are stored by column.
        """
        sums = [np.add.reduceat(column * right.T, self.first, axis=1) for column in left.T]
        return np.array(sums).transpose(2, 0, 1)

    def repeat(self, values: Floats) -> Floats:
        """Give each row the values of its run, stored by column."""
        return np.repeat(values.T, self.last + 1 - self.first, axis=-1).T

    def previous(self, values: Floats, initial: float) -> Floats:
        """Give each row the value of the row before it, and `initial` at the start of a run."""
        return np.where(self.opens, initial, np.roll(values, 1))

    def cumsum(self, values: Floats, reverse: bool = False) -> Floats:
        """Form running totals within each run, from its end if `reverse`.

        The reach doubles with each pass. Differencing one global running total would be shorter,
        but would lose small values that follow large ones.
        """
        totals = values if sparse.issparse(values) else np.array(values, dtype=float)
        reach = 1
        while (early := np.flatnonzero(self.owner[reach:] == self.owner[:-reach])).size:
            source, target = (early + reach, early) if reverse else (early, early + reach)
            if sparse.issparse(totals):
                shift = (np.ones(len(early)), (target, source))
                totals = totals + sparse.csr_array(shift, (len(self.owner),) * 2) @ totals
            else:
                totals[target] += totals[source]
            reach *= 2
        return totals
