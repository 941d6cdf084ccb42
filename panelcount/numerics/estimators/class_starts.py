"""First guesses at which subjects belong to the same class."""

import numpy as np

from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.estimators.penalized_likelihood import LikelihoodEstimator
from panelcount.numerics.information import invert


def describe_subjects(component: LikelihoodEstimator, single: Estimate, own: Flags) -> Floats:
    """Place subjects in a space where those of one class should lie close together.

    Their scores under the fit of one class say which way each would pull the coefficients `own`.
    """
    equations = component.linearize(single, everyone := np.ones(component.n_subjects))
    columns = own & ~component.nuisance
    total = equations.by_subjects.information(everyone)[np.ix_(columns, columns)]
    # A little of every direction's own information is added, so that noise is not blown up.
    inverse, _ = invert(total + 0.01 * np.trace(total) / len(total) * np.eye(len(total)))
    values, vectors = np.linalg.eigh(inverse)
    pulls = np.asarray(equations.all_scores)[:, columns] @ (
        vectors * np.sqrt(np.maximum(values, 0))
    )
    sizes = np.linalg.norm(pulls, axis=1, keepdims=True)
    return np.asarray(pulls / np.sqrt(sizes + np.median(sizes) + 1e-300))


def guess_labels(
    number: int, features: Floats, level: Floats, previous: Floats, rng: np.random.Generator
) -> Floats:
    """Give one start's labels, (n, k), for a class more than the `previous` posterior has.

    Start 0 cuts subjects' `level`, (n,), into bands. Start 1 is k-means on their `features`, (n, d),
    so that even a few starts differ in kind. Then each previous class is split along its first
    principal component, the largest first. The rest are random partitions and k-means by turns.
    """
    count, k = previous.shape[0], previous.shape[1] + 1
    if number == 0:
        return np.eye(k)[np.argsort(np.argsort(level, kind="stable")) * k // count]
    if 2 <= number <= k:
        weights = previous[:, split := np.argsort(-previous.sum(axis=0))[number - 2]]
        centred = features - weights @ features / weights.sum()
        side = centred @ np.linalg.eigh(centred.T @ (weights[:, None] * centred))[1][:, -1] > 0
        labels = np.column_stack([previous, weights * side])
        labels[:, split] *= ~side
        return labels
    if number % 2 == 0:
        return np.eye(k)[rng.permutation(count) % k]
    centres = features[rng.choice(count, k, replace=False)]
    for _ in range(5):
        distance = np.sum(centres**2, axis=1) - 2 * features @ centres.T
        labels = np.eye(k)[distance.argmin(axis=1)]
        centres = (labels.T @ features + centres) / (labels.sum(axis=0)[:, None] + 1)
    return labels
