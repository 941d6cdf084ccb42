"""Poisson processes with structural zeros, in latent classes or in one."""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg, special

from panelcount.formula.design import Design
from panelcount.formula.scaling import Scaling
from panelcount.frame.model_frame import ModelFrame
from panelcount.models.interface import Description, FitOptions, State
from panelcount.models.latent.criteria import ClassRequest
from panelcount.models.latent.inflation import InflatedCurve, Inflation, with_inflation_terms
from panelcount.models.latent.ladder import Totals
from panelcount.models.latent.mixture import MixtureModel
from panelcount.models.latent.posterior import InflatedClasses
from panelcount.models.rate.base import span_of
from panelcount.models.rate.frailties import FrailtySettings
from panelcount.models.rate.nhpp import NHPPModel
from panelcount.models.rate.process import Process
from panelcount.numerics.arrays import Flags, Floats, Ints
from panelcount.numerics.estimators.em import MixtureEstimator
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.estimators.zero_inflation import InflatedEstimator
from panelcount.numerics.likelihoods.poisson_process import CountLikelihood
from panelcount.numerics.likelihoods.subject import SubjectLikelihood
from panelcount.numerics.likelihoods.zero_inflation import InflatedIntervals, InflatedSubjects

_NONE, _NONE_ODDS = (
    1e-7,
    -30.0,
)  # a chance that is zero but for the solver's patience, and its logit
_LEAST_START = 0.02  # from a smaller chance the likelihood is too level for a rough search


@dataclass(frozen=True)
class ZeroShares:
    """The average chances of a structural zero, `values` (m,), with their gradients `slopes` (m, p).

    `noise` (m,) is the variance that comes from sampling the covariates.
    """

    values: Floats = field(default_factory=lambda: np.zeros(0))
    slopes: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    noise: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, kw_only=True)
