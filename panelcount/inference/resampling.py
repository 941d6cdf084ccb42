"""Jackknife and bootstrap replicates. A replicate that fails is a row of NaN."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from panelcount.inference import one_step
from panelcount.inference.parallel import run_tasks
from panelcount.inference.replication import Replication
from panelcount.inference.sandwich import sandwich
from panelcount.numerics.arrays import Floats
from panelcount.numerics.estimators.estimate import Estimate, Estimator
from panelcount.numerics.information import Linearization
from panelcount.numerics.solver import Control


@dataclass(frozen=True)
class Resampler:
    """Resamples of whole subjects around one estimate."""

    estimator: Estimator
    estimate: Estimate
    control: Control

    def equations(self) -> Linearization:
        """Give the estimating equations of the whole sample."""
        return self.estimator.linearize(self.estimate, np.ones(self.estimator.n_subjects))

    def jackknife(self, single_step: bool, how: Replication | None = None) -> Floats:
        """Give the parameters without each subject in turn; refits need to be told `how` to run."""
        if single_step or how is None:
            return self.estimate.params + one_step.leave_one_out(self.equations())
        count = self.estimator.n_subjects
        return np.array(run_tasks(self._without, count, "jackknife", how.n_jobs, how.progress))

    def bootstrap(self, single_step: bool, how: Replication) -> tuple[Floats, Floats]:
        """Give the parameters of each resample, and their sandwich standard errors."""
        equations = self.equations() if single_step else None
        draws = np.array(how.run(partial(self._draw, equations), "bootstrap"))
        return draws[:, 0], np.sqrt(draws[:, 1])

    @property
    def _failed(self) -> Floats:
        return np.full(len(self.estimate.params), np.nan)

    def _refit(self, weights: Floats) -> Estimate | None:
        """Refit, unless that fails to converge or leaves a covariate with no finite estimate."""
        try:
            refitted = self.estimator.refit(self.estimate, weights, self.control)
        except np.linalg.LinAlgError:
            return None
        return refitted if refitted.converged and not refitted.infinite.size else None

    def _without(self, subject: int) -> Floats:
        weights = np.ones(self.estimator.n_subjects)
        weights[subject] = 0
        refitted = self._refit(weights)
        return self._failed if refitted is None else refitted.params

    def _draw(
        self, equations: Linearization | None, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        size = self.estimator.n_subjects
        drawn = rng.integers(size, size=size)
        weights = np.bincount(drawn, minlength=size).astype(float)
        if equations is not None:
            change, variances = one_step.reweighted(equations, weights)
            return self.estimate.params + change, variances
        if (refitted := self._refit(weights)) is None:
            return self._failed, self._failed
        covariance = sandwich(self.estimator.linearize(refitted, weights), weights)
        return refitted.params, np.diag(covariance)
