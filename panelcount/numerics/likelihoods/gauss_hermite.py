"""Normal random effects, integrated out by adaptive Gauss-Hermite quadrature.

The integral of `normal_effects` is a sum over the nodes of `hermite_nodes`. It depends on the
coefficients only through r, the log of the total mean of each of a subject's `Patterns`: one number
for a random intercept, and one for each type of event under ``~ 0 + kind``.

The scores are the exact derivatives of that sum, nodes moving and all, so a search converges under
any rule. The information is Louis's (1982), which is as accurate as the rule.
"""

from dataclasses import dataclass

import numpy as np

from panelcount.numerics.arrays import Floats, Ints
from panelcount.numerics.information import OuterProducts
from panelcount.numerics.likelihoods.hermite_nodes import (
    AtNodes,
    at_nodes,
    cholesky,
    product_rule,
    stacked,
)
from panelcount.numerics.likelihoods.normal_effects import EffectsLikelihood
from panelcount.numerics.likelihoods.posterior_modes import AtModes, EffectRows
from panelcount.numerics.likelihoods.random_intercept import residual_moments
from panelcount.numerics.likelihoods.subject import ScoreSums


@dataclass(frozen=True, kw_only=True)
class QuadratureLikelihood(EffectsLikelihood):
    """The marginal likelihood, with so many `nodes` for each effect."""

    nodes: int

    def _pooled(self, means: Floats) -> tuple[EffectRows, Floats]:
        return self.rows.patterns.pooled, self.rows.patterns.adder @ means

    def _log_integrals(self, at: AtModes) -> Floats:
        if at.rows.one_total:
            return residual_moments(at, self.nodes, 0)[0]
        values = np.empty(self.n_subjects)
        for part in at_nodes(at, self.nodes):
            values[part.block.subjects] = part.log_integrals
        return values

    def multipliers(self, params: Floats) -> tuple[Floats, Floats]:
        """Give the posterior mean and variance of what multiplies each row's rate."""
        at = self.at_modes(params)
        means, variances = np.empty((2, len(at.means)))
        for part in at_nodes(at, self.nodes):
            part.block.put(means, mean := part.expect(part.factors))
            part.block.put(variances, part.expect((part.factors - mean[:, :, None]) ** 2))
        return means[self.rows.patterns.of_row], variances[self.rows.patterns.of_row]

    def evaluate(self, params: Floats) -> "QuadratureEvaluation":
        """Give the derivatives."""
        return QuadratureEvaluation(self, params)


@dataclass(frozen=True)
class _Curvature:
    """Negative Hessians ``left.T @ right`` of some `subjects`; both are (b, m, p)."""

    subjects: Ints
    left: Floats
    right: Floats

    @classmethod
    def of(cls, subjects: Ints, inner: Floats, basis: Floats) -> "_Curvature":
        """Carry Hessians in some variables and L's entries over to the parameters.

        `basis`, (..., variables, coefficients), holds the variables' gradients.
        """
        width, size = basis.shape[-2:]
        entries = inner.shape[1] - width
        left = np.zeros((len(inner), width + entries, size + entries))
        left[:, :width, :size], left[:, width:, size:] = basis, np.eye(entries)
        return cls(subjects, left, inner @ left)


