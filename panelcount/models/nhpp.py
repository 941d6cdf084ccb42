"""Non-homogeneous Poisson processes with a frailty."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self, Unpack

import numpy as np

from panelcount.arguments import (
    DataArguments,
    check_choice,
    check_whole,
    is_number,
    with_data_arguments,
)
from panelcount.errors import warn
from panelcount.formula.frame import ModelFrame, build_frame
from panelcount.models.base import BaseModel
from panelcount.models.process import Process
from panelcount.models.rate import RateCurve
from panelcount.numerics import dispersion, families
from panelcount.numerics.arrays import Floats
from panelcount.numerics.estimate import Estimate
from panelcount.numerics.frailty import Conditional, Gamma, Law
from panelcount.numerics.nhpp import ConditionalEstimator, ProcessEstimator
from panelcount.numerics.solver import Control
from panelcount.results.fit import Description
from panelcount.results.nhpp import NHPPResults

FRAILTIES = {
    "gamma": "gamma",
    None: "none",
    "inverse_gaussian": "inverse Gaussian",
    "lognormal": "lognormal",
    "gamma_mixture": "mixture of gammas",
    "gig": "generalised inverse Gaussian",
    "fixed": "fixed, by conditioning on each subject's total",
}
_BY_VARIANCE = ("gamma", "inverse_gaussian", "lognormal")
_MOST_COMPONENTS = 6
_REFINEMENTS = 5


@dataclass(frozen=True)
class FrailtySettings:
    """The user's choice of frailty, checked."""

    frailty: str | None = "gamma"
    dispersion: str | float = "ml"
    n_components: int = 2

    def __post_init__(self) -> None:
        check_choice("frailty", self.frailty, tuple(FRAILTIES))
        check_whole("n_components", self.n_components, 2)
        if self.n_components != 2 and self.frailty != "gamma_mixture":
            raise ValueError("n_components= needs frailty='gamma_mixture'.")
        if self.n_components > _MOST_COMPONENTS:
            raise ValueError(f"The limit on n_components is {_MOST_COMPONENTS}.")
        if isinstance(self.dispersion, str):
            check_choice("dispersion", self.dispersion, ("ml", "pseudo"))
            if self.dispersion == "pseudo" and self.frailty != "gamma":
                raise ValueError("dispersion='pseudo' needs frailty='gamma'.")
        elif not is_number(self.dispersion) or self.dispersion < 0:
            raise ValueError(
                f"dispersion must be 'ml', 'pseudo' or 0 or more: {self.dispersion!r}."
            )
        elif self.frailty not in _BY_VARIANCE:
            raise ValueError(f"A fixed dispersion needs a frailty among {_BY_VARIANCE}.")

    def family(self, frame: ModelFrame) -> families.Family:
        """Give the laws to choose from."""
        unit = frame.census.subjects / frame.census.events
        if self.frailty in (None, "fixed"):
            return families.Known(Gamma() if self.frailty is None else Conditional())
        if not isinstance(self.dispersion, str):
            return families.Known(families.by_variance(str(self.frailty), float(self.dispersion)))
        if self.frailty == "gamma_mixture":
            return families.GammaMixtureFamily(unit, components=self.n_components)
        if self.frailty == "gig":
            return families.GIGFamily(unit)
        return families.ByVariance(unit, str(self.frailty))

    def describe(self) -> str:
        """Name the frailty for the summary."""
        name = FRAILTIES[self.frailty]
        if not isinstance(self.dispersion, str):
            return f"{name}, variance fixed at {self.dispersion:g}"
        return name + ", variance by pseudo-likelihood" * (self.dispersion == "pseudo")


