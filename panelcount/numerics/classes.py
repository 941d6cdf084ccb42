"""The likelihood of a mixture: each subject follows one of several kernels, and we do not see which."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from panelcount.numerics.arrays import Flags, Floats, Ints
from panelcount.numerics.kernel import Kernel, ScoreSums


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
        odds = np.column_stack([np.zeros(len(predictors)), predictors @ params[self.logits].T])
        return np.asarray(special.log_softmax(odds, axis=1))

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

    components: tuple[Kernel, ...]
    index: ClassIndex
    predictors: Floats
    labels: Floats | None = None
    complete: bool = False

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return len(self.predictors)

    def joint(self, params: Floats) -> Floats:
        """Give the log likelihood of each subject's data together with each class."""
        pairs = zip(self.components, self.index.places, strict=True)
        own = np.column_stack([kernel.values(params[places]) for kernel, places in pairs])
        return own + self.index.log_shares(params, self.predictors)

    def posterior(self, params: Floats) -> Floats:
        """Give each subject's chance of each class."""
        with np.errstate(divide="ignore"):
            return np.asarray(special.softmax(self.joint(params), axis=1))

    def values(self, params: Floats) -> Floats:
        """Give each subject's log likelihood."""
        if self.labels is None:
            return np.asarray(np.logaddexp.reduce(self.joint(params), axis=1))
        return np.sum(self.labels * self.joint(params), axis=1)

    def labelled(self, labels: Floats) -> "MixtureLikelihood":
        """Give the objective of an M-step."""
        return replace(self, labels=labels, complete=True)

    def evaluate(self, params: Floats) -> "MixtureEvaluation":
        """Give the derivatives."""
        return MixtureEvaluation(self, params)


class MixtureEvaluation(ScoreSums):
    """Louis's (1982) information: that of labelled data, less the variance of its scores."""

    def __init__(self, kernel: MixtureLikelihood, params: Floats) -> None:
        self._kernel, self._index = kernel, kernel.index
        self._chance = kernel.posterior(params) if kernel.labels is None else kernel.labels
        self._shares = np.exp(self._index.log_shares(params, kernel.predictors))
        pairs = zip(kernel.components, self._index.places, strict=True)
        self._parts = [component.evaluate(params[places]) for component, places in pairs]
        self._by_class = np.empty((self._index.k, kernel.n_subjects, self._index.size))
        for number, (part, places) in enumerate(zip(self._parts, self._index.places, strict=True)):
            self._by_class[number] = self._index.share_slopes(
                self._shares, kernel.predictors, number
            )
            self._by_class[number][:, places] = part.scores
        self.scores = np.einsum("ig,gip->ip", self._chance, self._by_class)
        self._by_class -= self.scores

    def complete(self, weights: Floats) -> Floats:
        """Give the information there would be if the classes were known."""
        index, predictors = self._index, self._kernel.predictors
        total = np.zeros((index.size, index.size))
        for part, places, chance in zip(self._parts, index.places, self._chance.T, strict=True):
            total[np.ix_(places, places)] += part.total(weights * chance)
        later = self._shares[:, 1:]
        spread = later[:, :, None] * (np.eye(index.k - 1) - later[:, None, :])
        block = np.einsum(
            "i,igh,ia,ib->gahb", weights, spread, predictors, predictors, optimize=True
        )
        logits = index.logits.ravel()
        total[np.ix_(logits, logits)] = block.reshape(len(logits), len(logits))
        return total

    def total(self, weights: Floats) -> Floats:
        """Add up the negative Hessians under weights for subjects."""
        total = self.complete(weights)
        for centred, chance in zip(self._by_class, self._chance.T, strict=True):
            if not self._kernel.complete:
                total -= centred.T @ ((weights * chance)[:, None] * centred)
        return total

    def times(self, direction: Floats) -> Floats:
        """Multiply each subject's negative Hessian by a vector."""
        index, predictors, later = self._index, self._kernel.predictors, self._shares[:, 1:]
        product = -np.einsum(
            "ig,gi,gip->ip", self._chance, self._by_class @ direction, self._by_class
        )
        for part, places, chance in zip(self._parts, index.places, self._chance.T, strict=True):
            product[:, places] += chance[:, None] * part.times(direction[places])
        moved = predictors @ direction[index.logits].T
        moved = later * (moved - np.sum(later * moved, axis=1, keepdims=True))
        product[:, index.logits] += moved[:, :, None] * predictors[:, None, :]
        return np.asarray(product)
