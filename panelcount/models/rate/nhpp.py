"""Non-homogeneous Poisson processes with a frailty."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import cached_property, reduce
from typing import Any, Self, Unpack

import numpy as np

from panelcount.arguments import DataArguments, with_data_arguments
from panelcount.errors import warn
from panelcount.fitted.fit import Description
from panelcount.frame.model_frame import ModelFrame, build_frame
from panelcount.models.rate.base import RateModel, span_of
from panelcount.models.rate.curve import RateCurve
from panelcount.models.rate.frailties import FrailtySettings, estimator_under
from panelcount.models.rate.process import Process
from panelcount.models.rate.sampled import sampling_arguments
from panelcount.models.rate.sharded import ShardedProcess
from panelcount.numerics.arrays import Floats
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.frailty.distributions import FrailtyDistribution
from panelcount.numerics.frailty.families import Family
from panelcount.numerics.solver import Control
from panelcount.results.nhpp import NHPPResults

_RUNAWAY_VARIANCE = 100.0


class NHPP(RateModel):
    r"""A Poisson process whose rate changes with time, covariates and a subject's frailty.

    Make one with `from_formula`, which is also available as ``panelcount.nhpp``. Subject :math:`i`
    has events at the rate :math:`z_i \exp\{x_i(t)^T \beta\}`, where the frailty has mean 1.
    """

    saved_as = "nhpp"
    _results = NHPPResults

    def __init__(self, frame: ModelFrame, settings: FrailtySettings, span: list[float]) -> None:
        super().__init__(frame, span)
        self._settings = settings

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
        density: str | float | None = None,
        event_prob: str | float | None = None,
        integral: str | None = None,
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
        observed : {"panel", "exact", "sampled"}, default "panel"
            Whether the response counts events somewhere in the row's interval or at its end, or a
            row is one assessment in a diary: 1 at an event and 0 at a random prompt.
        frailty : str or None, default "gamma"
            The law of :math:`z`: "gamma", "inverse_gaussian", "lognormal", "gig" (generalised
            inverse Gaussian) or "gamma_mixture". None gives a plain Poisson process, and "fixed"
            conditions on each subject's total.
        dispersion : {"ml", "pseudo"} or float, default "ml"
            How the frailty variance is estimated, or its fixed value.
        n_components : int, default 2
            The number of gammas in a "gamma_mixture", at most 6.
        density : str or float, optional
            For sampled data: the column of prompts per unit time, or their common number.
        event_prob : str or float, optional
            For sampled data: the chance that an event was assessed, if not 1.
        integral : {"horvitz_thompson", "waagepetersen"}, optional
            For sampled data: estimate the integral of the rate from the prompts alone, which is the
            default, or from prompts and events together.
        {data_arguments}

        Returns
        -------
        NHPP
            The model; call its `fit`.

        References
        ----------
        Nielsen, J. D. (2007), PhD thesis, chapters 3 and 5; Dehghani (2018); Cigsar (2010);
        Kulvanich (2013).

        Examples
        --------
        >>> import panelcount as pcm
        >>> simulated = pcm.datasets.load_cherry_bark_moth()
        >>> pcm.nhpp("N ~ ps(t) + treat + bait_age", simulated).fit().converged
        True
        """
        settings = FrailtySettings(frailty, dispersion, n_components)
        seen = sampling_arguments(observed, density, event_prob, integral)
        frame = build_frame(formula, data, distributable=observed != "sampled", **seen, **arguments)
        return cls._on(frame, settings)

    @classmethod
    def _on(cls, frame: ModelFrame, settings: FrailtySettings) -> Self:
        """Make a model of a frame, refusing a design that cannot be fitted."""
        settings.check_against(frame)
        model = cls(frame, settings, span_of(replace(frame, stored=frame.extent)))
        model._process.check_rank(within_subjects=settings.frailty == "fixed")
        return model

    @cached_property
    def _process(self) -> Process:
        if not self._frame.is_sharded or self._frame.roles.observed == "sampled":
            return super()._process
        process: Process = replace(ShardedProcess.of(self._frame), ridge=self._steadied)
        return reduce(lambda coarse, params: coarse.refined_for(params), self._accurate_at, process)

    @property
    def _family(self) -> Family:
        return self._settings.family(self._frame)

    def _under(self, family: Family) -> Any:
        """Give the maximum likelihood estimator of the same rate under a family of frailties."""
        return estimator_under(self._process.whole, family)

    def _estimator_on(self, process: Process) -> Any:
        estimator = estimator_under(process, self._family)
        return (
            replace(estimator, pseudo=True) if self._settings.dispersion == "pseudo" else estimator
        )

    @property
    def _curve(self) -> RateCurve:
        return self._rate

    def _frailty(self, estimate: Estimate) -> FrailtyDistribution:
        return self._family.distribution(estimate.params[len(self._frame.design.names) :])

    def _search(self, start: Floats | None, control: Control) -> Estimate:
        """Fit from each of the frailty's starts, after a first fit with a gamma if it has several."""
        process, estimator, penalty = self._process, self._estimator, None
        start = process.start if start is None else process.coordinates.working(start)
        variance = process.variance_at(start)
        if estimator.n_nuisance > 1:
            family = FrailtySettings().family(self._frame)
            gamma = estimator_under(process, family)
            first = gamma.fit(np.append(start, family.starts(variance)[0]), control)
            start, variance = gamma.coordinates.working(first.params)[:-1], first.dispersion
            penalty = np.pad(gamma.working_penalty(first)[:-1], (0, estimator.n_nuisance))
        starts = self._family.starts(variance)
        fits = [estimator.fit(np.append(start, own), control, penalty=penalty) for own in starts]
        # Among fits that are as good to rounding, the last start is the plainest.
        best = max(fit.llf for fit in fits)
        return max(reversed(fits), key=lambda fit: (fit.llf > best - 1e-6, fit.converged))

    def _notes(self, estimate: Estimate) -> list[str]:
        notes = super()._notes(estimate)
        if self._estimator.n_nuisance > 1 and estimate.dispersion > _RUNAWAY_VARIANCE:
            notes.append(
                "The frailty's variance is all but infinite, so its mean of 1 rests on values that "
                "no subject has, and the baseline is too high. Rate ratios stand. Use a simpler "
                "frailty, or a mixture of classes if some subjects can have no events."
            )
            warn(notes[-1])
        elif self._family.idle(estimate.params[len(self._frame.design.names) :]).any():
            notes.append("The frailty has collapsed into a simpler law, which would fit as well.")
        if self._settings.frailty == "fixed":
            notes.append("The intercept makes expected and observed events agree in all.")
        return notes

    def _describe(self, estimate: Estimate) -> Description:
        method = "conditional" if self._settings.frailty == "fixed" else "maximum"
        facts = [
            ("Estimator", self._method(estimate, f"{method} likelihood")),
            ("Frailty", self._settings.describe()),
        ]
        assumes = "a Poisson process, given each subject's frailty"
        if self._settings.frailty is None:
            assumes = "a Poisson process, with no differences between subjects"
        return Description(self._title("Poisson process model"), facts, assumes)

    def _to_state(self) -> dict[str, Any]:
        return {**self._rate_state(), "settings": asdict(self._settings)}

    @classmethod
    def _from_state(cls, frame: ModelFrame, state: Mapping[str, Any]) -> Self:
        return cls(frame, FrailtySettings(**state["settings"]), state["span"])._restored(state)


nhpp = NHPP.from_formula
