"""Waagepetersen's (2008) estimator for sampled covariates, with or without a gamma frailty.

Given where all assessments fell, each is an event with the odds ``rate * event_prob / density``.
That is a logistic likelihood, whose score is the estimating equation of the paper.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from panelcount.numerics.arrays import Floats
from panelcount.numerics.families import Family
from panelcount.numerics.information import OuterProducts, Sum
from panelcount.numerics.kernel import ScoreSums
from panelcount.numerics.penalized import LikelihoodEstimator
from panelcount.numerics.segments import Segments

# A trapezoidal rule in u for log z = mode + sd * sinh(u), which reaches far into the left tail.
_PLACES = np.arange(-22, 15) * 0.22
_STEP = 3e-4


@dataclass(frozen=True)
class LogisticLikelihood:
    """Assessments with the log odds ``matrix @ params + offset``, plus the log of a gamma frailty."""

    matrix: Floats
    offset: Floats
    events: Floats
    subjects: Segments
    family: Family

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return len(self.subjects)

    def integrate(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        """Give subjects' log likelihoods, and their log frailties on a grid with posterior masses."""
        size = self.matrix.shape[1]
        odds = self.matrix @ params[:size] + self.offset
        variance = self.family.law(params[size:]).variance
        nodes: Floats = np.zeros((self.n_subjects, 1))
        logs: Floats = nodes
        if variance > 1e-10:
            nodes, logs = self._grid(odds, 1 / variance)
        odds = odds[:, None] + nodes[self.subjects.owner]
        logs = logs + self.subjects.sum(self.events[:, None] * odds - np.logaddexp(0, odds))
        values = special.logsumexp(logs, axis=1)
        return values, nodes, np.exp(logs - values[:, None])

    def _grid(self, odds: Floats, shape: float) -> tuple[Floats, Floats]:
        """Give nodes around each subject's mode, and the logs of their prior masses."""
        mode = np.zeros(self.n_subjects)
        for _ in range(60):
            chance = special.expit(odds + mode[self.subjects.owner])
            curvature = self.subjects.sum(chance * (1 - chance)) + shape * np.exp(mode)
            step = (self.subjects.sum(self.events - chance) - shape * np.expm1(mode)) / curvature
            mode = mode + np.clip(step, -1, 1)
            if not np.abs(step).max() > 1e-9:
                break
        spread = curvature[:, None] ** -0.5
        nodes = np.minimum(mode[:, None] + spread * np.sinh(_PLACES), 50)
        constant = shape * np.log(shape) - shape - special.gammaln(shape)
        if shape > 100:  # Stirling's series, where those terms cancel.
            constant = np.log(shape / (2 * np.pi)) / 2 - 1 / (12 * shape) + 1 / (360 * shape**3)
        widths = spread * np.cosh(_PLACES) * (_PLACES[1] - _PLACES[0])
        return nodes, shape * (nodes - np.expm1(nodes)) + constant + np.log(widths)

    def values(self, params: Floats) -> Floats:
        """Give each subject's log likelihood."""
        return self.integrate(params)[0]

    def chances(self, params: Floats, nodes: Floats) -> Floats:
        """Give each row's chance of being an event at each of its subject's nodes."""
        odds = self.matrix @ params[: self.matrix.shape[1]] + self.offset
        return np.asarray(special.expit(odds[:, None] + nodes[self.subjects.owner]))

    def evaluate(self, params: Floats) -> "LogisticEvaluation":
        """Give the derivatives."""
        return LogisticEvaluation(self, params)


class LogisticEvaluation(ScoreSums):
    """Derivatives by Louis's identity for the coefficients, and by differences for the variance."""

    def __init__(self, kernel: LogisticLikelihood, params: Floats) -> None:
        subjects, size, count = kernel.subjects, kernel.matrix.shape[1], kernel.n_subjects
        self._size, self._free_variance = size, len(params) > size
        _, nodes, masses = kernel.integrate(params)
        chances = kernel.chances(params, nodes)
        residuals = kernel.events[:, None] - chances
        by_node = np.stack([subjects.sum(r[:, None] * kernel.matrix) for r in residuals.T], axis=1)
        self.scores = np.einsum("iq,iqp->ip", masses, by_node)
        weights = np.sum(masses[subjects.owner] * chances * (1 - chances), axis=1)
        centred = (by_node - self.scores[:, None]).reshape(-1, size)
        owner = np.repeat(np.arange(count), masses.shape[1])
        self._own = Sum(
            (
                OuterProducts(kernel.matrix, weights, subjects.owner, count),
                OuterProducts(centred, -masses.ravel(), owner, count),
            )
        )
        if self._free_variance:
            self._add_variance(kernel, params)

    def _add_variance(self, kernel: LogisticLikelihood, params: Floats) -> None:
        centre, values, scores = max(params[-1], _STEP), [], []
        for shift in (-_STEP, 0.0, _STEP):
            moved = np.append(params[:-1], centre + shift)
            value, nodes, masses = kernel.integrate(moved)
            chance = np.sum(masses[kernel.subjects.owner] * kernel.chances(moved, nodes), axis=1)
            values.append(value)
            scores.append(kernel.subjects.sum((kernel.events - chance)[:, None] * kernel.matrix))
        bend = (values[0] - 2 * values[1] + values[2]) / _STEP**2
        slope = (values[2] - values[0]) / (2 * _STEP) + bend * (params[-1] - centre)
        self.scores = np.column_stack([self.scores, slope])
        self._edge = -np.column_stack([(scores[2] - scores[0]) / (2 * _STEP), bend])

    def total(self, weights: Floats) -> Floats:
        """Add up the negative Hessians under weights for subjects."""
        total = self._own.total(weights)
        if self._free_variance:
            total = np.pad(total, (0, 1))
            total[-1] = total[:, -1] = weights @ self._edge
        return total

    def times(self, direction: Floats) -> Floats:
        """Multiply each subject's negative Hessian by a vector."""
        own = self._own.times(direction[: self._size])
        if not self._free_variance:
            return own
        return np.column_stack([own + direction[-1] * self._edge[:, :-1], self._edge @ direction])


@dataclass(frozen=True)
class LogisticEstimator(LikelihoodEstimator):
    """Maximum likelihood for that likelihood."""

    kernel: LogisticLikelihood

    def dispersion(self, params: Floats) -> float:
        """Give the frailty variance."""
        return self.kernel.family.law(params[self.nuisance]).variance