class InflatedMixtureModel(MixtureModel):
    """A mixture whose classes have the `inflation` too.

    Each class has its own zeros in intervals. Subjects who never have events show no class, so one
    logit serves for all of them. A fit leaves the `zero_shares` of each logit.
    """

    name = "zero-inflated mixture"

    inflation: Inflation
    zero_shares: ZeroShares = field(default_factory=ZeroShares)

    @classmethod
    def around(cls, plain: MixtureModel, level: str | None) -> Self:
        """Add zeros at a level to a model whose frame has their formula."""
        return cls(
            plain.frame,
            span=plain.span,
            built=plain.process,
            request=plain.request,
            k=plain.k,
            settings=plain.settings,
            table=plain.table,
            inflation=Inflation.of(plain.frame, level, plain.settings),
        )

    @cached_property
    def class_design(self) -> Design:
        """The terms and names of one class's coefficients, the logit's included."""
        return with_inflation_terms(self.frame.design)

    @property
    def class_curve(self) -> InflatedCurve:
        """The mean of one class, over its structural zeros."""
        return InflatedCurve(self.rate, self.inflation)

    @property
    def logit_places(self) -> Ints:
        """For each class, where the logit's coefficients lie: (k, d)."""
        return self.index.places[:, len(self.frame.design.names) : len(self.class_design.names)]

    @property
    def _own(self) -> Flags:
        places = [len(self.frame.design.names)] * len(self.inflation.scaling.reach)
        return np.insert(super()._own, places, self.inflation.level == "interval")

    def _component(self, process: Process) -> InflatedEstimator:
        base, data, zeros = super()._component(process), process.frame.data, self.inflation
        assert isinstance(base.loglik, CountLikelihood)
        rows = data.intervals.subjects.first if zeros.level == "subject" else slice(None)
        predictors = zeros.predictors(
            self.frame.design, data.rows.take(rows), data.intervals.stop[rows]
        )
        kind = InflatedSubjects if zeros.level == "subject" else InflatedIntervals
        loglik = kind(base.loglik, zeros.scaling.apply(predictors), len(self.frame.design.names))
        return InflatedEstimator.of(base, loglik, zeros.scaling.basis)

    def _mixture(self, process: Process, k: int, scaled: bool = True) -> MixtureEstimator:
        if scaled:
            return super()._mixture(process, k)
        unscaled = replace(self.inflation, scaling=Scaling.none(len(self.inflation.scaling.reach)))
        return MixtureModel._mixture(replace(self, inflation=unscaled), process, k, scaled=False)

    @property
    def expected_totals(self) -> Totals:
        """Gives each subject's expected total in a class, from its working parameters."""
        return self._component(self.process).loglik.expected_totals

    def _starting_odds(self, share: float) -> Floats:
        return special.logit(np.clip(share, _LEAST_START, 0.9)) * self.inflation.scaling.constant

    def class_start(self, single: Floats) -> Floats:
        """Start every class with some zeros, even if one class for all had none."""
        single, loglik = super().class_start(single).copy(), self._component(self.process).loglik
        if loglik.chances(single).max() < _LEAST_START:
            single[loglik.own] = self._starting_odds(0)
        return single

    def _search(self, options: FitOptions) -> tuple[Self, Estimate]:
        """Fit one class, from the fit with no inflation and with half of the zeros structural.

        A frailty and a share with no events compete, so a small share is tried as well.
        """
        one, size = self.with_classes(1, self.ridge), len(self.frame.design.names)
        plain = NHPPModel(self.frame, span=self.span, settings=self.settings, built=self.process)
        first = plain._search(replace(options, start=None))[1]
        inner, data = plain.estimator.coordinates.working(first.params), self.frame.data
        counts = data.intervals.subjects.sum(data.counts) if self.by_subject else data.counts
        share, estimator = float(np.mean(counts == 0)) / 2, one.estimator
        shares = [share, 0] if plain.estimator.n_nuisance and share > _LEAST_START else [share]
        starts = [np.hstack([inner[:size], self._starting_odds(s), inner[size:]]) for s in shares]
        if options.start is not None and self.request.wanted == 1:
            starts = [estimator.coordinates.working(np.append(options.start, inner[size:]))]
        weights = self.frame.units.weights()
        fits = [estimator.fit(start, options.control, weights) for start in starts]
        return one, max(fits, key=lambda fit: fit.llf - fit.n_params + 1e-6 * fit.converged)

    @property
    def by_subject(self) -> bool:
        """Whether the zeros are whole subjects."""
        return self.inflation.level == "subject"

    def _settled(self, estimate: Estimate) -> tuple[Self, Estimate]:
        """Average the chances of a zero. Where there is none, keep only an intercept far below 0."""
        data, curve = self.frame.data, self.class_curve
        vanished = [
            number
            for number, own in enumerate(estimate.params[self.index.places])
            if curve.chances(own, data.rows, data.intervals.stop)[0].max() < _NONE
        ]
        if vanished:
            places, params = self.logit_places[vanished], estimate.params.copy()
            params[places] = np.where(self.inflation.scaling.constant, _NONE_ODDS, 0)
            held, infinite = (
                _freed(d, np.unique(places)) for d in (estimate.held, estimate.infinite)
            )
            estimate = replace(estimate, params=params, held=held, infinite=infinite)
        shares = self._zero_shares(estimate.params)
        shares.values[[number for number in vanished if number < len(shares.values)]] = 0
        model = replace(self, zero_shares=shares, built=self.process)
        return super(InflatedMixtureModel, model)._settled(estimate)

    def _zero_shares(self, params: Floats) -> ZeroShares:
        """Average over subjects, or over the intervals of a class, by their prior chances of it."""
        data, units, index = self.frame.data, self.frame.units, self.index
        subjects, found = data.intervals.subjects, []
        counted = 1.0 * subjects.opens if self.by_subject else np.ones(data.rows.size)
        shares, membership = self.curve.shares(params, data.rows)
        for number in range(1 if self.by_subject else self.k):
            own = params[index.places[number]]
            chance, predictors = self.class_curve.chances(own, data.rows, data.intervals.stop)
            part = counted * (1 if self.by_subject else shares[:, number])
            weights = part * units.weights()[subjects.owner]
            total = weights.sum()
            mean, slopes = weights @ chance / total, np.zeros(index.size)
            if not self.by_subject:
                slopes += (weights * (chance - mean)) @ index.share_slopes(
                    shares, membership, number
                )
            slopes[self.logit_places[number]] = (weights * chance * (1 - chance)) @ predictors
            noise = np.sum(units.totals(subjects.sum(part * (chance - mean))[:, None]) ** 2)
            found.append((mean, slopes / total, noise / total**2))
        return ZeroShares(*map(np.array, zip(*found, strict=True)))

    @property
    def _vanished(self) -> Ints:
        return np.flatnonzero(self.zero_shares.values == 0)

    @property
    def ordinary_infinities(self) -> list[int]:
        """The logit's coefficients, where its share is zero."""
        return list(np.unique(self.logit_places[self._vanished]))

    def _multipliers(
        self, loglik: SubjectLikelihood, process: Process, params: Floats
    ) -> tuple[Floats, Floats]:
        """Give the moments of a frailty that is zero in a subject who never has events."""
        assert isinstance(loglik, InflatedSubjects | InflatedIntervals)
        mean, variance = super()._multipliers(loglik.base, process, params[loglik.inner])
        if isinstance(loglik, InflatedIntervals):
            return mean, variance
        odds = loglik.posterior_odds(params)[process.frame.data.intervals.subject]
        never, at_risk = special.expit([odds, -odds])
        return at_risk * mean, at_risk * (variance + never * mean**2)

    def heterogeneity(self, estimate: Estimate) -> InflatedClasses:
        """Give the classes, with their frailties and their structural zeros."""
        curve = self.rate if self.by_subject else self.class_curve
        fields: dict[str, Any] = vars(super().heterogeneity(estimate)) | {"curve": curve}
        return InflatedClasses(**fields, zeros=self.class_curve)

    def _notes(self, estimate: Estimate) -> list[str]:
        notes = self.inflation.notes(self.frame.data)
        if self._vanished.size:
            classes = ", ".join(map(str, self._vanished))
            where = f" in class {classes}" * (self.k > 1 and not self.by_subject)
            notes.append(
                f"The estimated share of structural zeros is 0{where}: the model expects enough "
                "zeros without them. Its log odds are minus infinity, so they have no errors."
            )
        return [*notes, *super()._notes(estimate)]

    @property
    def _inflation_fact(self) -> tuple[str, str]:
        what = "subjects who never have events" if self.by_subject else "single intervals"
        return "Structural zeros", what

    def describe(self, estimate: Estimate) -> Description:
        """Also name the zeros."""
        plain = super().describe(estimate)
        title, facts = self._title("Zero-inflated latent class model"), plain.facts
        return Description(title, [*facts, self._inflation_fact], f"{plain.assumes}, or else zeros")

    def to_state(self) -> dict[str, Any]:
        """Describe all but the frame in plain values."""
        own = {"inflation": self.inflation.to_state(), "zero_shares": asdict(self.zero_shares)}
        return super().to_state() | own

    @staticmethod
    def _fields(state: State) -> dict[str, Any]:
        zeros, shares = Inflation.from_state(state["inflation"]), ZeroShares(**state["zero_shares"])
        return MixtureModel._fields(state) | {"inflation": zeros, "zero_shares": shares}


