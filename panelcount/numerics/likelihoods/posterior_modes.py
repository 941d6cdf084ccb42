"""The posterior modes of q normal random effects, found for all n subjects at once.

The effects are ``L @ u`` for standard normal u, so that a variance of zero is an ordinary point. A
row with the columns z, (q,), has the loadings ``a = L.T @ z`` and the mean ``m = mean * exp(a @ u)``.
A subject's mode maximises, over its rows,

    h(u) = sum(count * (a @ u) - b(m)) - u @ u / 2,

where b(m) is m for Poisson counts and log(1 + m) for logistic rows. Its negative Hessian is
``H = I + sum(weight * outer(a, a))``, (q, q), where a row's weight is the variance of its response.

Arrays of rows are long and narrow, and are stored by column, which makes numpy much quicker on them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from panelcount.numerics.arrays import Floats, Ints
from panelcount.numerics.means import Expansion
from panelcount.numerics.segments import Segments
from panelcount.numerics.solver import Modes, maximize_each


def inverse_curvature(curved: Floats, root: Floats) -> Floats:
    """Invert ``I + L.T @ curved @ L`` for each subject; NaN if rounding makes one singular."""
    matrices = (curved.reshape(len(curved), -1) @ np.kron(root, root)).reshape(curved.shape)
    if len(root) == 1:
        return 1 / (1 + matrices)
    try:
        return np.linalg.inv(matrices + np.eye(len(root)))
    except np.linalg.LinAlgError:
        return np.full(curved.shape, np.nan)


@dataclass(frozen=True)
class EffectRows:
    """Counts whose means are multiplied by ``exp(effects[row] @ L @ u)``.

    `counts` is (rows,) and `effects` (rows, q). If `logistic`, a mean is the odds of an event.
    """

    counts: Floats
    subjects: Segments
    effects: Floats
    logistic: bool = False

    @cached_property
    def _observed(self) -> Floats:
        return self.subjects.sum(self.counts[:, None] * self.effects)

    @cached_property
    def _pairs(self) -> Floats:
        return (self.effects.T[:, None] * self.effects.T).reshape(-1, len(self.counts)).T

    @cached_property
    def patterns(self) -> "Patterns":
        """The rows pooled by subject and value of `effects`. Logistic rows cannot be pooled."""
        owner, effects, size = self.subjects.owner, self.effects, len(self.counts)
        order, opens = np.arange(size), np.ones(size, dtype=bool)
        if not self.logistic:
            opens = self.subjects.opens
            if (np.diff(effects, axis=0).any(axis=1) & ~opens[1:]).any():
                order = np.lexsort((*effects.T, owner))
                opens = opens | np.append(True, np.diff(effects[order], axis=0).any(axis=1))
        first, of_row = order[opens], np.empty(size, dtype=int)
        of_row[order] = np.cumsum(opens) - 1
        adder = sparse.csr_array((np.ones(size), order, np.append(np.flatnonzero(opens), size)))
        distinct = np.asfortranarray(effects[first])
        pooled = EffectRows(adder @ self.counts, Segments(owner[first]), distinct, self.logistic)
        return Patterns(pooled, of_row, adder)

    @property
    def one_total(self) -> bool:
        """Whether there is one effect, and each subject has one Poisson count."""
        return self.effects.shape == (len(self.subjects), 1) and not self.logistic

    def sum(self, weight: Floats) -> Floats:
        """Add up each subject's rows of `effects` under weights: (n, q)."""
        return self.subjects.products(weight[:, None], self.effects)[:, 0]

    def curved(self, weight: Floats) -> Floats:
        """Add up the outer products of those rows: (n, q, q)."""
        size = self.effects.shape[1]
        return self.subjects.products(weight[:, None], self._pairs).reshape(-1, size, size)

    def scaled(self, means: Floats, root: Floats, u: Floats) -> Floats:
        """Give the rows' means, given u."""
        shift = np.einsum("rq,rq->r", self.effects, self.subjects.repeat(u @ root.T))
        return means * np.exp(shift)

    def cumulants(self, scaled: Floats, count: int) -> tuple[Floats, ...]:
        """Give the first `count` cumulants of each row's response, at most four."""
        if not self.logistic:
            return (scaled,) * count
        rest = 1 / (1 + scaled)
        chance = scaled * rest
        weight = chance * rest
        if count <= 2:
            return (chance, weight)[:count]
        return (chance, weight, weight * (rest - chance), weight * (1 - 6 * weight))[:count]

    def modes(self, means: Floats, root: Floats, start: Floats | None = None) -> Modes:
        """Find the modes for the rows' `means`, (rows,), and `root`, which is L."""

        def values(u: Floats) -> tuple[Floats, Floats]:
            scaled = self.scaled(means, root, u)
            cumulant = self.subjects.sum(np.log1p(scaled) if self.logistic else scaled)
            return np.einsum("iq,iq->i", self._observed @ root - u / 2, u) - cumulant, scaled

        def derivatives(u: Floats, scaled: Floats) -> tuple[Floats, Floats]:
            fitted, weight = self.cumulants(scaled, 2)
            gradient = (self._observed - self.sum(fitted)) @ root - u
            return gradient, inverse_curvature(self.curved(weight), root)

        if self.one_total:
            # The mode solves ``u = a * (count - mean * exp(a * u))``, so the search only polishes it.
            loading = self.effects[:, 0] * root[0, 0]
            with np.errstate(all="ignore"):
                pull = loading**2 * self.counts
                shift = pull - special.wrightomega(np.log(loading**2 * means) + pull)
                start = np.where(loading == 0, 0, shift / loading)[:, None]
        start = np.zeros((len(self.subjects), len(root))) if start is None else start
        return maximize_each(values, derivatives, start, 1e-11)


