"""The estimator of Hua and Zhang (2012), with the dispersion estimators of Nielsen (2007).

Each working covariance gives the score of a likelihood, so each is solved as a maximisation:
independence is a Poisson likelihood of running totals, and the other two are those of a Poisson
process without and with a gamma frailty.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

import numpy as np

from panelcount.numerics.arrays import Floats
from panelcount.numerics.coordinates import Coordinates
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.estimators.poisson_process import ProcessEstimator
from panelcount.numerics.frailty import dispersion
from panelcount.numerics.frailty.distributions import Gamma
from panelcount.numerics.frailty.families import Family, Known
from panelcount.numerics.information import Linearization
from panelcount.numerics.likelihoods.poisson_process import CountLikelihood
from panelcount.numerics.likelihoods.subject import Weighted
from panelcount.numerics.means import Mean
from panelcount.numerics.segments import Segments
from panelcount.numerics.shards import PooledLikelihood, Shards
from panelcount.numerics.solver import Control, Solution, maximize


@dataclass(frozen=True)
class Search:
    """The bounds, stopping rule and solver that all stages of one fit share."""

    lower: Floats
    upper: Floats
    control: Control
    solver: Callable[[Weighted, Floats, Floats, Floats, Control], Solution] = maximize

    def run(self, likelihood: Weighted, *starts: Floats) -> Solution:
        """Maximise from the best of the starts."""
        start = max(starts, key=likelihood.value) if len(starts) > 1 else starts[0]
        return self.solver(likelihood, start, self.lower, self.upper, self.control)


class TwoStageEstimator:
    """Estimating equations for panel counts; `rule` names a dispersion estimator or fixes it."""

    coordinates: Coordinates
    cov: str
    rule: str | float

    def _loglik(self, running_totals: bool, family: Family) -> CountLikelihood:
        """Give the likelihood of the increments, or of the running totals."""
        raise NotImplementedError

    @cached_property
    def _independent(self) -> CountLikelihood:
        return self._loglik(True, Known(Gamma()))

    @cached_property
    def _poisson(self) -> CountLikelihood:
        return self._loglik(False, Known(Gamma()))

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return self._poisson.n_subjects

    def loglik(self, cov: str, variance: float = 0.0) -> CountLikelihood:
        """Give the likelihood whose score is the estimating equation for a working covariance."""
        return (
            self._independent
            if cov == "independence"
            else self._loglik(False, Known(Gamma(variance)))
        )

    def likelihood(self, cov: str, weights: Floats, variance: float = 0.0) -> Weighted:
        """Give that likelihood under weights for subjects."""
        return Weighted(self.loglik(cov, variance), weights)

    def fit(self, start: Floats, control: Control) -> Estimate:
        """Fit the whole sample from a start in working coordinates."""
        return self._solve(np.ones(self.n_subjects), self._search(control), start, start, 0.0)

    def refit(self, estimate: Estimate, weights: Floats, control: Control) -> Estimate:
        """Fit again under weights, dispersion included, starting from the whole sample's fit."""
        assert estimate.first_stage is not None
        space, held = self.coordinates, self.coordinates.held(estimate.held)
        start = space.working(estimate.params)
        lower, upper = np.where(held, start, [space.lower, space.upper])
        search = Search(lower, upper, control)
        refitted = self._solve(
            weights, search, start, space.working(estimate.first_stage), estimate.dispersion
        )
        return replace(refitted, held=np.hstack([estimate.held, refitted.held]))

    def linearize(self, estimate: Estimate, weights: Floats) -> Linearization:
        """Give the estimating equations around an estimate, with the dispersion fixed."""
        space = self.coordinates
        at = self.loglik(self.cov, estimate.dispersion).evaluate(space.working(estimate.params))
        free = ~space.held(estimate.held)
        return Linearization(
            at.scores, at.expected_information(), free, space.basis, space.essential, expected=True
        )

    def under(self, family: Family) -> ProcessEstimator:
        """Give the maximum likelihood estimator of the same mean under a family of frailties."""
        loglik = self._loglik(False, family)
        space = self.coordinates.extended(family.bounds)
        return ProcessEstimator(loglik, space, (), family.bounds.shape[1])

    def _search(self, control: Control) -> Search:
        return Search(self.coordinates.lower, self.coordinates.upper, control)

    def _size(self, params: Floats) -> int:
        """Count the parameters of the mean."""
        return len(params)

    def _total_slopes(self, params: Floats) -> Floats:
        """Give the gradients of subjects' expected totals, for their leverages."""
        return self._poisson.evaluate(params).total_slopes

    def _solve(
        self, weights: Floats, search: Search, start: Floats, first_stage: Floats, variance: float
    ) -> Estimate:
        stages: list[Solution] = []
        starts = [start]
        if self.cov != "frailty":
            variance = 0.0
        elif not isinstance(self.rule, str):
            variance = self.rule
        elif self.rule in ("zeger", "breslow"):
            first, variance = self._first_stage(weights, search.control, first_stage)
            stages.append(first)
            first_stage = first.params
            # The first stage may be flat where there are events, so a blend is offered too.
            starts += [
                np.clip(s, search.lower, search.upper)
                for s in (first_stage, 0.9 * first_stage + 0.1 * start)
            ]
        stages.append(search.run(self.likelihood(self.cov, weights, variance), *starts))
        if self.cov == "frailty" and self.rule in ("ml", "pseudo"):
            stages[-1], variance = self._alternate(weights, search, stages[-1], variance)
        return self._estimate(stages, weights, variance, first_stage)

    def _first_stage(
        self, weights: Floats, control: Control, start: Floats
    ) -> tuple[Solution, float]:
        """Estimate the variance by moments, from a fit under independence."""
        solution = self._search(control).run(self.likelihood("independence", weights), start)
        row_sums = partial(self._independent.row_sums, params=solution.params, weights=weights)
        if self.rule == "zeger":
            return solution, dispersion.zeger(row_sums)
        variance = dispersion.breslow(row_sums, self._size(solution.params))
        if np.isinf(variance):
            return replace(solution, converged=False), 0.0
        return solution, variance

    def _alternate(
        self, weights: Floats, search: Search, solution: Solution, variance: float
    ) -> tuple[Solution, float]:
        """Solve for the variance and the coefficients in turn until neither moves."""
        observed = self._poisson.totals
        iterations, settled = solution.iterations, False
        for _ in range(search.control.maxiter):
            expected = self._poisson.expected_totals(solution.params)
            if self.rule == "ml":
                update = dispersion.maximum_likelihood(observed, expected, weights)
            else:
                slopes = self._total_slopes(solution.params)
                leverage = dispersion.leverages(expected, slopes, weights, variance)
                update = dispersion.pseudo_likelihood(observed, expected, weights, leverage)
            settled = abs(update - variance) <= 100 * search.control.tol * (1e-3 + variance)
            if settled or np.isinf(update):
                break
            variance = update
            solution = search.run(self.likelihood(self.cov, weights, variance), solution.params)
            iterations += solution.iterations
        converged = settled and solution.converged
        return replace(solution, converged=converged, iterations=iterations), variance

    def _located(self, final: Solution) -> tuple[Floats, Floats, Floats]:
        """Give the `params`, `held` and `infinite` of an estimate."""
        space = self.coordinates
        # Zero is the monotone constraint; any other bound stands in for infinity.
        capped = (final.params != 0) & (
            (final.params == space.lower) | (final.params == space.upper)
        )
        flat = np.hstack([final.flat, np.eye(len(capped))[:, capped]])
        params, held = space.basis @ final.params, space.basis @ flat
        return params, held, space.infinite(flat)

    def _restart(self, final: Solution, first_stage: Floats) -> tuple[Floats | None, Floats | None]:
        """Give what a refit starts from: an estimate's `first_stage` and `working`."""
        return self.coordinates.basis @ first_stage, None

    def _estimate(
        self, stages: Sequence[Solution], weights: Floats, variance: float, first_stage: Floats
    ) -> Estimate:
        final, llf = stages[-1], np.nan
        params, held, infinite = self._located(final)
        first, working = self._restart(final, first_stage)
        estimated = self.cov == "frailty" and isinstance(self.rule, str)
        if self.cov != "independence":
            llf = self.likelihood(self.cov, weights, variance).loglike(final.params)
        return Estimate(
            params=params,
            dispersion=variance,
            llf=llf,
            n_params=self._size(final.params) + estimated,
            converged=all(stage.converged for stage in stages),
            iterations=sum(stage.iterations for stage in stages),
            held=held,
            infinite=infinite,
            first_stage=first,
            working=working,
        )


@dataclass(frozen=True)
class GEEEstimator(TwoStageEstimator):
    """The estimator for means of increments and of running totals that are at hand."""

    increments: Mean
    running_totals: Mean
    counts: Floats
    totals: Floats
    subjects: Segments
    coordinates: Coordinates
    cov: str
    rule: str | float

    def _loglik(self, running_totals: bool, family: Family) -> CountLikelihood:
        if running_totals:
            return CountLikelihood(self.running_totals, self.totals, self.subjects, family)
        return CountLikelihood(self.increments, self.counts, self.subjects, family)


@dataclass(frozen=True)
class ShardedGEEEstimator(TwoStageEstimator):
    """The estimator for shards that each have the likelihoods ``increments`` and ``running_totals``."""

    parts: Shards[Any]
    coordinates: Coordinates
    cov: str
    rule: str | float

    def _loglik(self, running_totals: bool, family: Family) -> Any:
        return PooledLikelihood.of(
            self.parts, attrgetter("running_totals" if running_totals else "increments"), family
        )
