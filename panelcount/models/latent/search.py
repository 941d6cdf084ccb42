"""Adding classes one at a time, from several starts, and choosing how many to keep."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from panelcount.inference.parallel import Streams, run_tasks
from panelcount.inference.replication import Replication
from panelcount.numerics.arrays import Floats, Ints
from panelcount.numerics.estimators import em as mixture
from panelcount.numerics.estimators.class_starts import guess_labels
from panelcount.numerics.estimators.em import LocalMaximum, MixtureEstimator
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.solver import Control

MOST_CLASSES = 20
_SAME = 0.01  # log likelihoods this close count as the same optimum
_FEWEST_MEMBERS = 0.5
_IDENTIFIED = 1e-5
_FINALISTS, _HOPELESS = 3, 5.0  # how many optima are pursued, and how far behind the best at most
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
        deviance, df = -2 * self.estimate.llf, self.estimate.n_params
        bic, entropy = deviance + df * np.log(size), mixture.entropy(self.posterior)
        return {
            "llf": self.estimate.llf,
            "n_params": df,
            "aic": deviance + 2 * df,
            "bic": float(bic),
            "awe": float(deviance + 2 * df * (np.log(size) + 1.5)),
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
        starts = run_tasks(task, n_starts, label, self.how.n_jobs, self.how.progress)
        ranked = sorted(filter(None, starts), key=lambda start: -start.value)
        if not ranked:
            raise RuntimeError("No start reached a finite likelihood. Try fewer classes or terms.")
        optima = [[ranked[0]]]
        for start in ranked[1:]:
            if start.value > optima[-1][0].value - _SAME:
                optima[-1].append(start)
            elif len(optima) < _FINALISTS and start.value > ranked[0].value - _HOPELESS:
                optima.append([start])
        fits = [
            estimator.fit(estimator.valid_start(same[0].params), self._rough) for same in optima
        ]
        # Smooths differ in their degrees of freedom from fit to fit, so those are paid for; and a
        # fit that has not settled must be clearly better than one that has.
        merit = np.nan_to_num([fit.llf - fit.n_params + fit.converged for fit in fits], nan=-np.inf)
        best = int(np.argmax(merit))
        n_best = sum(len(optima[i]) for i in np.flatnonzero(merit > merit[best] - _SAME))
        steps = fits[best].iterations + optima[best][0].steps
        return self.finish(estimator, replace(fits[best], iterations=steps), n_starts, n_best)

    @property
    def _rough(self) -> Control:
        return Control(min(self.control.maxiter, _ROUGH.maxiter), max(self.control.tol, _ROUGH.tol))

    def _run_start(
        self, estimator: MixtureEstimator, previous: Floats, streams: Streams, number: int
    ) -> LocalMaximum | None:
        rng = streams.generator(MOST_CLASSES * number + previous.shape[1])
        labels = guess_labels(number, self.features, self.level, previous, rng)
        try:
            start = estimator.from_labels(labels, self.single, self._rough)
        except np.linalg.LinAlgError:
            return None
        return start if np.isfinite(start.value) else None

    def finish(
        self, estimator: MixtureEstimator, best: Estimate, n_starts: int = 1, n_best: int = 1
    ) -> Candidate:
        """Take a fit to its end, with its classes in order of rising expected count."""
        best = estimator.reordered(best, self._order(estimator, best), self.control)
        if (np.diff(order := self._order(estimator, best)) < 0).any():
            best = estimator.reordered(best, order, self.control)
        found = estimator.posterior(best), estimator.information_ratio(best)
        return Candidate(len(order), best, *found, n_starts, n_best)

    def _order(self, estimator: MixtureEstimator, estimate: Estimate) -> Ints:
        params = estimator.coordinates.working(estimate.params)
        with np.errstate(all="ignore"):
            sizes = [self.size(params[places]) for places in estimator.loglik.index.places]
        return np.argsort(sizes, kind="stable")
