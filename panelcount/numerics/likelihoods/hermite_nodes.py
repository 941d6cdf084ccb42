"""Adaptive Gauss-Hermite nodes for many subjects at once.

With h and H as in `posterior_modes`, and C the lower Cholesky factor of ``inverse(H)``, a subject's
K nodes are ``u_k = mode + C @ x_k``. The x_k are a product of Gauss-Hermite rules, with weights w_k:

    integral exp(h(u)) du / (2 pi)**(q / 2) = det(C) * sum_k w_k * exp(x_k @ x_k / 2 + h(u_k)).

Subjects are taken in blocks of b that have about d rows each, padded with rows whose mean is zero.
So the work is in stacked matrix products, and the memory does not grow with the table.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from panelcount.numerics.arrays import Floats, Ints
from panelcount.numerics.likelihoods.posterior_modes import AtModes
from panelcount.numerics.segments import Segments

_BLOCK = 100_000  # numbers in a block's table of rows by nodes, so that it stays in the cache
_GROWTH = 1.2  # the most that padding widens a subject
LARGEST_LOG = 150.0  # of a multiplier: far nodes have no mass, but their squares must be finite


@cache
def product_rule(nodes: int, size: int) -> tuple[Floats, Floats]:
    """Give x, (q, K), and ``log(w) + x @ x / 2``, (K,), for so many nodes on each of q axes."""
    roots, weights = special.roots_hermitenorm(nodes)
    index = np.indices((nodes,) * size).reshape(size, -1)
    return roots[index], (np.log(weights / weights.sum()) + roots**2 / 2)[index].sum(axis=0)


def cholesky(matrices: Floats) -> Floats:
    """Factor a stack of small matrices; NaN for any that is not positive definite."""
    lower = np.zeros_like(matrices)
    for j in range(matrices.shape[1]):
        rest = matrices[:, j:, j] - np.einsum("iab,ib->ia", lower[:, j:, :j], lower[:, j, :j])
        lower[:, j:, j] = rest / np.sqrt(rest[:, :1])
    return lower


@dataclass(frozen=True)
class Block:
    """Some `subjects`, (b,), and the places of their `rows`, (b, d), which are -1 for padding."""

    subjects: Ints
    rows: Ints

    def take(self, by_row: Floats) -> Floats:
        """Lay out the values of all rows as (b, d, ...), with zeros for padding."""
        values = by_row[self.rows]
        values[self.rows < 0] = 0
        return values

    def put(self, by_row: Floats, values: Floats) -> None:
        """Undo `take`, into an array for all rows."""
        real = self.rows >= 0
        by_row[self.rows[real]] = values[real]


def blocks(subjects: Segments, n_nodes: int) -> Iterator[Block]:
    """Part the subjects into blocks of similar widths."""
    sizes = subjects.last + 1 - subjects.first
    grades = np.ceil(np.log(sizes) / np.log(_GROWTH))
    for grade in np.unique(grades):
        members = np.flatnonzero(grades == grade)
        places = np.arange(sizes[members].max())
        step = max(1, _BLOCK // (n_nodes * (len(places) + 2)))
        for start in range(0, len(members), step):
            own = members[start : start + step]
            yield Block(
                own, np.where(places < sizes[own, None], subjects.first[own, None] + places, -1)
            )


@dataclass(frozen=True)
class AtNodes:
    """A block's posteriors: the nodes `u`, (b, q, K), their `masses`, (b, K), and `log_integrals`.

    Its rows have `effects`, (b, d, q), and `counts`, (b, d). At each node a row's mean is multiplied
    by `factors` to give `scaled`, both (b, d, K).
    """

    block: Block
    effects: Floats
    counts: Floats
    u: Floats
    factors: Floats
    scaled: Floats
    masses: Floats
    log_integrals: Floats

    def expect(self, values: Floats) -> Floats:
        """Give the posterior means, (b, m), of values at the nodes, (b, m, K)."""
        return np.einsum("imk,ik->im", values, self.masses)


def stacked(left: Floats, right: Floats) -> Floats:
    """Give ``left @ right``; where the inner length is 1, broadcasting is several times quicker."""
    return left * right if left.shape[-1] == 1 else left @ right


def at_nodes(at: AtModes, nodes: int) -> Iterator[AtNodes]:
    """Give the posteriors block by block, with so many `nodes` for each effect."""
    rows, spread = at.rows, cholesky(at.modes.inverse)
    places, log_weights = product_rule(nodes, len(at.root))
    log_volumes = np.log(np.diagonal(spread, axis1=1, axis2=2)).sum(axis=1)
    for block in blocks(rows.subjects, len(log_weights)):
        effects, counts, own = block.take(rows.effects), block.take(rows.counts), block.subjects
        loadings, u = stacked(effects, at.root), stacked(spread[own], places)
        u += at.modes.u[own, :, None]
        factors = stacked(loadings, u)
        np.exp(np.minimum(factors, LARGEST_LOG, out=factors), out=factors)
        scaled = block.take(at.means)[:, :, None] * factors
        observed = np.einsum("id,idq->iq", counts, loadings)
        logs = np.einsum("iqk,iqk->ik", observed[:, :, None] - u / 2, u)
        logs -= (np.log1p(scaled) if rows.logistic else scaled).sum(axis=1)
        # The integrand is highest at the mode, so nothing can overflow.
        logs += log_weights - at.modes.values[own, None]
        masses = np.exp(np.maximum(logs, -4 * LARGEST_LOG, out=logs), out=logs)
        totals = masses.sum(axis=1)
        masses /= totals[:, None]
        log_integrals = at.modes.values[own] + log_volumes[own] + np.log(totals)
        yield AtNodes(block, effects, counts, u, factors, scaled, masses, log_integrals)