def _louis(
    part: AtNodes, fitted: Floats, weight: Floats, by_root: Floats, columns: Floats
) -> _Curvature:
    """Give ``E[H] - Var[U]``, for the score U and negative Hessian H of h at fixed u.

    `fitted` and `weight` are (b, d, K), U in L's t entries is `by_root`, (b, t, K), and `columns`,
    (b, d, p - t), is the gradient of r. The work is done in r or in the coefficients, whichever are
    fewer. It includes the term ``-E[fitted] * outer(columns, columns)`` of the bend of r.
    """
    (count, width, size), (z, u) = columns.shape, np.tril_indices(part.u.shape[1])
    weighted, loads = part.u * part.masses[:, None], part.effects[:, :, z]
    squares = (weighted[:, :, None] * part.u[:, None]).reshape(count, -1, part.u.shape[2])
    second = (weight @ squares.swapaxes(1, 2)).reshape(count, width, *part.u.shape[1:2] * 2)
    corner = np.einsum("ids,idt,idst->ist", loads, loads, second[:, :, u][:, :, :, u])
    edge = loads * (weight @ weighted.swapaxes(1, 2))[:, :, u]
    diagonal = np.zeros((count, width)) if weight is fitted else part.expect(weight - fitted)
    if width <= size:
        own, basis = diagonal[:, :, None] * np.eye(width), columns
    else:
        across, basis = columns.swapaxes(1, 2), np.eye(size)
        own, edge, fitted = across * diagonal[:, None] @ columns, across @ edge, across @ fitted
    scores = np.concatenate([-fitted, by_root], axis=1)
    scores -= part.expect(scores)[:, :, None]
    inner = np.block([[own, edge], [edge.swapaxes(1, 2), corner]])
    inner -= scores * part.masses[:, None] @ scores.swapaxes(1, 2)
    return _Curvature.of(part.block.subjects, inner, basis)


@dataclass(frozen=True)
class _Expectations:
    """Posterior means of the patterns' `fitted` counts, and of the scores in L, `by_root`, (n, t).

    With g the gradient of h, `pull` is ``E[g]``, (n, q), and `stretch` ``E[outer(g, x)]``, (n, q, q).
    """

    fitted: Floats
    by_root: Floats
    pull: Floats
    stretch: Floats
    curvatures: list[_Curvature]


def _of_blocks(at: AtModes, nodes: int, columns: Floats) -> _Expectations:
    """Take the posterior means for any effects; `columns` is the gradient of r."""
    root, count = at.root, len(at.rows.subjects)
    places, (z, u) = product_rule(nodes, len(root))[0], np.tril_indices(len(root))
    expected, by_root = np.empty(len(at.means)), np.empty((count, len(z)))
    pull, stretch = np.empty((count, len(root))), np.empty((count, *root.shape))
    curvatures = []
    for part in at_nodes(at, nodes):
        block, (fitted, weight) = part.block, at.rows.cumulants(part.scaled, 2)
        by_effect = stacked(part.effects.swapaxes(1, 2), part.counts[:, :, None] - fitted)
        at_each = by_effect[:, z] * part.u[:, u]
        gradient = (stacked(root.T, by_effect) - part.u) * part.masses[:, None]
        pull[block.subjects] = gradient.sum(axis=2)
        stretch[block.subjects] = np.tensordot(gradient, places, (2, 1))
        by_root[block.subjects] = part.expect(at_each)
        block.put(expected, part.expect(fitted))
        curvatures.append(_louis(part, fitted, weight, at_each, block.take(columns)))
    return _Expectations(expected, by_root, pull, stretch, curvatures)


def _of_totals(at: AtModes, nodes: int, columns: Floats) -> _Expectations:
    """Do the same for one total each. At fixed u its score is the residual R, and z R u in L."""
    plain, by_x, by_square = residual_moments(at, nodes, 2)[1].swapaxes(0, 1)
    totals, z, loading = at.rows.counts, at.rows.effects[:, 0], at.loadings[:, 0]
    mode, spread = at.modes.u[:, 0], np.sqrt(at.modes.inverse[:, 0, 0])
    # Entry j of `plain`, `first` and `second` is the mean of R**j times 1, u and u**2.
    first = mode * plain + spread * by_x
    second = mode * (first + spread * by_x) + spread**2 * by_square
    edge = z * (totals * first[0] - first[1] - first[2] + plain[1] * first[1])
    corner = z**2 * (totals * second[0] - second[1] - second[2] + first[1] ** 2)
    inner = np.array([[plain[1] ** 2 - plain[2], edge], [edge, corner]]).transpose(2, 0, 1)
    stretch = loading * by_x[1] - mode * by_x[0] - spread * by_square[0]
    return _Expectations(
        totals - plain[1],
        (z * first[1])[:, None],
        (loading * plain[1] - first[0])[:, None],
        stretch[:, None, None],
        [_Curvature.of(np.arange(len(z)), inner, columns[:, None])],
    )


