"""Poisson processes with normal random intercepts and slopes."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from panelcount.errors import DataError, first_few, warn
from panelcount.formula.scaling import Scaling, check_rank
from panelcount.frame.model_frame import ModelFrame
from panelcount.models.interface import Description, Likelihood, State
from panelcount.models.latent.base import ClassModel
from panelcount.models.latent.criteria import ClassRequest
from panelcount.models.latent.curve import ClassCurve
from panelcount.models.rate.base import span_of
from panelcount.models.rate.process import Process
from panelcount.models.rate.sampled import SampledProcess
from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.likelihoods.laplace import LaplaceEstimator, LaplaceLikelihood, triangle
from panelcount.numerics.likelihoods.posterior_modes import EffectRows
from panelcount.numerics.likelihoods.subject import SubjectLikelihood

_MOST_EFFECTS = 8
METHODS = {"laplace": "Laplace marginal likelihood", "hlik": "h-likelihood"}


def _scale_effects(frame: ModelFrame) -> Scaling:
    """Scale the random terms, refusing any whose covariance the data cannot determine."""
    data, auxiliary = frame.data, frame.design.auxiliary("random")
    effects = frame.design.auxiliary_matrix("random", data.rows)
    scaling = Scaling.of(auxiliary, effects)
    effects = scaling.apply(effects)
    check_rank(auxiliary, effects.T @ effects, scaling.basis, 0)
    # A subject shows only Z @ covariance @ Z.T, so no change of the covariance may leave that alone.
    basis = np.linalg.qr(effects).Q
    grams = data.intervals.subjects.products(basis, basis)
    unit = np.eye(grams[0].size).reshape(*grams[0].shape, *grams[0].shape)
    changes = (unit + unit.swapaxes(0, 1))[np.tril_indices(len(auxiliary.names))]
    squares = np.tensordot(grams, grams, (0, 0))
    seen = np.linalg.eigvalsh(np.einsum("jab,bcda,kcd->jk", changes, squares, changes))
    if seen[0] < 1e-13 * seen[-1]:
        raise DataError(
            f"The data cannot determine the covariance of the random effects of "
            f"{first_few(auxiliary.names, _MOST_EFFECTS)}, as happens when a factor never changes within "
            "a subject. Keep such a term in the formula, and remove it from random=."
        )
    return scaling


@dataclass(frozen=True, kw_only=True)
class MixedModel(ClassModel):
    """Subject i has the rate ``exp(x(t) @ params + z(t) @ b[i])``, with normal effects b.

    `scaling` is that of the columns z, whose covariance is held as a Cholesky factor.
    """

    name = "mixed"

    method: str
    scaling: Scaling

    @classmethod
    def of(cls, frame: ModelFrame, wanted: int | str, method: str) -> Self:
        """Make a model of a frame, refusing a design that cannot be fitted."""
        request = ClassRequest.of(frame, wanted)
        auxiliary = frame.design.auxiliaries["random"]
        if len(auxiliary.names) > _MOST_EFFECTS:
            raise DataError(
                f"random has {len(auxiliary.names)} columns; the limit is {_MOST_EFFECTS}."
            )
        if request.wanted != 1 and (auxiliary.terms[0].factors or frame.design.terms[0].factors):
            raise DataError(
                "A mixture of normals needs an intercept, in the formula and in random."
            )
        if frame.sizes.subjects < 2:
            raise DataError(
                "Random effects need more than one subject. Check groups=, or use nhpp."
            )
        span, scaling = span_of(frame), _scale_effects(frame)
        model = cls(
            frame, span=span, request=request, k=request.first, method=method, scaling=scaling
        )
        model.process.check_rank()
        return model

    @property
    def likelihood(self) -> Likelihood:
        """The marginal likelihood, by Laplace's method."""
        return Likelihood(maximised=True)

    @property
    def _n_entries(self) -> int:
        size = len(self.frame.design.auxiliaries["random"].names)
        return size * (size + 1) // 2

    @property
    def _own(self) -> Flags:
        design = self.frame.design
        own = design.columns_where(
            lambda term: not term.factors or sorted(term.factors) in design.marked
        )
        return np.append(own, np.zeros(self._n_entries, dtype=bool))

    def _component(self, process: Process) -> LaplaceEstimator:
        data, design = process.frame.data, self.frame.design
        effects = design.auxiliary_matrix("random", data.rows)
        auxiliary = design.auxiliaries["random"]
        scaling = self.scaling
        scaled = np.asfortranarray(scaling.apply(effects))
        rows = EffectRows(data.counts, data.intervals.subjects, scaled)
        loglik = LaplaceLikelihood(process.mean, rows, process.all_rows.poisson.event_times)
        if isinstance(process, SampledProcess) and process.logistic:
            loglik = LaplaceLikelihood(process.odds, replace(rows, logistic=True))
        unbounded = np.outer([-np.inf, np.inf], np.ones(self._n_entries))
        return LaplaceEstimator(
            loglik,
            process.coordinates.extended(unbounded),
            process.smooths,
            self._n_entries,
            hierarchical=self.method == "hlik",
            intercept=None if auxiliary.terms[0].factors else scaling.basis[0],
        )

    def _component_start(self, start: Floats) -> Floats:
        size = len(self.frame.design.auxiliaries["random"].names)
        spread = np.sqrt(np.log1p(self.process.variance_at(start)) / size + 0.04)
        return np.append(start, (spread * np.eye(size))[np.tril_indices(size)])

    def _multipliers(
        self, loglik: SubjectLikelihood, process: Process, params: Floats
    ) -> tuple[Floats, Floats]:
        assert isinstance(loglik, LaplaceLikelihood)
        return loglik.at_modes(params).multipliers()

    @property
    def curve(self) -> ClassCurve:
        """The mean over classes and random effects."""
        return ClassCurve(self.rate, self.index, scaling=self.scaling)

    def _notes(self, estimate: Estimate) -> list[str]:
        notes = super()._notes(estimate)
        if not np.diag(triangle(estimate.params[-self._n_entries :])).all():
            notes.append(
                "The covariance of the random effects is singular: a variance is zero, or a "
                "correlation is 1 or -1. That is the estimate, and it is held fixed for the errors."
            )
        terms = self.frame.design.auxiliaries["random"].terms
        integral = self.frame.observation.integral
        if integral == "horvitz_thompson" and any(term.factors for term in terms):
            notes.append(
                "The Horvitz-Thompson estimate takes the noise of the prompts for variance of the "
                "slopes, which biases them and any classes. Use integral='waagepetersen'."
            )
            warn(notes[-1])
        return notes

    def describe(self, estimate: Estimate) -> Description:
        """Name the estimator and the random effects."""
        facts = [("Estimator", self._method(estimate, METHODS[self.method]))]
        terms = self.frame.design.auxiliaries["random"].terms
        facts += [
            ("Random effects", ", ".join(t.name if t.factors else "intercept" for t in terms))
        ]
        facts += self._class_facts() if self.has_classes else []
        return Description(
            self._title("Mixed Poisson process model"),
            facts,
            "a Poisson process, given normal random effects",
        )

    def to_state(self) -> dict[str, Any]:
        """Describe all but the frame in plain values."""
        return super().to_state() | {"method": self.method, "scaling": asdict(self.scaling)}

    @classmethod
    def from_state(cls, frame: ModelFrame, state: State) -> Self:
        """Undo `to_state`."""
        scaling = Scaling(**state["scaling"])
        return cls(frame, method=state["method"], scaling=scaling, **cls._fields(state))
