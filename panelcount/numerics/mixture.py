"""The estimator of a mixture: starts, EM, Newton's method, and the order of the classes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize, special

from panelcount.numerics import smoothing
from panelcount.numerics.arrays import Flags, Floats, Ints
from panelcount.numerics.classes import ClassIndex, MixtureLikelihood
from panelcount.numerics.coordinates import Coordinates
from panelcount.numerics.estimate import Estimate
from panelcount.numerics.information import invert
from panelcount.numerics.kernel import Weighted
from panelcount.numerics.penalized import LikelihoodEstimator
from panelcount.numerics.solver import Control

_M_STEP, _EM = Control(6, 0.5), Control(8, 0.5)
_DOUBT = 0.02  # the weight of a start's labels that is spread over all classes


@dataclass(frozen=True)
class MixtureEstimator(LikelihoodEstimator):
    """Maximum likelihood for a mixture of copies of `component`, the estimator of one class."""

    kernel: MixtureLikelihood
    component: LikelihoodEstimator

    @classmethod
    def of(
        cls, component: LikelihoodEstimator, index: ClassIndex, predictors: Floats, basis: Floats
    ) -> "MixtureEstimator":
        """Lay out the classes; `predictors` are scaled, and `basis` undoes that for coefficients."""
        own, whole = component.coordinates, np.zeros((index.size, index.size))
        smooths = {}
        for places in index.places:
            whole[np.ix_(places, places)] = own.basis
            for smooth in component.smooths:
                smooths[places[smooth.columns[0]]] = replace(smooth, columns=places[smooth.columns])
        for places in index.logits:
            whole[np.ix_(places, places)] = basis
        space = Coordinates(
            whole,
            index.assemble(own.lower, -np.inf),
            index.assemble(own.upper, np.inf),
            index.assemble(own.essential, True).astype(bool),
        )
        kernel = MixtureLikelihood((component.kernel,) * index.k, index, predictors)
        parts = (space, tuple(smooths.values()), index.n_nuisance)
        return cls(kernel, *parts, component=component)

    def dispersion(self, params: Floats) -> float:
        """Give the classes' frailty variances, averaged by their shares."""
        index = self.kernel.index
        shares = np.exp(index.log_shares(params, self.kernel.predictors)).mean(axis=0)
        return float(
            shares @ [self.component.dispersion(params[places]) for places in index.places]
        )

    def canonical(self, params: Floats) -> Floats:
        """Write each class in its standard way."""
        params = params.copy()
        for places in self.kernel.index.places:
            params[places] = self.component.canonical(params[places])
        return params

    def idle(self, params: Floats) -> Flags:
        """Mark what is idle in any class."""
        index = self.kernel.index
        flags = np.array([self.component.idle(params[places]) for places in index.places])
        return index.assemble(flags, False).astype(bool)

    def unstuck(self, params: Floats) -> Floats:
        """Move each class off any point from which no search can start."""
        index = self.kernel.index
        return index.assemble(
            np.array([self.component.unstuck(params[p]) for p in index.places]),
            params[index.logits],
        )

    def outside_update(self, objective: Weighted, params: Floats, free: Flags) -> Floats | None:
        """Solve each class's own equation under its posterior weights (Nielsen's solution step)."""
        index, found = self.kernel.index, []
        penalty, chances = objective.penalty + np.zeros(len(params)), self.kernel.posterior(params)
        for places, chance in zip(index.places, chances.T, strict=True):
            part = Weighted(self.component.kernel, objective.weights * chance, penalty[places])
            if (own := self.component.outside_update(part, params[places], free[places])) is None:
                return None
            found.append(own)
        return np.concatenate(found)

    def frozen(self, params: Floats, weights: Floats) -> "MixtureEstimator | None":
        """Freeze each class's kernel at its own parameters, if the component has anything to freeze."""
        parts = [
            self.component.frozen(params[places], weights) for places in self.kernel.index.places
        ]
        kernels = tuple(part.kernel for part in parts if part is not None)
        return replace(self, kernel=replace(self.kernel, components=kernels)) if kernels else None

    def posterior(self, estimate: Estimate) -> Floats:
        """Give each subject's chance of each class."""
        return self.kernel.posterior(self.coordinates.working(estimate.params))

    def from_labels(self, labels: Floats, single: Floats, control: Control) -> Estimate:
        """Fit from a guess at the classes, with `single` the working parameters of one class for all.

        An M-step and a few of EM, which never go downhill far from an optimum, precede Newton's.
        """
        index, everyone = self.kernel.index, np.ones(self.n_subjects)
        labelled = self.kernel.labelled((1 - _DOUBT) * labels + _DOUBT / index.k)
        params, held = index.assemble(single), np.zeros(index.size, dtype=bool)
        objective = Weighted(labelled, everyone)
        penalty = smoothing.starting_penalty(self.smooths, objective.unpenalized(params)[1])
        steps = 0
        for kernel, limit in ((labelled, _M_STEP), (replace(self.kernel, complete=True), _EM)):
            objective = objective if kernel is labelled else Weighted(kernel, everyone)
            limit = replace(limit, maxiter=min(limit.maxiter, control.maxiter))
            solution = self.climb(objective, params, penalty, held, limit)
            params, steps = solution.params, steps + solution.iterations
        estimate = self.fit(params, control)
        return replace(estimate, iterations=estimate.iterations + steps)

    def reordered(
        self, estimate: Estimate, order: Ints, control: Control, weights: Floats | None = None
    ) -> Estimate:
        """Relabel the classes of a fit so that the old class ``order[g]`` becomes class g."""
        index = self.kernel.index
        if np.array_equal(order, np.arange(index.k)):
            return estimate
        params = index.reorder(self.coordinates.working(estimate.params), order)
        penalty = index.assemble(self.working_penalty(estimate)[index.places[order]])
        again = self.fit(params, control, weights, penalty)
        converged = again.converged and estimate.converged
        return replace(again, converged=converged, iterations=estimate.iterations)

    def refit(self, estimate: Estimate, weights: Floats, control: Control) -> Estimate:
        """Fit again under weights, and match the classes to the whole sample's by who is in them."""
        refitted = super().refit(estimate, weights, control)
        overlap = self.posterior(estimate).T @ (weights[:, None] * self.posterior(refitted))
        if not np.isfinite(overlap).all():
            return replace(refitted, converged=False)
        order = optimize.linear_sum_assignment(overlap, maximize=True)[1]
        return self.reordered(refitted, order, control, weights)

    def information_ratio(self, estimate: Estimate) -> float:
        """Give the least share of information that survives not knowing the classes.

        It is one minus the rate at which EM converges (Windham and Cutler, 1992), and zero where the
        mixture is not locally identifiable.
        """
        equations = self.linearize(estimate, everyone := np.ones(self.n_subjects))
        at, free = self.kernel.evaluate(self.coordinates.working(estimate.params)), equations.free
        complete = at.complete(everyone)[np.ix_(free, free)] + np.diag(equations.roughness)
        try:
            ratios = linalg.eigvalsh(
                at.total(everyone)[np.ix_(free, free)] + np.diag(equations.roughness), complete
            )
        except (np.linalg.LinAlgError, ValueError):
            return 0.0
        return float(np.clip(ratios[0], 0, 1))