def _moving_nodes(at: AtModes, pull: Floats, stretch: Floats) -> tuple[Floats, Floats]:
    """Give what the scores gain as the nodes move: in r, (rows,), and in L, (n, q, q).

    `pull` acts on the mode, and `stretch` on C. Both gains vanish as the rule becomes exact.
    """
    rows, (fitted, weight, third, _), size = at.rows, at.cumulants, len(at.root)
    spread, repeat = cholesky(at.modes.inverse), rows.subjects.repeat
    lower = (spread.swapaxes(1, 2) @ stretch + np.eye(size)) * (np.tri(size) - np.eye(size) / 2)
    # A change dH of the curvature at the mode changes the log likelihood by -trace(cost @ dH) / 2.
    cost = spread @ (lower + lower.swapaxes(1, 2)) @ spread.swapaxes(1, 2)
    costs = np.einsum("rab,rb->ra", repeat(cost), at.loadings)
    direct = third * np.einsum("ra,ra->r", costs, at.loadings) / 2
    shift = np.einsum("iab,ib->ia", at.modes.inverse, pull - rows.sum(direct) @ at.root)
    by_mean = -direct - weight * np.einsum("ra,ra->r", repeat(shift), at.loadings)
    by_root = rows.sum(by_mean)[:, :, None] * at.modes.u[:, None]
    by_root += rows.sum(rows.counts - fitted)[:, :, None] * shift[:, None]
    return by_mean, by_root - rows.subjects.products(rows.effects, weight[:, None] * costs)


class QuadratureEvaluation(ScoreSums):
    """The scores, (n, p), and negative Hessians, in the coefficients and then L's entries by rows."""

    def __init__(self, loglik: QuadratureLikelihood, params: Floats) -> None:
        own, root = loglik.split(params)
        rows, patterns, mean = loglik.rows, loglik.rows.patterns, loglik.mean.expand(own)
        at, count = loglik.at_modes(params, mean.values), loglik.n_subjects
        columns = patterns.adder @ mean.jacobian / at.divisor[:, None]
        found = (_of_totals if at.rows.one_total else _of_blocks)(at, loglik.nodes, columns)
        expected, self._blocks = found.fitted, found.curvatures
        moved, moved_root = _moving_nodes(at, found.pull, found.stretch)
        scores = at.rows.subjects.sum((moved - expected)[:, None] * columns)
        # `_slope` is the derivative in each row's mean, which multiplies that mean's own Hessian.
        self._slope = -(expected / at.divisor)[patterns.of_row]
        self._mean, self._subjects, self._size = mean, rows.subjects, len(own)
        seen = np.flatnonzero((rows.counts > 0) & (mean.values > 0) & (loglik.event_times is None))
        relative, owner = mean.jacobian[seen] / mean.values[seen, None], rows.subjects.owner[seen]
        self._events = OuterProducts(relative, rows.counts[seen], owner, count)
        if loglik.event_times is None:
            ratios = np.zeros(len(rows.counts))
            ratios[seen] = rows.counts[seen] / mean.values[seen]
            self._slope += ratios
            scores += rows.subjects.sum(ratios[:, None] * mean.jacobian)
        else:
            scores += loglik.event_times.matrix
        self.scores = np.hstack(
            [scores, found.by_root + moved_root[:, *np.tril_indices(len(root))]]
        )

    def information(self, weights: Floats) -> Floats:
        """Add up the negative Hessians under weights for subjects."""
        total, size = np.zeros((self.scores.shape[1],) * 2), self._size
        for part in self._blocks:
            left = weights[part.subjects, None, None] * part.left
            total += np.tensordot(left, part.right, ((0, 1), (0, 1)))
        total[:size, :size] += self._events.information(weights)
        total[:size, :size] -= self._mean.curvature(weights[self._subjects.owner] * self._slope)
        return total

    def hessian_product(self, direction: Floats) -> Floats:
        """Multiply each subject's negative Hessian by a vector."""
        product, own = np.empty(self.scores.shape), direction[: self._size]
        for part in self._blocks:
            product[part.subjects] = np.einsum("im,imp->ip", part.right @ direction, part.left)
        bends = self._subjects.sum(self._slope[:, None] * self._mean.along(own))
        product[:, : self._size] += self._events.hessian_product(own) - bends
        return product