@dataclass(frozen=True, kw_only=True)
class InflatedNHPPModel(InflatedMixtureModel):
    """The case of one class, which may have any frailty."""

    name = "zero-inflated nhpp"

    @classmethod
    def with_zeros(cls, frame: ModelFrame, settings: FrailtySettings, level: str | None) -> Self:
        """Make a model of a frame, refusing a design that cannot be fitted."""
        one = {
            "request": ClassRequest(1),
            "k": 1,
            "inflation": Inflation.of(frame, level, settings),
        }
        model = cls(frame, span=span_of(frame), settings=settings, **one)  # type: ignore[arg-type]
        model.process.check_rank()
        return model

    @property
    def has_classes(self) -> bool:
        """False, so that its BIC is on the scale of `nhpp`."""
        return False

    def describe(self, estimate: Estimate) -> Description:
        """Name the estimator, the frailty and the zeros."""
        facts = [("Estimator", self._method(estimate)), ("Frailty", self.settings.describe())]
        assumes = "structural zeros, and otherwise a Poisson process given any frailty"
        title = self._title("Zero-inflated Poisson process model")
        return Description(title, [*facts, self._inflation_fact], assumes)


def _freed(directions: Floats, places: Ints) -> Floats:
    """Span the same directions and every move of the parameters at `places`, each on its own."""
    others = directions / np.linalg.norm(directions, axis=0)
    others[places] = 0
    others = others[:, np.linalg.norm(others, axis=0) > 1e-4]
    if others.size:
        others = others[:, linalg.qr(others, mode="r", pivoting=True)[1]]
        others = others[:, : np.linalg.matrix_rank(others, tol=1e-4)]
    return np.hstack([others, np.eye(len(directions))[:, places]])
