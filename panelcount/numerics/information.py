"""Information matrices held so that they can be reweighted, or split, by subject."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from panelcount.numerics.arrays import Flags, Floats, Ints, weighted_product

_RUN_CELLS = 50_000_000


class Information(Protocol):
    """One symmetric matrix for each subject."""

    def information(self, weights: Floats) -> Floats:
        """Add up the matrices under weights for subjects."""

    def hessian_product(self, direction: Floats) -> Floats:
        """Multiply each subject's matrix by a vector."""


@dataclass(frozen=True)
class OuterProducts:
    """For each subject, the sum of ``factor[r] * outer(vectors[r], vectors[r])`` over its rows."""

    vectors: Floats
    factor: Floats
    owner: Ints
    n_subjects: int

    def information(self, weights: Floats) -> Floats:
        """Add up the matrices under weights for subjects."""
        return weighted_product(self.vectors, weights[self.owner] * self.factor, self.vectors)

    def hessian_product(self, direction: Floats) -> Floats:
        """Multiply each subject's matrix by a vector."""
        factor, size = self.factor * (self.vectors @ direction), len(self.factor)
        gather = sparse.csc_array(
            (factor, self.owner, np.arange(size + 1)), (self.n_subjects, size)
        )
        return np.asarray(gather @ self.vectors)


@dataclass(frozen=True)
class Sum:
    """The sum of several kinds of information."""

    parts: tuple[Information, ...]

    def information(self, weights: Floats) -> Floats:
        """Add up the matrices under weights for subjects."""
        return np.asarray(sum(part.information(weights) for part in self.parts))

    def hessian_product(self, direction: Floats) -> Floats:
        """Multiply each subject's matrix by a vector."""
        return np.asarray(sum(part.hessian_product(direction) for part in self.parts))


@dataclass(frozen=True)
class LastApart:
    """Some information, but the last parameter has its `own` and is orthogonal to the others."""

    others: Information
    own: Floats

    def information(self, weights: Floats) -> Floats:
        """Add up the matrices under weights for subjects."""
        total = np.pad(self.others.information(weights)[:-1, :-1], (0, 1))
        total[-1, -1] = weights @ self.own
        return total

    def hessian_product(self, direction: Floats) -> Floats:
        """Multiply each subject's matrix by a vector."""
        others = self.others.hessian_product(np.append(direction[:-1], 0))[:, :-1]
        return np.column_stack([others, self.own * direction[-1]])


@dataclass(frozen=True)
class Linearization:
    """Estimating equations to first order: a score and an information matrix for each subject.

    They are given in well-scaled working coordinates, and used in those that are `free`. `to_params`
    turns a working step into a change of the reported parameters. A resample that cannot determine
    an `essential` coordinate has failed. `penalty` is the diagonal of a roughness penalty, and
    `observed` replaces `by_subjects` in the model-based covariance. `expected` says that
    `by_subjects` is an expected one, which no weights can make negative. `noise` gives any
    variance of the total score beyond the information.
    """

    all_scores: Floats
    by_subjects: Information
    free: Flags
    to_params: Floats
    essential: Flags
    penalty: Floats | None = None
    observed: Information | None = None
    expected: bool = False
    noise: Callable[[], Floats | None] | None = None

    @property
    def scores(self) -> Floats:
        """Each subject's score."""
        return self.all_scores if self.free.all() else self.all_scores[:, self.free]

    @property
    def basis(self) -> Floats:
        """The change in the reported parameters for a unit step in each coordinate."""
        return self.to_params[:, self.free]

    @property
    def roughness(self) -> Floats:
        """The diagonal of the penalty."""
        return (np.zeros(len(self.free)) if self.penalty is None else self.penalty)[self.free]

    def information(self, weights: Floats, model_based: bool = False) -> Floats:
        """Give the information matrix under weights for subjects, penalty included."""
        source = self.observed if model_based and self.observed else self.by_subjects
        return source.information(weights)[np.ix_(self.free, self.free)] + np.diag(self.roughness)

    def hessian_product(self, step: Floats) -> Floats:
        """Multiply each subject's information matrix by a step."""
        direction = np.zeros(len(self.free))
        direction[self.free] = step
        return self.by_subjects.hessian_product(direction)[:, self.free]

    def by_subject(self) -> Iterator[tuple[slice, Floats]]:
        """Give runs of subjects with their information matrices."""
        n_subjects, size = len(self.all_scores), int(self.free.sum())
        # Every pass multiplies out all subjects, so the runs are as long as memory allows.
        run = max(1, _RUN_CELLS // max(size, 1) ** 2)
        for first in range(0, n_subjects, run):
            rows = slice(first, min(first + run, n_subjects))
            matrices = np.empty((rows.stop - first, size, size))
            for column, unit in enumerate(np.eye(size)):
                matrices[:, column] = self.hessian_product(unit)[rows]
            yield rows, matrices


def invert(matrix: Floats, cutoff: float = 1e-13, signed: bool = False) -> tuple[Floats, Floats]:
    """Invert a positive semi-definite matrix where it can be, whatever its columns' units.

    Returns a generalised inverse, and a basis of the directions left out because their eigenvalue,
    on the scale of correlations, is below `cutoff` times the largest. If `signed`, negative
    eigenvalues are kept too, unless they are as small.
    """
    diagonal = np.abs(np.diag(matrix))
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    kept = (np.abs(values) if signed else values) > cutoff * values.max(initial=0.0)
    root = vectors[:, kept] * scale[:, None]
    return (root / values[kept]) @ root.T, vectors[:, ~kept]
