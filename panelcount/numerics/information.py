"""Information matrices held so that they can be reweighted, or split, by subject."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from panelcount.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class OuterProducts:
    """The matrices ``factor[r] * outer(vectors[r], vectors[r])``, sorted by their `owner`."""

    vectors: Floats
    factor: Floats
    owner: Ints

    def _gather(self, factor: Floats, rows: slice, first: int, stop: int) -> sparse.csr_array:
        """Give the matrix that adds up the scaled `rows` of subjects `first` to `stop`."""
        ends = np.searchsorted(self.owner[rows], np.arange(first, stop + 1))
        size = len(factor)
        return sparse.csr_array((factor, np.arange(size), ends), shape=(stop - first, size))

    def total(self, weights: Floats) -> Floats:
        """Add up all the matrices under weights for subjects."""
        return self.vectors.T @ ((weights[self.owner] * self.factor)[:, None] * self.vectors)

    def by_subject(self, first: int, stop: int) -> Floats:
        """Give the sum for each of the subjects from `first` up to `stop`."""
        rows = slice(*np.searchsorted(self.owner, [first, stop]))
        vectors, factor = self.vectors[rows], self.factor[rows]
        return np.stack(
            [self._gather(factor * column, rows, first, stop) @ vectors for column in vectors.T],
            axis=1,
        )

    def times(self, direction: Floats, n_subjects: int) -> Floats:
        """Multiply each subject's sum by a vector."""
        factor = self.factor * (self.vectors @ direction)
        return self._gather(factor, slice(None), 0, n_subjects) @ self.vectors


@dataclass(frozen=True)
class Linearization:
    """Estimating equations to first order: a score and an information matrix for each subject.

    They are held in well-scaled working coordinates. `basis` turns a step in those into a change
    of the reported parameters, and `essential` marks the coordinates without which a resample
    counts as failed.
    """

    scores: Floats
    parts: tuple[OuterProducts, ...]
    basis: Floats
    essential: np.ndarray

    def information(self, weights: Floats) -> Floats:
        """Give the information matrix under weights for subjects."""
        return np.sum([part.total(weights) for part in self.parts], axis=0)

    def subject_information(self, first: int, stop: int) -> Floats:
        """Give the information matrices of the subjects from `first` up to `stop`."""
        return np.sum([part.by_subject(first, stop) for part in self.parts], axis=0)

    def scores_after(self, step: Floats) -> Floats:
        """Give each subject's score, to first order, after a step."""
        changes = [part.times(step, len(self.scores)) for part in self.parts]
        return self.scores - np.sum(changes, axis=0)


def invert(matrix: Floats, cutoff: float = 1e-13) -> tuple[Floats, Floats]:
    """Invert a positive semi-definite matrix where it can be, whatever its columns' units.

    Returns a generalised inverse, and a basis of the directions left out because their eigenvalue,
    on the scale of correlations, is below `cutoff` times the largest.
    """
    diagonal = np.diag(matrix)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    kept = values > cutoff * values.max(initial=0.0)
    root = vectors[:, kept] * scale[:, None]
    return (root / values[kept]) @ root.T, vectors[:, ~kept]