@dataclass(frozen=True)
class Patterns:
    """A subject's rows that have the same z, which enter h only through their totals.

    `pooled` has one row for each pattern, `of_row` gives each row's, and `adder` @ adds them up.
    """

    pooled: EffectRows
    of_row: Ints
    adder: sparse.csr_array


@dataclass(frozen=True)
class AtModes:
    """The rows' terms at the modes."""

    rows: EffectRows
    means: Floats
    root: Floats
    modes: Modes

    @cached_property
    def cumulants(self) -> tuple[Floats, ...]:
        """Each row's fitted value and weight, and the weight's two derivatives in the log mean."""
        return self.rows.cumulants(self.rows.scaled(self.means, self.root, self.modes.u), 4)

    @cached_property
    def loadings(self) -> Floats:
        """Each row's a: (rows, q)."""
        return (self.root.T @ self.rows.effects.T).T

    @cached_property
    def solved(self) -> Floats:
        """Each row's ``inverse(H) @ a``."""
        inverse = self.rows.subjects.repeat(self.modes.inverse)
        return np.einsum("rab,rb->ra", inverse, self.loadings)

    @cached_property
    def spread(self) -> Floats:
        """The posterior variance of each row's log mean."""
        return np.einsum("ra,ra->r", self.solved, self.loadings)

    @cached_property
    def skew(self) -> Floats:
        """For each row, its subject's posterior mean of u less the mode, to first order."""
        pull = self.rows.sum(self.cumulants[2] * self.spread) @ self.root
        return self.rows.subjects.repeat(np.einsum("iab,ib->ia", self.modes.inverse, pull) / -2)

    @cached_property
    def drift(self) -> Floats:
        """What that does to each row's log mean."""
        return np.einsum("ra,ra->r", self.skew, self.loadings)

    @cached_property
    def divisor(self) -> Floats:
        """The rows' means, but infinite where they are zero, so that dividing gives zero there."""
        return np.where(self.means > 0, self.means, np.inf)

    def multipliers(self) -> tuple[Floats, Floats]:
        """Give the posterior mean and variance of what multiplies each row's rate."""
        mean = self.rows.scaled(np.exp(self.drift + self.spread / 2), self.root, self.modes.u)
        return mean, mean**2 * np.expm1(self.spread)

    def log_slopes(self, mean: Expansion) -> Floats:
        """Give the gradient of each row's log mean in the coefficients; 0 where the mean is."""
        return np.asfortranarray(mean.jacobian) / self.divisor[:, None]
