"""The covariance and degrees of freedom for studies in which a few units carry much of the information.

A unit pulls the fit towards itself, so its score U_g (f,) at the estimate is too small. With its
leverage ``H_g = J_g @ inverse(J)`` (f, f), Bell and McCaffrey's (2002) corrected influence is::

    a_g = bread @ (I - H_g)**-0.5 @ U_g        V = sum_g outer(a_g, a_g) + smoothing bias

As in Fay and Graubard (2001), no leverage counts for more than 0.75; for 0.5 if J_g is an observed
information, which a unit's own large count inflates. For q functions with gradients R (q, p),
unit g's share of their variance is ``s_g = (R a_g) @ inverse(R V R.T) @ (R a_g)``, and::

    1 / df = 2 * (3 * sum_g s_g**2 / (q * (q + 2)) - 1 / G),    5 + (q - 1) / 2 <= df <= G - q

The upper bound prevails. For one function this is a quarter of Satterthwaite's degrees of freedom,
as a small sample hides a long tail; for several, Mardia's kurtosis takes the place of the usual one.
The quarter, the floor and the 0.5 were chosen by simulation, on other designs than the benchmarks'.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from panelcount.numerics.arrays import Floats
from panelcount.numerics.information import Linearization, invert

_MOST_EXPECTED, _MOST_OBSERVED = 0.75, 0.5
_FEWEST_DF = 5
_BLOCK_CELLS = 4_000_000
_MOST_MOMENTS = 1_000_000


def corrected_influence(equations: Linearization) -> Floats:
    """Give each unit's influence a_g on the parameters (G, p), corrected for its leverage."""
    scores = equations.scores
    if not scores.size or not np.isfinite(equations.whole).all():
        return np.full((len(scores), len(equations.basis)), np.nan if scores.size else 0.0)
    correct = _by_eigenvectors if equations.symmetric else _by_series
    most = _MOST_EXPECTED if equations.expected else _MOST_OBSERVED
    steps, run = np.empty_like(scores), max(1, _BLOCK_CELLS // scores.shape[1] ** 2)
    for rows, matrices in equations.matrices():
        for part in (slice(first, first + run) for first in range(0, len(matrices), run)):
            steps[rows][part] = correct(equations.whole, matrices[part], scores[rows][part], most)
    return steps @ equations.basis.T


def _by_eigenvectors(whole: Floats, matrices: Floats, scores: Floats, most: float) -> Floats:
    """Correct in coordinates where the whole information is I, so that leverages are symmetric."""
    diagonal = np.abs(np.diag(whole))
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(whole * scale * scale[:, None])
    known = values > 1e-13 * values.max()
    root = scale[:, None] * vectors[:, known] / np.sqrt(values[known])
    leverages, directions = np.linalg.eigh(root.T @ matrices @ root)
    along = np.einsum("gi,gij->gj", scores @ root, directions)
    along /= np.sqrt(1 - np.clip(leverages, 0, most))
    return np.asarray(np.einsum("gij,gj->gi", directions, along) @ root.T)


def _by_series(whole: Floats, matrices: Floats, scores: Floats, most: float) -> Floats:
    """Correct by the binomial series, as the leverage of stacked equations may lack eigenvectors."""
    inverse, _ = invert(whole, symmetric=False)
    leverages = inverse @ matrices
    largest = np.abs(np.linalg.eigvals(leverages)).max(axis=1)
    leverages *= (most / np.maximum(largest, most))[:, None, None]
    total = term = scores @ inverse.T
    for power in range(1, 100):
        term = (1 - 0.5 / power) * np.einsum("gij,gj->gi", leverages, term)
        total = total + term
        if np.abs(term).max() < 1e-12 * np.abs(total).max():
            break
    return total


def degrees_of_freedom(squared_shares: Floats, n_units: int, q: int = 1) -> Floats:
    """Give the degrees of freedom for sums of squared shares; the most where there is no variance."""
    inverse = 2 * (3 * squared_shares / (q * (q + 2)) - 1 / n_units)
    inverse = np.minimum(np.nan_to_num(inverse, posinf=0), 1 / (_FEWEST_DF + (q - 1) / 2))
    return np.asarray(1 / np.maximum(inverse, 1 / max(n_units - q, 1)))


@dataclass(frozen=True)
class Shares:
    """What degrees of freedom are found from: the corrected `influence` (G, p) of `n_units`.

    Without the units, its fourth moments serve. ``influence = Z @ root`` for an orthonormal Z (G, r),
    and ``moments.T @ moments`` is the cross product of the r (r + 1) / 2 products of Z's columns.
    Where these do not suffice, `fallback_df` stands for any function.
    """

    n_units: int
    influence: Floats | None
    root: Floats | None = None
    moments: Floats | None = None
    fallback_df: float = _FEWEST_DF

    def fourth_powers(
        self, gradients: Floats, others: Iterable[Floats] | None = None
    ) -> Floats | None:
        """Give ``sum_g (gradients @ a_g + others[g])**4`` (m,); None if the units are needed.

        `others` are blocks of rows of the units' further influence (G, m).
        """
        count, pairs = len(gradients), gradients.shape[1] * (gradients.shape[1] + 1) // 2
        if others is None and self.influence is not None and min(count, self.n_units) > 10 * pairs:
            shorter = self.without_units()
            if shorter.moments is not None:
                return shorter.fourth_powers(gradients)
        if self.influence is not None:
            if others is None:
                others = (np.zeros((len(rows), 1)) for rows in _blocks(self.influence, count))
            total, first = np.zeros(count), 0
            for block in others:
                whole = self.influence[first : first + len(block)] @ gradients.T + block
                total, first = total + np.square(np.square(whole)).sum(axis=0), first + len(block)
            return total
        if others is not None or self.root is None or self.moments is None:
            return None
        blocks = _blocks(gradients @ self.root.T, self.moments.shape[1])
        return np.concatenate([np.sum((_products(b) @ self.moments.T) ** 2, 1) for b in blocks])

    def squared_forms(self, form: Floats) -> float | None:
        """Give ``sum_g (a_g @ form @ a_g)**2`` for a symmetric `form` (p, p), if it can be known."""
        if self.influence is not None:
            return float(np.sum(np.sum(self.influence @ form * self.influence, axis=1) ** 2))
        if self.root is None or self.moments is None:
            return None
        left, right, weights = _pairs(len(self.root))
        entries = (self.root @ form @ self.root.T)[left, right] * weights
        return float(np.sum((self.moments @ entries) ** 2))

    def without_units(self) -> "Shares":
        """Replace the units by their fourth moments, if those are few enough."""
        if self.influence is None or not np.isfinite(self.influence).all():
            return replace(self, influence=None)
        lengths = np.linalg.norm(self.influence, axis=0)
        scaled = self.influence / np.where(lengths > 0, lengths, 1)
        units, values, right = np.linalg.svd(scaled, full_matrices=False)
        pairs = len(values) * (len(values) + 1) // 2
        if not 0 < pairs * min(pairs, self.n_units) <= _MOST_MOMENTS:
            return replace(self, influence=None)
        moments: Floats = np.zeros((0, pairs))
        for block in _blocks(units, pairs):
            moments = np.asarray(np.linalg.qr(np.vstack([moments, _products(block)]), mode="r"))
        _, sizes, axes = np.linalg.svd(moments, full_matrices=False)
        root = values[:, None] * right * lengths
        return replace(self, influence=None, root=root, moments=sizes[:, None] * axes)


def _blocks(values: Floats, width: int) -> Iterator[Floats]:
    run = max(1, _BLOCK_CELLS // max(width, 1))
    return (values[first : first + run] for first in range(0, max(len(values), 1), run))


def _pairs(size: int) -> tuple[np.ndarray, np.ndarray, Floats]:
    left, right = np.triu_indices(size)
    return left, right, np.where(left == right, 1, np.sqrt(2))


def _products(rows: Floats) -> Floats:
    """Give vectors whose inner products are the squares of those of the `rows`."""
    left, right, weights = _pairs(rows.shape[1])
    return np.asarray(rows[:, left] * rows[:, right] * weights)
