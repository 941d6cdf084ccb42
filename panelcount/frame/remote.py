"""Shards that Dask holds on its workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from panelcount.numerics.shards import Shards

S = TypeVar("S")
T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True)
class RemoteShards(Shards[S]):
    """Pieces held by Dask, which makes any of them again if the worker that held it is lost."""

    @classmethod
    def unnumbered(cls, pieces: Sequence[Any]) -> "RemoteShards[Any]":
        """Hold pieces that have no subjects, or none with numbers yet."""
        return cls(pieces, [np.empty(0, dtype=int)] * len(pieces))

    @property
    def only(self) -> None:
        """None, as no piece is at hand."""

    def _call(self, functions: Sequence[Callable[[S], T]]) -> list[T]:
        import dask

        return list(dask.compute(*map(_delayed, functions, self.pieces)))

    def then(self, function: Callable[[S], T]) -> "RemoteShards[T]":
        """Make something of each piece, and keep it on the workers."""
        import dask

        return RemoteShards(
            dask.persist(*(_delayed(function, p) for p in self.pieces)), self.members
        )

    def regrouped(
        self, cuts: Sequence[Callable[[S], T]], join: Callable[..., U]
    ) -> "RemoteShards[U]":
        """Make a new piece for each of the `cuts`, by joining what it takes from every old one."""
        import dask

        joined = (_delayed(join, *(_delayed(cut, p) for p in self.pieces)) for cut in cuts)
        return self.unnumbered(dask.persist(*joined))


def _delayed(function: Callable[..., Any], *pieces: Any) -> Any:
    import dask

    return dask.delayed(function, name="panelcount", pure=False, traverse=False)(*pieces)
