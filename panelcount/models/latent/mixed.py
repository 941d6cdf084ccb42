"""Poisson processes with normal random intercepts and slopes."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from panelcount.errors import DataError, first_few, warn
from panelcount.formula.scaling import Scaling, check_rank
from panelcount.frame.model_data import ModelData
from panelcount.frame.model_frame import ModelFrame
from panelcount.models.interface import Description, Likelihood, State
from panelcount.models.latent.base import ClassModel, check_membership
from panelcount.models.latent.criteria import ClassRequest
from panelcount.models.latent.curve import ClassCurve
from panelcount.models.rate.base import span_of
from panelcount.models.rate.process import Process
from panelcount.models.rate.sampled import SampledProcess
from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.likelihoods.gauss_hermite import QuadratureLikelihood
from panelcount.numerics.likelihoods.laplace import HierarchicalEstimator, LaplaceLikelihood
from panelcount.numerics.likelihoods.mixture import MixtureLikelihood
from panelcount.numerics.likelihoods.node_count import MOST_EFFECTS, NodeCount, posterior_nodes
from panelcount.numerics.likelihoods.normal_effects import (
    EffectsEstimator,
    EffectsLikelihood,
    triangle,
)
from panelcount.numerics.likelihoods.poisson_process import CountLikelihood
from panelcount.numerics.likelihoods.posterior_modes import EffectRows
from panelcount.numerics.likelihoods.subject import SubjectLikelihood

_MOST_EFFECTS = 8
METHODS = {
    "quadrature": "maximum likelihood",
    "laplace": "Laplace marginal likelihood",
    "hlik": "h-likelihood",
}
# Laplace's method is doubted when most subjects have fewer events than this for each effect, unless
# the effects add less than this variance to the log rate.
_FEW_EVENTS, _SMALL_VARIANCE = 3, 0.1
_HARMLESS = 0.01  # an error of quadrature, in the log likelihood, that changes no conclusion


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

    `scaling` is that of the columns z, whose covariance is held as a Cholesky factor. Quadrature has
    so many `nodes` for each effect, which a fit raises until they are enough.
    """

    name = "mixed"

    method: str
    scaling: Scaling
    nodes: int = 1

    @classmethod
    def of(cls, frame: ModelFrame, wanted: int | str, method: str) -> Self:
        """Make a model of a frame, refusing a design that cannot be fitted."""
        request = ClassRequest.of(frame, wanted)
        auxiliary = frame.design.auxiliaries["random"]
        if len(auxiliary.names) > _MOST_EFFECTS:
            raise DataError(
                f"random has {len(auxiliary.names)} columns; the limit is {_MOST_EFFECTS}."
            )
        if method == "quadrature" and len(auxiliary.names) > MOST_EFFECTS:
            raise DataError(
                f"random has {len(auxiliary.names)} columns, and quadrature can take at most "
                f"{MOST_EFFECTS}. Use fewer, or method='laplace'."
            )
        if request.wanted != 1 and (auxiliary.terms[0].factors or frame.design.terms[0].factors):
            raise DataError(
                "A mixture of normals needs an intercept, in the formula and in random."
            )
        if request.wanted != 1:
            check_membership(frame)
        elif len(frame.design.auxiliaries["membership"].names) > 1:
            raise ValueError("membership= needs classes. Give k= as well.")
        if frame.sizes.subjects < 2:
            raise DataError(
                "Random effects need more than one subject. Check groups=, or use nhpp."
            )
        span, scaling = span_of(frame), _scale_effects(frame)
        model = cls(
            frame, span=span, request=request, k=request.first, method=method, scaling=scaling
        )
        model.process.check_rank()
        if method == "auto":
            method = "quadrature" if model._node_count.affordable else "laplace"
        nodes = model._node_count.first if method == "quadrature" else 1
        return replace(model, method=method, nodes=nodes, built=model.process)

    @property
    def likelihood(self) -> Likelihood:
        """The marginal likelihood."""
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

    def _effect_rows(self, process: Process) -> EffectRows:
        data = process.frame.data
        effects = self.scaling.apply(self.frame.design.auxiliary_matrix("random", data.rows))
        logistic = isinstance(process, SampledProcess) and process.logistic
        return EffectRows(
            data.counts, data.intervals.subjects, np.asfortranarray(effects), logistic
        )

    @cached_property
    def _rows(self) -> EffectRows:
        return self._effect_rows(self.process)

    @property
    def _node_count(self) -> NodeCount:
        pooled = self._rows.patterns.pooled
        return NodeCount(pooled.effects.shape[1], len(pooled.subjects), len(pooled.counts))

    def _component(self, process: Process) -> EffectsEstimator:
        rows = self._rows if process.frame is self.frame else self._effect_rows(process)
        given = process.all_rows.poisson
        if isinstance(process, SampledProcess) and process.logistic:
            given = CountLikelihood(process.odds, rows.counts, rows.subjects)
        unbounded = np.outer([-np.inf, np.inf], np.ones(self._n_entries))
        common = process.coordinates.extended(unbounded), process.smooths, self._n_entries
        terms = self.frame.design.auxiliaries["random"].terms
        intercept = None if terms[0].factors else self.scaling.basis[0]
        if self.method == "quadrature":
            exact = QuadratureLikelihood(given.mean, rows, given.linear, nodes=self.nodes)
            return EffectsEstimator(exact, *common, intercept)
        kind = HierarchicalEstimator if self.method == "hlik" else EffectsEstimator
        return kind(LaplaceLikelihood(given.mean, rows, given.event_times), *common, intercept)

    def _enough_nodes(self, estimate: Estimate) -> tuple[int, float]:
        """Give the nodes that an estimate needs, and the error that they leave."""
        fitted, params = self.estimator.loglik, self.estimator.coordinates.working(estimate.params)
        one = fitted.components[0] if isinstance(fitted, MixtureLikelihood) else fitted
        assert isinstance(one, QuadratureLikelihood)

        def values(nodes: int) -> Floats:
            if not isinstance(fitted, MixtureLikelihood):
                return replace(one, nodes=nodes).values(params)
            return replace(fitted, components=(replace(one, nodes=nodes),) * self.k).values(params)

        return self._node_count.enough(self.nodes, values, self.frame.units.weights())

    def suited_to(self, estimate: Estimate) -> Self:
        """Also give the random effects the nodes that an estimate needs."""
        model = super().suited_to(estimate)
        if self.method != "quadrature":
            return model
        nodes = self._enough_nodes(estimate)[0]
        return model if nodes == self.nodes else replace(model, nodes=nodes, built=model.process)

    def likelihood_of(
        self, estimate: Estimate, data: ModelData
    ) -> tuple[Process, MixtureLikelihood]:
        """Give any subjects' process and likelihood, with nodes enough for their posteriors."""
        nodes = posterior_nodes(len(self.scaling.basis), self.nodes)
        return ClassModel.likelihood_of(replace(self, nodes=nodes), estimate, data)

    def _component_start(self, start: Floats) -> Floats:
        size = len(self.frame.design.auxiliaries["random"].names)
        spread = np.sqrt(np.log1p(self.process.variance_at(start)) / size + 0.04)
        return np.append(start, (spread * np.eye(size))[np.tril_indices(size)])

    def _multipliers(
        self, loglik: SubjectLikelihood, process: Process, params: Floats
    ) -> tuple[Floats, Floats]:
        assert isinstance(loglik, EffectsLikelihood)
        return loglik.multipliers(params)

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
        if doubt := self._inaccuracy(estimate):
            notes.append(doubt)
            warn(doubt)
        return notes

    def _inaccuracy(self, estimate: Estimate) -> str | None:
        """Say so if the integral over the effects may be wrong enough to matter."""
        rows, size = self._rows, len(self.scaling.basis)
        if self.method == "quadrature":
            finest = self.nodes >= self._node_count.rules[-1]
            error = self._enough_nodes(estimate)[1] if finest else 0
            if not error > max(_HARMLESS, self._node_count.tolerance):
                return None
            return (
                f"Quadrature with {self.nodes} nodes for each effect, the most that can be afforded, "
                f"may leave an error of {error:.2g} in the log likelihood. Use fewer random effects."
            )
        events = rows.subjects.sum(rows.counts)
        if rows.logistic:
            events = np.minimum(events, rows.subjects.sum(1 - rows.counts))
        loadings = rows.effects @ triangle(estimate.params[-self._n_entries :])
        variance = np.mean(np.sum(loadings**2, axis=1))
        if np.median(events) >= _FEW_EVENTS * size or variance < _SMALL_VARIANCE:
            return None
        name = "The h-likelihood" if self.method == "hlik" else "Laplace's approximation"
        remedy = "method='quadrature'" if size <= MOST_EFFECTS else "fewer random effects"
        return (
            f"{name} is biased on sparse counts, and most subjects have fewer than "
            f"{_FEW_EVENTS * size} events{' or prompts' * rows.logistic}. The variances, AIC and "
            f"forecasts may be far out. Use {remedy}."
        )

    def describe(self, estimate: Estimate) -> Description:
        """Name the estimator and the random effects."""
        facts = [("Estimator", self._method(estimate, METHODS[self.method]))]
        if self.method == "quadrature":
            rule = " x ".join([str(self.nodes)] * len(self.scaling.basis))
            facts.append(("Quadrature", f"adaptive Gauss-Hermite, {rule} nodes"))
        terms = self.frame.design.auxiliaries["random"].terms
        facts += [
            ("Random effects", ", ".join(t.name if t.factors else "intercept" for t in terms)),
            ("Rate ratios", "within-subject"),
            ("Curves", "population averages"),
        ]
        facts += self._class_facts() if self.has_classes else []
        return Description(
            self._title("Mixed Poisson process model"),
            facts,
            "a Poisson process, given normal random effects",
        )

    def to_state(self) -> dict[str, Any]:
        """Describe all but the frame in plain values."""
        own = {"method": self.method, "nodes": self.nodes, "scaling": asdict(self.scaling)}
        return super().to_state() | own

    @classmethod
    def from_state(cls, frame: ModelFrame, state: State) -> Self:
        """Undo `to_state`."""
        own = {"method": state["method"], "nodes": state.get("nodes", 1)}
        return cls(frame, scaling=Scaling(**state["scaling"]), **own, **cls._fields(state))
