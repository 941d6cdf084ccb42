"""The likelihood of a mixture: each subject follows one of several logliks, and we do not see which."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from panelcount.numerics.arrays import Flags, Floats, Ints
from panelcount.numerics.likelihoods.subject import SubjectLikelihood


def _normalized(logs: Floats) -> tuple[Floats, Floats]:
    """Give the logs of each row's shares of its total, and the log of that total."""
    largest = logs.max(axis=1, keepdims=True)
    totals = largest + np.log(np.exp(logs - largest).sum(axis=1, keepdims=True))
    return logs - totals, totals[:, 0]


@dataclass(frozen=True)
class ClassIndex:
    """Where each class's parameters lie in the vector of a mixture.

    One class has `n_coefficients` coefficients and then nuisance parameters; those marked `own`
    differ between classes. The vector holds each class's own coefficients, the shared ones, the log
    odds of each later class against the first on `n_predictors` columns, and the nuisance parameters.
    """

    k: int
    own: Flags
    n_coefficients: int
    n_predictors: int

    @cached_property
    def _places(self) -> tuple[Ints, Ints, int]:
        places, used = np.zeros((self.k, len(self.own)), dtype=int), 0
        coefficient = np.arange(len(self.own)) < self.n_coefficients

        def assign(columns: Flags, copies: int) -> None:
            nonlocal used
            places[:, columns] = used + np.arange(copies * columns.sum()).reshape(copies, -1)
            used += int(copies * columns.sum())

        assign(coefficient & self.own, self.k)
        assign(coefficient & ~self.own, 1)
        logits = used + np.arange((self.k - 1) * self.n_predictors).reshape(-1, self.n_predictors)
        used += logits.size
        first_nuisance = used
        assign(~coefficient & self.own, self.k)
        assign(~coefficient & ~self.own, 1)
        return places, logits, used - first_nuisance

    @property
    def places(self) -> Ints:
        """For each class, the positions of one class's parameters."""
        return self._places[0]

    @property
    def logits(self) -> Ints:
        """For each class after the first, the positions of its log odds' coefficients."""
        return self._places[1]

    @property
    def n_nuisance(self) -> int:
        """The number of nuisance parameters in all."""
        return self._places[2]

    @property
    def size(self) -> int:
        """The length of the vector."""
        return int(np.append(self.places, self.logits).max()) + 1

    def assemble(self, by_class: np.ndarray, logits: Floats | float = 0.0) -> Floats:
        """Make a vector from each class's parameters, and the log odds of the later classes."""
        vector = np.zeros(self.size, dtype=np.asarray(by_class).dtype)
        vector[self.places], vector[self.logits] = by_class, logits
        return vector

    def reorder(self, params: Floats, order: Ints) -> Floats:
        """Relabel the classes so that the old class ``order[g]`` becomes class g."""
        logits = np.vstack([np.zeros(self.n_predictors), params[self.logits]])[order]
        return self.assemble(params[self.places[order]], logits[1:] - logits[0])

    def log_shares(self, params: Floats, predictors: Floats) -> Floats:
        """Give the log of each row's chance of each class, before its events are seen."""
        odds = np.vstack([np.zeros(len(predictors)), params[self.logits] @ predictors.T])
        return _normalized(odds.T)[0]

    def share_slopes(self, shares: Floats, predictors: Floats, number: int) -> Floats:
        """Give each row's gradient of the log of one class's share, in the whole vector."""
        slopes = np.zeros((len(predictors), self.size))
        pull = (np.arange(self.k) == number) - shares
        slopes[:, self.logits] = pull[:, 1:, None] * predictors[:, None, :]
        return slopes


@dataclass(frozen=True)
class MixtureLikelihood:
    """A mixture of `components`, with shares that are multinomial logits in `predictors`.

    With `labels`, subjects belong to the classes in those known proportions: that is the objective
    of an M-step. With `complete`, the curvature is that of the labelled data, so that Newton's method
    takes the steps of the EM gradient algorithm (Lange, 1995).
    """

    components: tuple[SubjectLikelihood, ...]
    index: ClassIndex
    predictors: Floats
    labels: Floats | None = None
    complete: bool = False
    _latest: dict[bytes, Floats] = field(default_factory=dict, init=False, compare=False)

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return len(self.predictors)

    def joint(self, params: Floats) -> Floats:
        """Give the log likelihood of each subject's data together with each class."""
        # A step's value and the derivatives there both need it, so the latest is remembered.
        if (joint := self._latest.get(params.tobytes())) is None:
            pairs = zip(self.components, self.index.places, strict=True)
            with np.errstate(all="ignore"):
                own = np.array([loglik.values(params[places]) for loglik, places in pairs])
            joint = own.T + self.index.log_shares(params, self.predictors)
            self._latest.clear()
            self._latest[params.tobytes()] = joint
        return joint

    def posterior(self, params: Floats) -> Floats:
        """Give each subject's chance of each class."""
        with np.errstate(all="ignore"):
            return np.exp(_normalized(self.joint(params))[0])

    def values(self, params: Floats) -> Floats:
        """Give each subject's log likelihood."""
        if self.labels is None:
            return _normalized(self.joint(params))[1]
        return np.sum(self.labels * self.joint(params), axis=1)

    def labelled(self, labels: Floats) -> "MixtureLikelihood":
        """Give the objective of an M-step."""
        return replace(self, labels=labels, complete=True)

    def evaluate(self, params: Floats) -> "MixtureEvaluation":
        """Give the derivatives."""
        return MixtureEvaluation(self, params)


