"""What subjects' events say of their classes, and of their rates within a class."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from panelcount.models.rate.process import Process
from panelcount.numerics.arrays import Floats
from panelcount.numerics.likelihoods.mixture import MixtureLikelihood


@dataclass(frozen=True)
class SubjectPosterior:
    """Some subjects' posterior classes and multipliers, for reported parameters.

    `in_class` gives the posterior mean and variance of each row's multiplier within one class.
    """

    process: Process
    loglik: MixtureLikelihood
    in_class: Callable[[Any, Process, Floats], tuple[Floats, Floats]]

    def classes(self, params: Floats) -> Floats:
        """Give each subject's chance of each class."""
        return self.loglik.posterior(params)

    def _by_row(self, params: Floats) -> Floats:
        pairs = zip(self.loglik.components, self.loglik.index.places, strict=True)
        return np.stack([self.in_class(part, self.process, params[p]) for part, p in pairs], axis=2)

    def multipliers(self, params: Floats) -> Floats:
        """Give the mean and variance, by subject and class, of what multiplies the last row's rate."""
        return self._by_row(params)[:, self.process.frame.data.intervals.subjects.last]

    def totals(self, params: Floats) -> Floats:
        """Give each subject's posterior expected total in each class."""
        index = self.loglik.index
        means = [self.process.mean.values(params[p[: index.n_coefficients]]) for p in index.places]
        return self.process.frame.data.intervals.subjects.sum(
            np.column_stack(means) * self._by_row(params)[0]
        )
