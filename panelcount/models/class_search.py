"""Adding classes one at a time, from several starts, and choosing how many to keep."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from panelcount.inference.parallel import Streams, run_tasks
from panelcount.inference.replication import Replication
from panelcount.numerics import mixture
from panelcount.numerics.arrays import Floats, Ints
from panelcount.numerics.class_starts import start_makers
from panelcount.numerics.estimate import Estimate
from panelcount.numerics.mixture import MixtureEstimator
from panelcount.numerics.solver import Control

MOST_CLASSES = 20
_SAME = 0.01  # log likelihoods this close count as the same optimum
_FEWEST_MEMBERS = 0.5
_IDENTIFIED = 1e-5
_ROUGH = Control(40, 1e-3)  # enough to rank the starts; only the best goes on to the end


@dataclass(frozen=True)
class Candidate:
    """The best fit with `k` classes, and how the search for it went."""

    k: int
    estimate: Estimate
    posterior: Floats
    ratio: float = 1.0
    n_starts: int = 1
    n_best: int = 1

    @property
    def identified(self) -> bool:
        """Whether the information is non-singular, as local identifiability needs."""
        return self.ratio > _IDENTIFIED

    def adds_to(self, fewer: "Candidate") -> bool:
        """Tell whether no class is empty, and the last one fits anything that the others did not."""
        occupied = self.posterior.sum(axis=0).min() >= _FEWEST_MEMBERS
        return bool(occupied and self.estimate.llf > fewer.estimate.llf + _SAME)

    def criteria(self, size: int) -> dict[str, float]:
        """Give the row of the selection table; smaller criteria are better, as is a larger ratio."""
        deviance, freedom = -2 * self.estimate.llf, self.estimate.n_params
        bic, entropy = deviance + freedom * np.log(size), mixture.entropy(self.posterior)
        return {
            "llf": self.estimate.llf,
            "n_params": freedom,
            "aic": deviance + 2 * freedom,
            "bic": float(bic),
            "awe": float(deviance + 2 * freedom * (np.log(size) + 1.5)),
            "icl": float(bic + 2 * entropy),
            "entropy": entropy,
            "mir": self.ratio,
            "n_starts": self.n_starts,
            "n_best": self.n_best,
        }


@dataclass(frozen=True)
class ClassSearch:
    """A search that starts from `single`, the working parameters of the fit with one class.

    `level` is each subject's observed over expected total under that fit. `size` gives a class's
    expected count from its working parameters.
    """

    estimator_for: Callable[[int], MixtureEstimator]
    size: Callable[[Floats], float]
    single: Floats
    features: Floats
    level: Floats
    control: Control
    how: Replication

    def one_more(self, fewer: Candidate, n_starts: int, streams: Streams) -> Candidate:
        """Fit one class more than an earlier candidate has."""
        estimator = self.estimator_for(fewer.k + 1)
        task = partial(self._run_start, estimator, fewer.posterior, streams)
        label = f"starts for {fewer.k + 1} classes"
        fits = run_tasks(task, n_starts, label, self.how.n_jobs, self.how.progress)
        return self.best_of(estimator, [fit for fit in fits if fit is not None], n_starts)

    def _run_start(
        self, estimator: MixtureEstimator, previous: Floats, streams: Streams, number: int
    ) -> Estimate | None:
        *once, k_means, at_random = start_makers(self.features, self.level, previous)
        # k-means comes second, so that even a few starts differ in kind.
        makers = [once[0], k_means, *once[1:]]
        maker = makers[number] if number < len(makers) else (at_random, k_means)[number % 2]
        labels = maker(streams.generator(MOST_CLASSES * number + previous.shape[1]))
        rough = Control(
            min(self.control.maxiter, _ROUGH.maxiter), max(self.control.tol, _ROUGH.tol)
        )
        try:
            estimate = estimator.from_labels(labels, self.single, rough)
        except np.linalg.LinAlgError:
            return None
        return estimate if np.isfinite(estimate.llf) else None

    def best_of(
        self, estimator: MixtureEstimator, fits: list[Estimate], n_starts: int
    ) -> Candidate:
        """Finish the best of some fits, with its classes in order of rising expected count."""
        if not fits:
            raise RuntimeError("No start reached a finite likelihood. Try fewer classes or terms.")
        # Smooths differ in their degrees of freedom from start to start, so those are paid for.
        merit = np.array([fit.llf - fit.n_params for fit in fits])
        settled = np.array([fit.converged for fit in fits])
        top = (
            merit[settled].max()
            if settled.any() and merit[settled].max() > merit.max() - 1
            else merit.max()
        )
        reached = np.abs(merit - top) < _SAME
        best = fits[int(np.argmax(np.where(reached, merit + settled, -np.inf)))]
        best = estimator.reordered(best, self._order(estimator, best), self.control)
        if (np.diff(order := self._order(estimator, best)) < 0).any():
            best = estimator.reordered(best, order, self.control)
        found = estimator.posterior(best), estimator.information_ratio(best)
        return Candidate(len(order), best, *found, n_starts, int(reached.sum()))

    def _order(self, estimator: MixtureEstimator, estimate: Estimate) -> Ints:
        params = estimator.coordinates.working(estimate.params)
        with np.errstate(all="ignore"):
            sizes = [self.size(params[places]) for places in estimator.kernel.index.places]
        return np.argsort(sizes, kind="stable")
