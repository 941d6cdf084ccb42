"""Latent classes of Poisson processes."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np

from panelcount.data.table import Table
from panelcount.frame.model_frame import ModelFrame
from panelcount.models.interface import Description, Likelihood, State
from panelcount.models.latent.base import ClassModel, check_membership
from panelcount.models.latent.criteria import ClassRequest
from panelcount.models.rate.base import span_of
from panelcount.models.rate.frailties import FrailtySettings, estimator_under
from panelcount.models.rate.process import Process
from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.estimators.adjusted_profile import Profile, adjusted_profiles
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.estimators.penalized_likelihood import LikelihoodEstimator
from panelcount.numerics.frailty import Family, FrailtyDistribution
from panelcount.numerics.likelihoods.subject import SubjectLikelihood


@dataclass(frozen=True, kw_only=True)
class MixtureModel(ClassModel):
    """A subject in class g has the rate ``frailty * exp(x(t) @ params[g])``.

    A fit of several classes leaves the `profiles` of their frailty variances. The user's `table` is
    kept so that any of its columns can describe the classes, and is never saved.
    """

    name = "mixture"

    settings: FrailtySettings
    profiles: list[Profile] = field(default_factory=list)
    table: Table | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(
        cls, frame: ModelFrame, request: ClassRequest, settings: FrailtySettings, table: Table
    ) -> Self:
        """Make a model of a frame, refusing a design that cannot be fitted."""
        settings.check_against(frame)
        check_membership(frame)
        model = cls(
            frame,
            span=span_of(frame),
            request=request,
            k=request.first,
            settings=settings,
            table=table,
        )
        model.process.check_rank()
        return model

    @property
    def likelihood(self) -> Likelihood:
        """The marginal likelihood."""
        return Likelihood(self.settings.dispersion != "pseudo")

    @property
    def has_classes(self) -> bool:
        """True even of one class, so that its BIC compares with those of more."""
        return True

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

    def class_frailties(self, estimate: Estimate) -> list[FrailtyDistribution]:
        """Give each class's frailty."""
        by_class = estimate.params[self.index.places[:, self.index.n_coefficients :]]
        return [self.family.distribution(own) for own in by_class]

    def _settled(self, estimate: Estimate) -> tuple[Self, Estimate]:
        """Profile the classes' variances, so that their intervals outlast the rows."""
        if self.k == 1 or not self.index.n_nuisance or self.settings.dispersion == "pseudo":
            return self, estimate
        profiles = adjusted_profiles(self.mixture, estimate, self.frame.units.weights())
        return replace(self, profiles=profiles, built=self.process), estimate

    def with_frame(self, frame: ModelFrame) -> Self:
        """Give the same model around another frame; the table goes with the rows."""
        return replace(
            super().with_frame(frame), table=None if frame.stored is None else self.table
        )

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
        own = {"settings": asdict(self.settings), "profiles": [*map(asdict, self.profiles)]}
        return super().to_state() | own

    @classmethod
    def from_state(cls, frame: ModelFrame, state: State) -> Self:
        """Undo `to_state`."""
        profiles = [Profile(**profile) for profile in state.get("profiles", [])]
        settings = FrailtySettings(**state["settings"])
        return cls(frame, settings=settings, profiles=profiles, **cls._fields(state))
