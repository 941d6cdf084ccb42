"""P-values for several statistics on the normal scale: each alone, and the most extreme of them.

`sides` holds the signs of the departures that count against the null hypothesis.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, stats

from panelcount.numerics.arrays import Floats
from panelcount.serialization import Saved

_DRAWS = 20_000


@dataclass(frozen=True)
class NormalSearch(Saved, tag="normal search"):
    """Statistics that are jointly normal, and correlated as in a `covariance`."""

    sides: tuple[int, ...]
    covariance: Floats

    def judge(self, signed: Floats) -> tuple[int, Floats, float]:
        """Give the most extreme statistic's position, every p-value, and that of the search."""
        distance = np.max(np.multiply.outer(self.sides, signed), axis=0)
        alone, best = len(self.sides) * stats.norm.sf(distance), int(distance.argmax())
        return best, alone, max(self._chance_of_any(distance[best]), float(alone[best]))

    def critical(self, alpha: float) -> Floats:
        """Give, for each side, the values past which the search rejects."""
        level = optimize.brentq(lambda x: self._chance_of_any(x) - alpha, 0, 10, xtol=1e-3)
        return np.multiply.outer(self.sides, np.full(len(self.covariance), level))

    @cached_property
    def _root(self) -> Floats:
        scale = np.sqrt(np.diag(self.covariance))
        values, vectors = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        root = vectors * np.sqrt(np.maximum(values, 0))
        return np.asarray(root / np.linalg.norm(root, axis=1, keepdims=True))

    def _chance_of_any(self, level: float) -> float:
        """Give the chance that any statistic passes a level.

        It is the sum of their chances times the mean, given that one does, of one over the number
        that do. So the relative error, below 1%, is the same however small the chance.
        """
        size, tail = len(self.covariance), float(stats.norm.sf(level))
        if size == 1 or tail < 1e-290:
            return len(self.sides) * size * tail
        root, draw = self._root, np.arange(_DRAWS)
        normals = np.random.default_rng(0).standard_normal((_DRAWS, size)) @ root.T
        chosen, beyond = draw % size, stats.norm.isf(tail * (draw + 0.5) / _DRAWS)
        normals += (root @ root.T)[chosen] * (beyond - normals[draw, chosen])[:, None]
        passing = np.sum((np.abs(normals) if len(self.sides) == 2 else normals) >= level, axis=1)
        share = np.mean(1 / np.maximum(passing, 1))
        return min(float(len(self.sides) * size * tail * share), 1.0)


@dataclass(frozen=True)
class SimulatedSearch(Saved, tag="simulated search"):
    """Statistics whose distribution is that of some `draws`, the data among them.

    Distances are measured from `centre` in units of `scale`.
    """

    sides: tuple[int, ...]
    draws: Floats
    centre: Floats
    scale: Floats

    @classmethod
    def of(cls, sides: tuple[int, ...], draws: Floats, biased: bool) -> "SimulatedSearch":
        """Take statistics as they are or, if they are `biased`, standardise them by the draws."""
        size = draws.shape[1]
        if not biased:
            return cls(sides, draws, np.zeros(size), np.ones(size))
        return cls(sides, draws, draws.mean(axis=0), np.maximum(draws.std(axis=0), 1e-6))

    def _distance(self, signed: Floats) -> Floats:
        standard = (signed - self.centre) / self.scale
        return np.asarray(np.max(np.multiply.outer(self.sides, standard), axis=0))

    def judge(self, signed: Floats) -> tuple[int, Floats, float]:
        """Give the most extreme statistic's position, every p-value, and that of the search."""
        distance, drawn = self._distance(signed) - 1e-7, self._distance(self.draws)
        overall = float(np.mean(drawn.max(axis=1) >= distance.max()))
        return int(distance.argmax()), np.mean(drawn >= distance, axis=0), overall

    def critical(self, alpha: float) -> Floats:
        """Give, for each side, the values past which the search rejects."""
        level = np.quantile(self._distance(self.draws).max(axis=1), 1 - alpha, method="higher")
        return self.centre + np.multiply.outer(self.sides, level * self.scale)
