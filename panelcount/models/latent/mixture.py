"""Latent classes of Poisson processes."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from panelcount.frame.model_frame import ModelFrame
from panelcount.models.interface import Description, Likelihood, State
from panelcount.models.latent.base import ClassModel, check_membership, checked_classes
from panelcount.models.rate.base import span_of
from panelcount.models.rate.frailties import FrailtySettings, estimator_under
from panelcount.models.rate.process import Process
from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.estimators.penalized_likelihood import LikelihoodEstimator
from panelcount.numerics.frailty import Family
from panelcount.numerics.likelihoods.subject import SubjectLikelihood


@dataclass(frozen=True, kw_only=True)
class MixtureModel(ClassModel):
    """A subject in class g has the rate ``frailty * exp(x(t) @ params[g])``."""

    name = "mixture"

    settings: FrailtySettings

    @classmethod
    def of(cls, frame: ModelFrame, wanted: int | str, settings: FrailtySettings) -> Self:
        """Make a model of a frame, refusing a design that cannot be fitted."""
        settings.check_against(frame)
        k = checked_classes(wanted, frame)
        check_membership(frame)
        model = cls(frame, span=span_of(frame), wanted=wanted, k=k, settings=settings)
        model.process.check_rank()
        return model

    @property
    def likelihood(self) -> Likelihood:
        """The marginal likelihood."""
        return Likelihood(self.settings.dispersion != "pseudo")

    @property
    def family(self) -> Family:
        """The distributions that each class's frailty is chosen from."""
        return self.settings.family(self.frame)

    @property
    def _own(self) -> Flags:
        design = self.frame.design
        own = design.columns_where(lambda term: sorted(term.factors) not in design.marked)
        return np.append(own, np.ones(self.family.bounds.shape[1], dtype=bool))

    def _component(self, process: Process) -> LikelihoodEstimator:
        return estimator_under(process, self.family, self.settings.dispersion == "pseudo")

    def _component_start(self, start: Floats) -> Floats:
        return np.append(start, self.family.starts(self.process.variance_at(start))[0])

    def _multipliers(
        self, loglik: SubjectLikelihood, process: Process, params: Floats
    ) -> tuple[Floats, Floats]:
        data, size = process.frame.data, len(self.frame.design.names)
        totals = process.totals(params[:size])
        mean, spread = self.family.distribution(params[size:]).posterior(*totals)
        return mean[data.intervals.subject], spread[data.intervals.subject]

    def class_variances(self, estimate: Estimate) -> Floats:
        """Give each class's frailty variance."""
        size = len(self.frame.design.names)
        by_class = estimate.params[self.index.places[:, size:]]
        return np.array([self.family.distribution(own).variance for own in by_class])

    def describe(self, estimate: Estimate) -> Description:
        """Name the estimator, the classes and the frailty."""
        facts = [
            ("Estimator", self._method(estimate)),
            *self._class_facts(),
            ("Frailty", self.settings.describe()),
        ]
        return Description(
            self._title("Latent class model"), facts, "a Poisson process, given class and frailty"
        )

    def to_state(self) -> dict[str, Any]:
        """Describe all but the frame in plain values."""
        return super().to_state() | {"settings": asdict(self.settings)}

    @classmethod
    def from_state(cls, frame: ModelFrame, state: State) -> Self:
        """Undo `to_state`."""
        return cls(frame, settings=FrailtySettings(**state["settings"]), **cls._fields(state))
