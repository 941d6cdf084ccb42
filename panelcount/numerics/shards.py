"""Data held in shards of whole subjects. A small table in memory is one shard.

A large table is cut into shards so that only one shard's derivatives exist at a time. The shards of a
distributed table live on its workers. Either way, what comes back is a sum or one row for each subject.
A function that is given to shards may travel to the workers, so it must not hold the shards.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, Generic, Self, TypeVar

import numpy as np

from panelcount.numerics.arrays import Floats, Ints

S = TypeVar("S")
T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True)
class Shards(Generic[S]):
    """An `S` for each shard; `members` gives the numbers of each one's subjects.

    The `pieces` are those objects themselves, or in a subclass whatever leads to them.
    """

    pieces: Sequence[Any]
    members: Sequence[Ints]

    @staticmethod
    def one(piece: T, n_subjects: int) -> "Shards[T]":
        """Hold all subjects in a single shard."""
        return Shards([piece], [np.arange(n_subjects)])

    @property
    def n_subjects(self) -> int:
        """The number of subjects in all."""
        return sum(map(len, self.members))

    @property
    def only(self) -> S | None:
        """The piece itself, if there is just one and it is at hand."""
        return self.pieces[0] if len(self.pieces) == 1 else None

    def _call(self, functions: Sequence[Callable[[S], T]]) -> Iterable[T]:
        return (function(piece) for function, piece in zip(functions, self.pieces, strict=True))

    def then(self, function: Callable[[S], T]) -> "Shards[T]":
        """Make something of each piece, and keep it where the piece is."""
        return Shards([function(piece) for piece in self.pieces], self.members)

    def lazily(self, function: Callable[[S], T]) -> "Shards[T]":
        """Make something of each piece whenever it is needed, so that one exists at a time.

        If there is `only` one piece, it is made once and kept.
        """
        if self.only is not None:
            return self.then(function)
        return _LazyShards(self.pieces, self.members, self, function)

    def at(self, number: int, function: Callable[[S], T]) -> T:
        """Call a function on just one of the pieces."""
        return self._narrowed(slice(number, number + 1)).map(function)[0]

    def _narrowed(self, kept: slice) -> Self:
        return replace(self, pieces=self.pieces[kept], members=self.members[kept])

    def map(self, function: Callable[..., T], *by_subject: np.ndarray) -> list[T]:
        """Call a function on each piece, and on its subjects' part of any arrays."""
        return list(self._each(function, *by_subject))

    def _each(self, function: Callable[..., T], *by_subject: np.ndarray) -> Iterable[T]:
        parts = [[_shortened(array[members]) for array in by_subject] for members in self.members]
        pairs = zip(parts, map(len, self.members), strict=True)
        return self._call([partial(_with_arguments, function, *pair) for pair in pairs])

    def sum(self, function: Callable[..., T], *by_subject: Floats) -> T:
        """Add up what `map` gives."""
        return reduce(add, self._each(function, *by_subject))

    def gather(self, function: Callable[[S], Floats]) -> Floats:
        """Put together what `map` gives, if that is a row for each subject."""
        rows = np.empty(0)
        for members, part in zip(self.members, self._each(function), strict=True):
            if not len(rows):
                rows = np.empty((self.n_subjects, *part.shape[1:]))
            rows[members] = part
        return rows


@dataclass(frozen=True)
class _LazyShards(Shards[S], Generic[T, S]):
    """What `make` gives for each piece of a `source`."""

    source: Shards[T]
    make: Callable[[T], S]

    @property
    def only(self) -> None:
        """None, as no piece is kept."""

    def _call(self, functions: Sequence[Callable[[S], U]]) -> Iterable[U]:
        return self.source._call([_composed(function, self.make) for function in functions])

    def _narrowed(self, kept: slice) -> Self:
        return replace(super()._narrowed(kept), source=self.source._narrowed(kept))

    def then(self, function: Callable[[S], U]) -> Shards[U]:
        """Make something of each piece, and keep it where the source's piece is."""
        return self.source.then(_composed(function, self.make))


def _composed(outer: Callable[[S], U], inner: Callable[[T], S]) -> Callable[[T], U]:
    return lambda piece: outer(inner(piece))


def _shortened(values: np.ndarray) -> np.ndarray:
    """Keep one row of many that are all alike, as most weights are, so that little need travel."""
    return values[:1].copy() if (values == values[:1]).all() else values


def _with_arguments(
    function: Callable[..., T], arguments: list[np.ndarray], size: int, piece: object
) -> T:
    arguments = [own if len(own) == size else own.repeat(size, axis=0) for own in arguments]
    with np.errstate(all="ignore"):
        return function(piece, *arguments)