class MixtureEvaluation:
    """Louis's (1982) information: that of labelled data, less the variance of its scores."""

    def __init__(self, loglik: MixtureLikelihood, params: Floats) -> None:
        self._loglik, self._index = loglik, loglik.index
        self._chance = loglik.posterior(params) if loglik.labels is None else loglik.labels
        self._shares = np.exp(self._index.log_shares(params, loglik.predictors))
        pairs = zip(loglik.components, self._index.places, strict=True)
        self._parts = [component.evaluate(params[places]) for component, places in pairs]

    @cached_property
    def _logit_scores(self) -> Floats:
        return (self._chance - self._shares)[:, 1:, None] * self._loglik.predictors[:, None, :]

    @cached_property
    def scores(self) -> Floats:
        """Each subject's gradient: the posterior mean of those it would have in each class."""
        index = self._index
        scores = np.zeros((self._loglik.n_subjects, index.size), order="F")
        for part, places, chance in zip(self._parts, index.places, self._chance.T, strict=True):
            scores[:, places] += chance[:, None] * part.scores
        scores[:, index.logits] = self._logit_scores
        return scores

    def posterior_slopes(self, number: int) -> Floats:
        """Give the gradient of the log of each subject's posterior chance of one class."""
        slopes, pull = -self.scores, (np.arange(self._index.k) == number) - self._chance
        slopes[:, self._index.places[number]] += self._parts[number].scores
        slopes[:, self._index.logits] = pull[:, 1:, None] * self._loglik.predictors[:, None, :]
        return slopes

    def gradient(self, weights: Floats) -> Floats:
        """Add up the gradients under weights for subjects."""
        index = self._index
        gradient = np.zeros(index.size)
        for part, places, chance in zip(self._parts, index.places, self._chance.T, strict=True):
            gradient[places] += part.gradient(weights * chance)
        gradient[index.logits] = np.tensordot(weights, self._logit_scores, 1)
        return gradient

    def complete(self, weights: Floats) -> Floats:
        """Give the information there would be if the classes were known."""
        index, predictors = self._index, self._loglik.predictors
        total = np.zeros((index.size, index.size))
        for part, places, chance in zip(self._parts, index.places, self._chance.T, strict=True):
            total[np.ix_(places, places)] += part.information(weights * chance)
        pulls = self._shares[:, 1:, None] * predictors[:, None, :]
        flat, logits = pulls.reshape(len(pulls), index.logits.size), index.logits.ravel()
        total[np.ix_(logits, logits)] = -flat.T @ (weights[:, None] * flat)
        for number, places in enumerate(index.logits):
            total[np.ix_(places, places)] += pulls[:, number].T @ (weights[:, None] * predictors)
        return total

    def information(self, weights: Floats) -> Floats:
        """Add up the negative Hessians under weights for subjects."""
        total = self.complete(weights)
        if not self._loglik.complete:
            for number, chance in enumerate(self._chance.T):
                slopes = self.posterior_slopes(number)
                total -= slopes.T @ ((weights * chance)[:, None] * slopes)
        return total

    def hessian_product(self, direction: Floats) -> Floats:
        """Multiply each subject's negative Hessian by a vector."""
        index, predictors, later = self._index, self._loglik.predictors, self._shares[:, 1:]
        product = np.zeros_like(self.scores)
        for number, chance in enumerate(self._chance.T):
            slopes = self.posterior_slopes(number)
            product -= (chance * (slopes @ direction))[:, None] * slopes
        for part, places, chance in zip(self._parts, index.places, self._chance.T, strict=True):
            product[:, places] += chance[:, None] * part.hessian_product(direction[places])
        moved = predictors @ direction[index.logits].T
        moved = later * (moved - np.sum(later * moved, axis=1, keepdims=True))
        product[:, index.logits] += moved[:, :, None] * predictors[:, None, :]
        return np.asarray(product)
