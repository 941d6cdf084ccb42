"""Data held in pieces of whole subjects, and a likelihood that adds up over them.

A large table is cut into shards so that only one shard's derivatives exist at a time. The shards of a
distributed table live on its workers. Either way, what comes back is a sum or one row for each subject.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import numpy as np

from panelcount.numerics.arrays import Floats, Ints
from panelcount.numerics.frailty.families import Family
from panelcount.numerics.likelihoods.poisson_process import CountLikelihood

S = TypeVar("S")
T = TypeVar("T")


@dataclass(frozen=True)
class Shards(Generic[S]):
    """Pieces in this process; `members` gives the numbers of each one's subjects."""

    pieces: Sequence[Any]
    members: Sequence[Ints]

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

    def map(self, function: Callable[..., T], *by_subject: np.ndarray | None) -> list[T]:
        """Call a function on each piece, and on its subjects' part of any arrays."""
        return list(self._each(function, *by_subject))

    def _each(self, function: Callable[..., T], *by_subject: np.ndarray | None) -> Iterable[T]:
        parts = [
            [None if a is None else a[members] for a in by_subject] for members in self.members
        ]
        return self._call([partial(_with_arguments, function, part) for part in parts])

    def sum(self, function: Callable[..., Any], *by_subject: np.ndarray) -> Any:
        """Add up what `map` gives."""
        return sum(self.map(function, *by_subject))

    def gather(self, function: Callable[..., Floats], *by_subject: np.ndarray | None) -> Floats:
        """Put together what `map` gives, if that is a row for each subject."""
        whole = np.empty(0)
        for members, part in zip(self.members, self._each(function, *by_subject), strict=True):
            if not len(whole):
                whole = np.empty((self.n_subjects, *part.shape[1:]))
            whole[members] = part
        return whole


def _with_arguments(function: Callable[..., T], arguments: list[Any], piece: Any) -> T:
    with np.errstate(all="ignore"):
        return function(piece, *arguments)


@dataclass(frozen=True)
class PooledLikelihood:
    """The `CountLikelihood` of all shards under a family. `loglik_of` gives each shard's own.

    `event_times` is None for panel counts, as it is there.
    """

    shards: Shards[Any]
    loglik_of: Callable[[Any], CountLikelihood]
    family: Family
    event_times: bool | None = None

    @classmethod
    def of(
        cls,
        shards: Shards[Any],
        loglik_of: Callable[[Any], CountLikelihood],
        family: Family,
        exact: bool = False,
    ) -> Any:
        """Give the likelihood; that of the one shard itself, if there is no other."""
        if (only := shards.only) is not None:
            return loglik_of(only).under(family)
        return cls(shards, loglik_of, family, exact or None)

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return self.shards.n_subjects

    def on_each(self, function: Callable[..., T]) -> Callable[..., T]:
        """Turn a function of a shard's kernel into one of the shard; it must not hold the shards."""
        return partial(_on_loglik, function, self.loglik_of, self.family)

    @cached_property
    def totals(self) -> Floats:
        """Each subject's number of events."""
        return self.shards.gather(self.on_each(lambda loglik: loglik.totals))

    def expected_totals(self, params: Floats) -> Floats:
        """Give each subject's expected number of events, for the mean's parameters."""
        return self.shards.gather(self.on_each(lambda loglik: loglik.expected_totals(params)))

    def row_sums(self, function: Callable[..., Any], params: Floats, weights: Floats) -> Any:
        """Add up a function of the rows' counts, means and weights."""
        return self.shards.sum(
            self.on_each(lambda loglik, w: loglik.row_sums(function, params, w)), weights
        )

    def values(self, params: Floats) -> Floats:
        """Give each subject's log likelihood."""
        return self.shards.gather(self.on_each(lambda loglik: loglik.values(params)))

    def evaluate(self, params: Floats) -> "PooledEvaluation":
        """Give the derivatives."""
        return PooledEvaluation(self, params)


def _on_loglik(
    function: Callable[..., T], loglik_of: Any, family: Family, piece: Any, *arguments: Any
) -> T:
    return function(loglik_of(piece).under(family), *arguments)


class PooledEvaluation:
    """A `CountEvaluation` for all shards. Each question evaluates them afresh, one at a time."""

    def __init__(
        self,
        loglik: PooledLikelihood,
        params: Floats,
        expected: bool = False,
        own: Floats | None = None,
    ) -> None:
        self._loglik, self._params, self._expected, self._own = loglik, params, expected, own
        self.distribution = loglik.family.distribution(
            params[len(params) - loglik.family.bounds.shape[1] :]
        )
        self._sums: tuple[Floats, Floats, Floats] | None = None

    def _ask(self, question: Callable[..., T]) -> Callable[..., T]:
        params = self._params
        return self._loglik.on_each(lambda loglik, *rest: question(loglik.evaluate(params), *rest))

    def _by_subject(self, question: Callable[[Any], Floats]) -> Floats:
        return self._loglik.shards.gather(self._ask(question))

    @cached_property
    def scores(self) -> Floats:
        """Each subject's gradient."""
        return self._by_subject(lambda at: at.scores)

    @cached_property
    def expected(self) -> Floats:
        """Each subject's expected total."""
        return self._by_subject(lambda at: at.expected)

    @cached_property
    def total_slopes(self) -> Floats:
        """The gradient of each subject's expected total."""
        return self._by_subject(lambda at: at.total_slopes)

    @property
    def variance_information(self) -> Floats:
        """Each subject's observed information on the frailty's first parameter."""
        return self._by_subject(lambda at: at.variance_information)

    def _summed(self, weights: Floats) -> tuple[Floats, Floats]:
        if self._sums is None or self._sums[0] is not weights:
            expected = self._expected

            def both(at: Any, part: Floats, own: Floats | None) -> Floats:
                information = at.expected_information(own) if expected else at
                return np.vstack([at.gradient(part), information.information(part)])

            stacked = np.sum(self._loglik.shards.map(self._ask(both), weights, self._own), axis=0)
            self._sums = weights, stacked[0], stacked[1:]
        return self._sums[1:]

    def gradient(self, weights: Floats) -> Floats:
        """Add up the gradients under weights for subjects."""
        return self._summed(weights)[0]

    def information(self, weights: Floats) -> Floats:
        """Add up the information matrices under weights for subjects."""
        return self._summed(weights)[1]

    def hessian_product(self, direction: Floats) -> Floats:
        """Multiply each subject's information matrix by a vector."""
        expected = self._expected

        def product(at: Any, own: Floats | None) -> Floats:
            return np.asarray(
                (at.expected_information(own) if expected else at).hessian_product(direction)
            )

        return self._loglik.shards.gather(self._ask(product), self._own)

    def expected_information(self, frailty_information: Floats | None = None) -> "PooledEvaluation":
        """Give the expected information in place of the observed."""
        return PooledEvaluation(self._loglik, self._params, True, frailty_information)