def entropy(posterior: Floats) -> float:
    """Give the entropy of the classification: zero if every subject's class is certain."""
    return float(special.entr(posterior).sum())


def describe_subjects(component: LikelihoodEstimator, single: Estimate, own: Flags) -> Floats:
    """Place subjects in a space where those of one class should lie close together.

    Their scores under the fit of one class say which way each would pull the coefficients `own`.
    """
    equations = component.linearize(single, everyone := np.ones(component.n_subjects))
    columns = own & ~component.nuisance
    total = equations.information.total(everyone)[np.ix_(columns, columns)]
    # A little of every direction's own information is added, so that noise is not blown up.
    inverse, _ = invert(total + 0.01 * np.trace(total) / len(total) * np.eye(len(total)))
    values, vectors = np.linalg.eigh(inverse)
    pulls = equations.all_scores[:, columns] @ (vectors * np.sqrt(np.maximum(values, 0)))
    sizes = np.linalg.norm(pulls, axis=1, keepdims=True)
    return np.asarray(pulls / np.sqrt(sizes + np.median(sizes) + 1e-300))


def start_makers(
    features: Floats, level: Floats, previous: Floats
) -> list[Callable[[np.random.Generator], Floats]]:
    """Give ways to guess at the labels of one class more than the `previous` posterior has.

    First come bands of subjects' `level`, and each previous class split in two. The last two ways,
    k-means and a random partition, are for repeated use.
    """
    count, k = previous.shape[0], previous.shape[1] + 1

    def bands(_: np.random.Generator) -> Floats:
        return np.eye(k)[np.argsort(np.argsort(level, kind="stable")) * k // count]

    def splitter(number: int) -> Callable[[np.random.Generator], Floats]:
        def split(_: np.random.Generator) -> Floats:
            weights = previous[:, number]
            centred = features - weights @ features / weights.sum()
            side = centred @ np.linalg.eigh(centred.T @ (weights[:, None] * centred))[1][:, -1] > 0
            labels = np.column_stack([previous, weights * side])
            labels[:, number] *= ~side
            return labels

        return split

    def k_means(rng: np.random.Generator) -> Floats:
        centres = features[rng.choice(count, k, replace=False)]
        for _ in range(5):
            distance = np.sum(centres**2, axis=1) - 2 * features @ centres.T
            labels = np.eye(k)[distance.argmin(axis=1)]
            centres = (labels.T @ features + centres) / (labels.sum(axis=0)[:, None] + 1)
        return labels

    def at_random(rng: np.random.Generator) -> Floats:
        return np.eye(k)[rng.permutation(count) % k]

    return [bands, *map(splitter, np.argsort(-previous.sum(axis=0))), k_means, at_random]
