"""How subjects differ when they have hidden classes or random effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from panelcount.frame.model_data import ModelData
from panelcount.models.curve import expected_counts, fitted_values
from panelcount.models.heterogeneity import Component, Heterogeneity, Posterior, draw_frailties
from panelcount.models.latent.curve import ClassCurve
from panelcount.models.rate.process import Process
from panelcount.numerics.arrays import Floats, Ints
from panelcount.numerics.frailty import Gamma
from panelcount.numerics.likelihoods.mixture import MixtureLikelihood
from panelcount.numerics.likelihoods.subject import SubjectLikelihood


@dataclass(frozen=True)
class LatentClasses(Heterogeneity):
    """Classes with gamma frailties of some `variances`, or with the random effects of `overall`.

    `likelihood_of` gives any subjects' process and likelihood in the reported parameters. `in_class`
    gives the posterior mean and variance of each row's multiplier within one class.
    """

    overall: ClassCurve
    variances: Floats
    likelihood_of: Callable[[ModelData], tuple[Process, MixtureLikelihood]]
    in_class: Callable[[SubjectLikelihood, Process, Floats], tuple[Floats, Floats]]

    @property
    def places(self) -> Ints:
        """Each class's parameters in the whole vector, (k, m)."""
        return self.overall.index.places

    def posterior(self, data: ModelData) -> Posterior:
        """Give each subject's classes, and what multiplies the rate of its last row in each."""
        (process, loglik), subjects = self.likelihood_of(data), data.intervals.subjects

        def by_row(params: Floats) -> Floats:
            pairs = zip(loglik.components, self.places, strict=True)
            return np.stack([self.in_class(part, process, params[p]) for part, p in pairs], axis=2)

        chances, multipliers = loglik.posterior(self.params), by_row(self.params)
        mean, variance = multipliers[:, subjects.last]

        def slopes(counts: Floats, scales: Floats) -> Floats:
            gradients = np.zeros((len(mean), len(scales)))
            for column in np.flatnonzero(scales > 0):
                step = 1e-5 * scales[column]
                moved = self.params + step * np.eye(len(scales))[column]
                change = loglik.posterior(moved) * by_row(moved)[0, subjects.last] - chances * mean
                gradients[:, column] = np.sum(change * counts, axis=1) / step
            return gradients

        own = self.params[self.places[:, : loglik.index.n_coefficients]]
        totals = subjects.sum(np.column_stack([*map(process.mean.values, own)]) * multipliers[0])
        prior = subjects.sum(expected_counts(self.overall, self.params, data)[0])
        after = np.sum(chances * totals, axis=1)
        relative = np.divide(after, prior, out=np.ones(len(prior)), where=prior > 0)
        return Posterior(chances, mean, variance, relative, slopes)

    def relative_variances(self, data: ModelData) -> Floats:
        """Give the variance of each row's mean over classes and multipliers, over its square."""
        curve, params = self.overall, self.params
        rows = data.rows.take(data.intervals.table_rows.last)
        curves = (replace(curve, only=number) for number in range(curve.index.k))
        means = np.column_stack([fitted_values(own, params, data) for own in curves])
        shares = curve.shares(params, rows)[0]
        square = np.sum(shares * means**2 * (1 + self.variances), axis=1)
        square, mean = square * np.exp(curve.spread(params, rows)[0]), (shares * means).sum(axis=1)
        return np.divide(square, mean**2, out=np.ones(len(mean)), where=mean > 0) - 1

    def draw(self, data: ModelData, rng: np.random.Generator) -> list[Component]:
        """Draw each subject's class from its prior shares, and its frailty or random effects."""
        curve, subjects, design = self.overall, data.intervals.subjects, self.overall.base.design
        shares = curve.shares(self.params, data.rows.take(subjects.first))[0]
        chosen = rng.multinomial(1, shares / shares.sum(axis=1, keepdims=True)) > 0
        multiplier: Floats = np.ones(data.rows.size)
        if curve.scaling is not None:
            terms = design.auxiliaries["random"].terms
            if any(design.factors[name].expression.history for t in terms for name in t.factors):
                raise ValueError(
                    "A random effect of carryover() or n_previous() cannot be simulated."
                )
            loadings = curve.loadings(self.params, data.rows)[1]
            effects = rng.standard_normal((len(subjects), loadings.shape[1]))[subjects.owner]
            multiplier = np.exp(np.sum(loadings * effects, axis=1))
        frailties = (draw_frailties(Gamma(v), len(subjects), rng) for v in self.variances)
        return [
            Component(members, self.params[own], multiplier * frailty[subjects.owner])
            for members, own, frailty in zip(chosen.T, self.places, frailties, strict=True)
        ]
