"""How subjects with the same covariates differ, and what their own events say of each.

A subject is in one of k classes, and its rate is that class's curve times a random multiplier. A
frailty is the case of one class. Forecasts, residuals and simulation are written once, for any k.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from panelcount.formula.design import Rows
from panelcount.frame.model_data import ModelData
from panelcount.models.curve import Curve, expected_counts
from panelcount.numerics.arrays import Flags, Floats, Ints
from panelcount.numerics.frailty import Conditional, FrailtyDistribution
from panelcount.numerics.influence import Gradients


@dataclass(frozen=True)
class Posterior:
    """What is known of n subjects, given their events.

    `chances` of the classes, and the `mean` and `variance` of the multiplier in each, are (n, k).
    `relative_rate` (n,) is the posterior expected total over the prior one. ``slopes(counts, scales)``
    is the gradient (n, p) of ``sum(chances * mean * counts, axis=1)`` at fixed `counts`, where
    `scales` (p,) are the parameters' standard errors.
    """

    chances: Floats
    mean: Floats
    variance: Floats
    relative_rate: Floats
    slopes: Callable[[Floats, Floats], Gradients]


@dataclass(frozen=True)
class Future:
    """By subject: a future count's mean and its gradients, and its variance beyond Poisson's."""

    mean: Floats
    gradients: Gradients
    excess: Floats
    frailty: Floats


@dataclass(frozen=True)
class Component:
    """Some `subjects`, whose rate is the curve at `params` times each fitted interval's `multiplier`.

    With `keeps_totals`, they keep their observed numbers of events unless history alters the rate.
    """

    subjects: Flags
    params: Floats
    multiplier: Floats
    keeps_totals: bool = False


@dataclass(frozen=True)
class Heterogeneity(ABC):
    """Class g has the mean `curve` at ``params[places[g]]``, before any multiplier."""

    curve: Curve
    params: Floats

    @property
    def places(self) -> Ints:
        """Each class's parameters in the whole vector, (k, m)."""
        return np.arange(len(self.params))[None]

    @abstractmethod
    def posterior(self, data: ModelData) -> Posterior:
        """Give what some subjects' events say of them."""

    @abstractmethod
    def relative_variances(self, data: ModelData) -> Floats | float:
        """Give the variance of each table row's mean between like subjects, over its square."""

    @abstractmethod
    def draw(self, data: ModelData, rng: np.random.Generator) -> list[Component]:
        """Draw every subject's class and multiplier afresh."""

    def future(
        self, data: ModelData, rows: Rows, start: Floats, stop: Floats, scales: Floats
    ) -> Future:
        """Give the moments of each subject's count in ``(start, stop]``, given its events so far.

        With chances w, multipliers of mean z and variance v, and the classes' counts m, the mean is
        ``sum(w z m)`` and the excess variance ``sum(w (v m**2 + (z m - mean)**2))``.
        """
        known = self.posterior(data)
        by_class = [self.curve.count(self.params[own], rows, start, stop) for own in self.places]
        counts, weights = np.column_stack([m for m, _ in by_class]), known.chances * known.mean
        mean, gradients = np.sum(weights * counts, axis=1), known.slopes(counts, scales)
        for own, weight, (_, slopes) in zip(self.places, weights.T, by_class, strict=True):
            if isinstance(slopes, np.ndarray):
                gradients[:, own[: slopes.shape[1]]] += weight[:, None] * slopes
            else:  # Sparse gradients span all the parameters already.
                gradients = gradients + weight[:, None] * slopes
        spread = known.variance * counts**2 + (known.mean * counts - mean[:, None]) ** 2
        return Future(mean, gradients, np.sum(known.chances * spread, axis=1), known.relative_rate)


@dataclass(frozen=True)
class SubjectFrailty(Heterogeneity):
    """One class, whose multiplier has a `distribution` with mean 1."""

    distribution: FrailtyDistribution

    def posterior(self, data: ModelData) -> Posterior:
        """Give each subject's frailty, given its observed and expected totals."""
        total = data.intervals.subjects.sum
        expected, by_params = map(total, expected_counts(self.curve, self.params, data))
        if isinstance(by_params, np.ndarray):
            by_params = np.pad(by_params, ((0, 0), (0, len(self.params) - by_params.shape[1])))
        moments = self.distribution.posterior(total(data.counts), expected)
        mean, variance = np.array(moments)[..., None]

        def slopes(counts: Floats, scales: Floats) -> Gradients:
            # The posterior mean falls with the expected total at the rate of the posterior variance.
            return -counts * variance * by_params

        return Posterior(np.ones_like(mean), mean, variance, mean[:, 0], slopes)

    def relative_variances(self, data: ModelData) -> float:
        """Give the frailty variance; none if the frailties are fixed."""
        return float(np.nan_to_num(self.distribution.variance))

    def draw(self, data: ModelData, rng: np.random.Generator) -> list[Component]:
        """Draw the frailties; fixed ones stay as they were estimated."""
        everyone = np.ones(len(data.intervals.ids), dtype=bool)
        if fixed := isinstance(self.distribution, Conditional):
            frailties = self.posterior(data).relative_rate
        else:
            frailties = draw_frailties(self.distribution, len(everyone), rng)
        return [Component(everyone, self.params, frailties[data.intervals.subject], fixed)]


def draw_frailties(frailty: FrailtyDistribution, size: int, rng: np.random.Generator) -> Floats:
    """Draw from a frailty distribution."""
    if frailty.variance == 0:
        return np.ones(size)
    return np.asarray(frailty.frozen().rvs(size=size, random_state=rng), dtype=float)