class NHPP(BaseModel):
    r"""A Poisson process whose rate changes with time, covariates and a subject's frailty.

    Make one with `from_formula`, which is also available as ``panelcount.nhpp``. Subject :math:`i`
    has events at the rate :math:`z_i \exp\{x_i(t)^T \beta\}`, where the frailty has mean 1.
    """

    saved_as = "nhpp"
    _results = NHPPResults
    _row_caches = ("_estimator", "_process")

    def __init__(self, frame: ModelFrame, settings: FrailtySettings, span: list[float]) -> None:
        super().__init__(frame)
        self._settings, self._span = settings, span
        self._accurate_at: Floats | None = None
        self._steadied = False

    @classmethod
    @with_data_arguments
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        observed: str = "panel",
        frailty: str | None = "gamma",
        dispersion: str | float = "ml",
        n_components: int = 2,
        **arguments: Unpack[DataArguments],
    ) -> Self:
        r"""Set up a model for the rate of events, :math:`z \exp\{x(t)^T \beta\}`.

        Parameters
        ----------
        formula : str
            The log rate, such as ``"N ~ ps(t) + treat"``. Time runs continuously through each
            interval, and the other columns hold their row's value. Any function of time will do:
            ``t``, ``np.log(t)``, ``bs(t, ...)``, ``steps(t, breaks=)``, the penalised ``ps(t)`` and
            ``ps(t, by=x)``, or your own. Exact times also allow ``carryover(delta)`` and
            ``n_previous()``.
        data : table or path
            One row for each interval. It is never changed.
        observed : {"panel", "exact"}, default "panel"
            Whether the response counts events somewhere in the row's interval, or at its end.
        frailty : str or None, default "gamma"
            The law of :math:`z`: "gamma", "inverse_gaussian", "lognormal", "gig" (generalised
            inverse Gaussian) or "gamma_mixture". None gives a plain Poisson process, and "fixed"
            conditions on each subject's total.
        dispersion : {"ml", "pseudo"} or float, default "ml"
            How the frailty variance is estimated, or its fixed value.
        n_components : int, default 2
            The number of gammas in a "gamma_mixture", at most 6.
        {data_arguments}

        Returns
        -------
        NHPP
            The model; call its `fit`.

        References
        ----------
        Nielsen, J. D. (2007), PhD thesis, chapters 3 and 5; Dehghani (2018); Cigsar (2010).

        Examples
        --------
        >>> import panelcount as pcm
        >>> simulated = pcm.datasets.load_cherry_bark_moth()
        >>> pcm.nhpp("N ~ ps(t) + treat + bait_age", simulated).fit().converged
        True
        """
        check_choice("observed", observed, ("panel", "exact"))
        settings = FrailtySettings(frailty, dispersion, n_components)
        frame = build_frame(
            formula,
            data,
            **arguments,
            observed=observed,
        )
        return cls._on(frame, settings)

    @classmethod
    def _on(cls, frame: ModelFrame, settings: FrailtySettings) -> Self:
        """Make a model of a frame, refusing a design that cannot be fitted."""
        intervals = frame.sample.intervals
        model = cls(frame, settings, [float(intervals.start.min()), float(intervals.stop.max())])
        model._process.check_rank(within_subjects=settings.frailty == "fixed")
        return model

    @cached_property
    def _process(self) -> Process:
        process = replace(Process.of(self._frame), steadied=self._steadied)
        return process if self._accurate_at is None else process.refined_for(self._accurate_at)

    @property
    def _family(self) -> families.Family:
        return self._settings.family(self._frame)

    def _under(self, family: families.Family) -> ProcessEstimator:
        """Give the maximum likelihood estimator of the same rate under a family of frailties."""
        process, conditional = (
            self._process,
            isinstance(getattr(family, "member", None), Conditional),
        )
        kind = ConditionalEstimator if conditional else ProcessEstimator
        space = process.coordinates.extended(family.bounds)
        return kind(process.kernel(family), space, process.smooths, family.bounds.shape[1])

    def _estimator_for(self, settings: FrailtySettings) -> ProcessEstimator:
        return replace(
            self._under(settings.family(self._frame)), pseudo=settings.dispersion == "pseudo"
        )

    @cached_property
    def _estimator(self) -> ProcessEstimator:
        return self._estimator_for(self._settings)

    @property
    def _curve(self) -> RateCurve:
        return RateCurve(self._frame.design, self._span[0], self._span[1])

    def _frailty(self, estimate: Estimate) -> Law:
        return self._family.law(estimate.params[len(self._frame.design.names) :])

    def _estimate(self, start: Floats | None, control: Control) -> tuple[Estimate, list[str]]:
        size, process = len(self._frame.design.names), self._process
        start = process.start if start is None else process.coordinates.working(start)
        estimate = self._search(start, control)
        if process.dives(estimate.params[:size]):
            self._steadied, self._process = True, replace(process, steadied=True)
            self._estimator = self._estimator_for(self._settings)
            estimate = self._search(start, control)
        for _ in range(_REFINEMENTS):
            self._accurate_at = estimate.params[:size]
            if (finer := self._process.refined_for(self._accurate_at)) is self._process:
                break
            self._process = finer
            estimator = self._estimator = self._estimator_for(self._settings)
            working = estimator.coordinates.working(estimate.params)
            again = estimator.fit(working, control, penalty=estimator.working_penalty(estimate))
            converged = again.converged and estimate.converged
            estimate = replace(
                again, converged=converged, iterations=again.iterations + estimate.iterations
            )
        return estimate, self._notes(estimate)

    def _search(self, start: Floats, control: Control) -> Estimate:
        """Fit from each of the frailty's starts, after a first fit with a gamma if it has several."""
        estimator, penalty = self._estimator, None
        kernel = estimator.kernel
        expected = kernel.subjects.sum(kernel.mean.values(start))
        if not np.isfinite(expected).all():
            raise ValueError("start_params give a rate that is too large to compute.")
        variance = min(
            dispersion.maximum_likelihood(kernel.totals, expected, np.ones(len(expected))), 10
        )
        if estimator.n_nuisance > 1:
            gamma = self._estimator_for(FrailtySettings())
            first = gamma.fit(np.append(start, gamma.kernel.family.starts(variance)[0]), control)
            start, variance = gamma.coordinates.working(first.params)[:-1], first.dispersion
            penalty = np.pad(gamma.working_penalty(first)[:-1], (0, estimator.n_nuisance))
        fits = [
            estimator.fit(np.append(start, own), control, penalty=penalty)
            for own in kernel.family.starts(variance)
        ]
        # Among fits that are as good to rounding, the last start is the plainest.
        best = max(fit.llf for fit in fits)
        return max(reversed(fits), key=lambda fit: (fit.llf > best - 1e-6, fit.converged))

    def _notes(self, estimate: Estimate) -> list[str]:
        size, notes = len(self._frame.design.names), []
        if self._process.integral.diverges(estimate.params[:size]):
            notes.append(
                "The fitted rate rises so steeply towards time 0 that its integral is unreliable. "
                "Use another function of time."
            )
            warn(notes[-1])
        moves = np.abs(self._estimator.coordinates.inverse @ estimate.held)
        if (moves[:size].max(axis=0) > 1e-3).sum() > estimate.infinite.shape[1]:
            notes.append(
                "Some baseline coefficients have no finite value, as happens when the rate is zero "
                "for a while. They are held fixed; read the curve, not them."
            )
        if self._steadied:
            notes.append(
                "The rate is zero for a while, where a B-spline has no finite best fit. A faint "
                "penalty holds it; read the curve, not its coefficients, or use ps()."
            )
        if self._family.idle(estimate.params[size:]).any():
            notes.append("The frailty has collapsed into a simpler law, which would fit as well.")
        if self._curve.limits(self._frame.design.reference)[0].any():
            notes.append(
                f"The baseline counts events from the earliest entry, at time {self._span[0]:g}."
            )
        if self._settings.frailty == "fixed":
            notes.append("The intercept makes expected and observed events agree in all.")
        return notes

    def _describe(self, estimate: Estimate) -> Description:
        data = {"panel": "panel counts", "exact": "exact event times"}[self._frame.layout.observed]
        method = "conditional" if self._settings.frailty == "fixed" else "maximum"
        method += " likelihood"
        if estimate.penalty is not None and estimate.penalty.any():
            method = f"penalised {method.removeprefix('maximum ')}"
        facts = [("Estimator", method), ("Frailty", self._settings.describe())]
        assumes = "a Poisson process, given each subject's frailty"
        if self._settings.frailty is None:
            assumes = "a Poisson process, with no differences between subjects"
        return Description(f"Poisson process model for {data}", facts, assumes)

    def _to_state(self) -> dict[str, Any]:
        return {
            "settings": asdict(self._settings),
            "span": self._span,
            "accurate_at": self._accurate_at,
            "steadied": self._steadied,
        }

    @classmethod
    def _from_state(cls, frame: ModelFrame, state: Mapping[str, Any]) -> Self:
        model = cls(frame, FrailtySettings(**state["settings"]), state["span"])
        model._accurate_at, model._steadied = state["accurate_at"], state["steadied"]
        return model


nhpp = NHPP.from_formula
