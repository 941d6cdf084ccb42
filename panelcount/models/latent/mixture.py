"""Latent classes of Poisson processes."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, Self, Unpack

import numpy as np

from panelcount.arguments import DataArguments, check_choice, with_data_arguments
from panelcount.fitted.fit import Description
from panelcount.frame.model_frame import ModelFrame, build_frame
from panelcount.models.latent.base import ClassModel, check_classes, check_membership
from panelcount.models.rate.base import span_of
from panelcount.models.rate.frailties import FrailtySettings, estimator_under
from panelcount.models.rate.process import Process
from panelcount.models.rate.sampled import sampling_arguments
from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.estimators.penalized_likelihood import LikelihoodEstimator
from panelcount.numerics.frailty.families import Family
from panelcount.results.mixture import MixtureResults


class Mixture(ClassModel):
    r"""Subjects in hidden classes, each class with its own rate and gamma frailty.

    Make one with `from_formula`, which is also available as ``panelcount.mixture``. A subject is in
    class :math:`g` with probability :math:`\pi_g`, and then has the rate
    :math:`z \exp\{x(t)^T \beta_g\}`.
    """

    saved_as = "mixture"
    _results = MixtureResults

    def __init__(
        self, frame: ModelFrame, span: list[float], wanted: int | str, settings: FrailtySettings
    ) -> None:
        self._settings = settings
        super().__init__(frame, span, wanted)

    @classmethod
    @with_data_arguments
    def from_formula(
        cls,
        formula: str,
        data: Any,
        k: int | str = "auto",
        *,
        shared: str | None = None,
        membership: str | None = None,
        frailty: str | None = "gamma",
        dispersion: str | float = "ml",
        observed: str = "panel",
        density: str | float | None = None,
        event_prob: str | float | None = None,
        integral: str | None = None,
        **arguments: Unpack[DataArguments],
    ) -> Self:
        r"""Set up a mixture of rates, :math:`z \exp\{x(t)^T \beta_g\}` in class :math:`g`.

        Parameters
        ----------
        formula : str
            The log rate of each class, as in `nhpp`.
        data : table or path
            One row for each interval or assessment. It is never changed.
        k : int or "auto", default "auto"
            The number of classes, at most 20; "auto" adds them one at a time while BIC falls.
        shared : str, optional
            Terms with the same coefficients in all classes, such as ``"~ treat"``. They need not be
            in `formula` too.
        membership : str, optional
            Covariates of a subject that predict its class by a multinomial logit, as ``"~ age"``.
        frailty : {"gamma", None}, default "gamma"
            Whether subjects also differ within a class. Each class has its own variance.
        dispersion : {"ml", "pseudo"} or float, default "ml"
            How those variances are estimated, or their fixed value.
        observed, density, event_prob, integral
            How the events and covariates were seen, as in `nhpp`.
        {data_arguments}

        Returns
        -------
        Mixture
            The model; call its `fit`.

        References
        ----------
        Nielsen (2007), chapter 4; Kulvanich (2013), chapter 2.
        """
        check_choice("frailty", frailty, ("gamma", None))
        settings = FrailtySettings(frailty, dispersion)
        auxiliaries = {"membership": membership or "~ 1"}
        seen = sampling_arguments(observed, density, event_prob, integral)
        frame = build_frame(
            formula, data, marked=shared, auxiliaries=auxiliaries, **seen, **arguments
        )
        settings.check_against(frame)
        check_classes(k, frame)
        check_membership(frame)
        model = cls(frame, span_of(frame), k, settings)
        model._process.check_rank()
        return model

    @property
    def _family(self) -> Family:
        return self._settings.family(self._frame)

    @property
    def _own(self) -> Flags:
        design = self._frame.design
        own = design.columns_where(lambda term: sorted(term.factors) not in design.marked)
        return np.append(own, np.ones(self._family.bounds.shape[1], dtype=bool))

    def _component(self, process: Process) -> LikelihoodEstimator:
        estimator = estimator_under(process, self._family)
        return (
            replace(estimator, pseudo=True) if self._settings.dispersion == "pseudo" else estimator
        )

    def _component_start(self, start: Floats) -> Floats:
        return np.append(start, self._family.starts(self._process.variance_at(start))[0])

    def _multipliers(self, loglik: Any, process: Process, params: Floats) -> tuple[Floats, Floats]:
        data, size = process.frame.data, len(self._frame.design.names)
        totals = map(data.intervals.subjects.sum, (data.counts, process.mean.values(params[:size])))
        mean, spread = self._family.distribution(params[size:]).posterior(*totals)
        return mean[data.intervals.subject], spread[data.intervals.subject]

    def _class_variances(self, estimate: Estimate) -> Floats:
        size = len(self._frame.design.names)
        return np.array(
            [
                self._family.distribution(estimate.params[p[size:]]).variance
                for p in self._index.places
            ]
        )

    def _describe(self, estimate: Estimate) -> Description:
        facts = [
            ("Estimator", self._method(estimate)),
            *self._class_facts(),
            ("Frailty", self._settings.describe()),
        ]
        return Description(
            self._title("Latent class model"), facts, "a Poisson process, given class and frailty"
        )

    def _to_state(self) -> dict[str, Any]:
        return {**self._class_state(), "settings": asdict(self._settings)}

    @classmethod
    def _from_state(cls, frame: ModelFrame, state: Mapping[str, Any]) -> Self:
        return cls(
            frame, state["span"], state["wanted"], FrailtySettings(**state["settings"])
        )._restored(state)


mixture = Mixture.from_formula
