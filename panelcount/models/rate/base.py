"""What the models whose formula is a log rate share: accurate quadrature, and notes on the rate."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from panelcount.api.base import BaseModel
from panelcount.errors import warn
from panelcount.frame.model_frame import ModelFrame
from panelcount.models.rate.curve import RateCurve
from panelcount.models.rate.process import Process
from panelcount.models.rate.sampled import SampledProcess, process_of
from panelcount.numerics.arrays import Floats
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.estimators.penalized_likelihood import LikelihoodEstimator
from panelcount.numerics.solver import Control

_REFINEMENTS = 5
_DATA = {"panel": "panel counts", "exact": "exact event times", "sampled": "sampled covariates"}
_INTEGRALS = {"horvitz_thompson": "Horvitz-Thompson", "waagepetersen": "Waagepetersen"}


def span_of(frame: ModelFrame) -> list[float]:
    """Give the first and last times of follow-up; for a diary with no times, its longest length."""
    data = frame.data
    first, last = float(data.intervals.start.min()), float(data.intervals.stop.max())
    return [first, last or float(data.intervals.subjects.sum(data.exposure).max())]


class RateModel(BaseModel):
    """A model of a `Process`. `_accurate_at` holds the coefficients its cells were refined for."""

    _row_caches = ("_estimator", "_process")

    def __init__(self, frame: ModelFrame, span: list[float]) -> None:
        super().__init__(frame)
        self._span, self._steadied = span, False
        self._accurate_at: list[Floats] = []

    @cached_property
    def _process(self) -> Process:
        process = replace(process_of(self._frame), ridge=self._steadied)
        for coefficients in self._accurate_at:
            process = process.refined_for(coefficients)
        return process

    def _estimator_on(self, process: Process) -> LikelihoodEstimator:
        raise NotImplementedError

    def _search(self, start: Floats | None, control: Control) -> Estimate:
        """Find the best fit on the present process, from reported coefficients if any are given."""
        raise NotImplementedError

    def _coefficient_sets(self, estimate: Estimate) -> Floats:
        """Give the coefficients of each rate that the model holds."""
        return estimate.params[None, : len(self._frame.design.names)]

    @cached_property
    def _estimator(self) -> LikelihoodEstimator:
        process, estimator = self._process, self._estimator_on(self._process)
        if isinstance(process, SampledProcess):
            noise = partial(process.prompt_noise, lambda other: self._estimator_on(other).loglik)
            estimator = replace(estimator, noise=noise)
        return estimator

    def _use(self, process: Process) -> None:
        self._process = process
        self.__dict__.pop("_estimator", None)

    @property
    def _rate(self) -> RateCurve:
        return RateCurve(self._frame.design, self._span[0], self._span[1])

    def _estimate(self, start: Floats | None, control: Control) -> tuple[Estimate, list[str]]:
        estimate = self._search(start, control)
        if any(map(self._process.spline_diverges, self._coefficient_sets(estimate))):
            self._steadied = True
            self._use(replace(self._process, ridge=True))
            estimate = self._search(start, control)
        for _ in range(_REFINEMENTS):
            coarse = self._process
            for coefficients in self._coefficient_sets(estimate):
                if (finer := self._process.refined_for(coefficients)) is not self._process:
                    self._accurate_at = [*self._accurate_at, coefficients]
                    self._use(finer)
            if self._process is coarse:
                break
            estimator = self._estimator
            working = estimator.unstuck(estimator.coordinates.working(estimate.params))
            again = estimator.fit(working, control, penalty=estimator.working_penalty(estimate))
            converged, steps = (
                again.converged and estimate.converged,
                again.iterations + estimate.iterations,
            )
            estimate = replace(again, converged=converged, iterations=steps)
        return estimate, self._notes(estimate)

    def _notes(self, estimate: Estimate) -> list[str]:
        notes = []
        if any(map(self._process.integral.diverges, self._coefficient_sets(estimate))):
            notes.append(
                "The fitted rate rises so steeply towards time 0 that its integral is unreliable. "
                "Use another function of time."
            )
            warn(notes[-1])
        moves = np.abs(self._estimator.coordinates.inverse @ estimate.held)[
            ~self._estimator.nuisance
        ]
        if (moves.max(axis=0) > 1e-3).sum() > estimate.infinite.shape[1]:
            notes.append(
                "Some baseline coefficients have no finite value, as happens when the rate is zero "
                "for a while. They are held fixed; read the curve, not them."
            )
        if isinstance(self._process, SampledProcess) and self._estimator.n_nuisance:
            notes += self._process.variance_notes()
        if self._steadied:
            notes.append(
                "The rate is zero for a while, where a B-spline has no finite best fit. A faint "
                "penalty holds it; read the curve, not its coefficients, or use ps()."
            )
        if (zero := self._rate.limits(self._frame.design.reference)[0][0]) > 0:
            notes.append(f"The baseline counts events from the earliest entry, at time {zero:g}.")
        return notes

    def _title(self, model: str) -> str:
        return f"{model} for {_DATA[self._frame.roles.observed]}"

    def _method(self, estimate: Estimate, likelihood: str = "maximum likelihood") -> str:
        """Name the estimator."""
        if estimate.penalty is not None and estimate.penalty.any():
            likelihood = f"penalised {likelihood.removeprefix('maximum ')}"
        integral = self._frame.roles.integral
        return likelihood if integral is None else f"{likelihood}, {_INTEGRALS[integral]} estimate"

    def _rate_state(self) -> dict[str, Any]:
        return {"span": self._span, "accurate_at": self._accurate_at, "steadied": self._steadied}

    def _restored(self, state: Mapping[str, Any]) -> Self:
        self._accurate_at, self._steadied = state["accurate_at"], state["steadied"]
        return self
