"""The posterior modes of normal random effects, found for all subjects at once.

The effects are ``L @ u`` for standard normal u, so that a variance of zero is an ordinary point.
Arrays of rows are long and narrow, and are stored by column, which makes numpy much quicker on them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelcount.numerics.arrays import Floats
from panelcount.numerics.segments import Segments


def products(subjects: Segments, left: Floats, right: Floats) -> Floats:
    """Give each subject's ``left.T @ right``, without forming a matrix for each row."""
    sums = [np.add.reduceat(column * right.T, subjects.first, axis=1) for column in left.T]
    return np.array(sums).transpose(2, 0, 1)


def to_rows(subjects: Segments, values: Floats) -> Floats:
    """Give each row the values of its subject."""
    return np.repeat(values.T, subjects.last + 1 - subjects.first, axis=-1).T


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
class Modes:
    """Each subject's mode of u, with the log density and the inverse of its curvature there."""

    u: Floats
    values: Floats
    inverse: Floats


@dataclass(frozen=True)
class EffectRows:
    """Counts whose means are multiplied by ``exp(effects[row] @ L @ u)``.

    If `logistic`, a mean is the odds that the row is an event.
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

    def sum(self, weight: Floats) -> Floats:
        """Add up each subject's rows of `effects` under weights."""
        return products(self.subjects, weight[:, None], self.effects)[:, 0]

    def curved(self, weight: Floats) -> Floats:
        """Add up the outer products of those rows."""
        size = self.effects.shape[1]
        return products(self.subjects, weight[:, None], self._pairs).reshape(-1, size, size)

    def scaled(self, means: Floats, root: Floats, u: Floats) -> Floats:
        """Give the rows' means, given u."""
        shift = np.einsum("rq,rq->r", self.effects, to_rows(self.subjects, u @ root.T))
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
        """Take Newton's steps, halving that of any subject whom it does not help."""

        def at(u: Floats) -> tuple[Floats, Floats]:
            scaled = self.scaled(means, root, u)
            spent = self.subjects.sum(np.log1p(scaled) if self.logistic else scaled)
            return np.einsum("iq,iq->i", self._observed @ root - u / 2, u) - spent, scaled

        u = np.zeros((len(self.subjects), len(root))) if start is None else start
        with np.errstate(all="ignore"):
            values, scaled = at(u)
            for _ in range(100):
                fitted, weight = self.cumulants(scaled, 2)
                inverse = inverse_curvature(self.curved(weight), root)
                slope = (self._observed - self.sum(fitted)) @ root - u
                step = np.einsum("iab,ib->ia", inverse, slope)
                if not np.abs(step).max() > 1e-11:
                    break
                for _ in range(40):
                    reached, scaled = at(moved := u + step)
                    if not (worse := ~(reached >= values - 1e-9 * (1 + np.abs(values)))).any():
                        break
                    step[worse] /= 2
                u, values = moved, reached
        return Modes(u, values, inverse)
