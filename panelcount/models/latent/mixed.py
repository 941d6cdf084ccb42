"""Poisson processes with normal random intercepts and slopes."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, Self, Unpack

import numpy as np

from panelcount.arguments import DataArguments, check_choice, with_data_arguments
from panelcount.errors import DataError, first_few, warn
from panelcount.fitted.fit import Description
from panelcount.formula.scaling import Scaling, check_rank
from panelcount.frame.model_frame import ModelFrame, build_frame
from panelcount.models.latent.base import ClassModel, check_classes
from panelcount.models.latent.curve import ClassCurve
from panelcount.models.rate.base import span_of
from panelcount.models.rate.process import Process
from panelcount.models.rate.sampled import SampledProcess, sampling_arguments
from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.likelihoods.laplace import LaplaceEstimator, LaplaceLikelihood, triangle
from panelcount.numerics.likelihoods.posterior_modes import EffectRows, products
from panelcount.results.mixed import MixedResults

_MOST_EFFECTS = 8
_METHODS = {"laplace": "Laplace marginal likelihood", "hlik": "h-likelihood"}


def _has_slopes(random: Any) -> bool:
    return str(random).rpartition("~")[2].strip() != "1"


def _scale_effects(frame: ModelFrame) -> Scaling:
    """Scale the random terms, refusing any whose covariance the data cannot determine."""
    data, auxiliary = frame.data, frame.design.auxiliary("random")
    effects = frame.design.auxiliary_matrix("random", data.rows)
    scaling = Scaling.of(auxiliary, effects)
    effects = scaling.apply(effects)
    check_rank(auxiliary, effects.T @ effects, scaling.basis, 0)
    # A subject shows only Z @ covariance @ Z.T, so no change of the covariance may leave that alone.
    basis = np.linalg.qr(effects).Q
    grams = products(data.intervals.subjects, basis, basis)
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


class Mixed(ClassModel):
    r"""A rate whose coefficients vary between subjects as a normal law, or a mixture of them.

    Make one with `from_formula`, which is also available as ``panelcount.mixed``. Subject :math:`i`
    has the rate :math:`\exp\{x(t)^T \beta + z(t)^T b_i\}` with :math:`b_i \sim N(0, \Sigma)`.
    """

    saved_as = "mixed"
    _results = MixedResults

    def __init__(
        self, frame: ModelFrame, span: list[float], wanted: int | str, method: str, scaling: Scaling
    ) -> None:
        self._method_name, self._scaling = method, scaling
        super().__init__(frame, span, wanted)

    @classmethod
    @with_data_arguments
    def from_formula(
        cls,
        formula: str,
        data: Any,
        random: str = "~ 1",
        *,
        k: int | str = 1,
        method: str = "laplace",
        observed: str = "panel",
        density: str | float | None = None,
        event_prob: str | float | None = None,
        integral: str | None = None,
        **arguments: Unpack[DataArguments],
    ) -> Self:
        r"""Set up the rate :math:`\exp\{x(t)^T \beta + z(t)^T b\}` with normal random effects.

        Parameters
        ----------
        formula : str
            The fixed part of the log rate, as in `nhpp`.
        data : table or path
            One row for each interval or assessment. It is never changed.
        random : str, default "~ 1"
            The terms whose coefficients vary between subjects, such as ``"~ 1 + x"``; at most 8
            columns, which hold their row's value and so cannot be functions of time.
        k : int or "auto", default 1
            The number of normal laws that are mixed. Each has its own mean for every random term,
            and all have one covariance.
        method : {"laplace", "hlik"}, default "laplace"
            The Laplace marginal likelihood, or the h-likelihood of Lee and Nelder (1996).
        observed, density, event_prob, integral
            How the events and covariates were seen, as in `nhpp`. With random slopes the default
            `integral` is "waagepetersen", as the other takes the prompts' noise for their variance.
        {data_arguments}

        Returns
        -------
        Mixed
            The model; call its `fit`.

        References
        ----------
        Kulvanich (2013), chapter 3.
        """
        check_choice("method", method, tuple(_METHODS))
        auxiliaries = {"membership": "~ 1", "random": random}
        if observed == "sampled" and integral is None and _has_slopes(random):
            integral = "waagepetersen"
        seen = sampling_arguments(observed, density, event_prob, integral)
        # The class means of the random terms are coefficients, so those terms join the formula.
        frame = build_frame(
            formula,
            data,
            marked=None if k == 1 else random,
            auxiliaries=auxiliaries,
            **seen,
            **arguments,
        )
        check_classes(k, frame)
        auxiliary = frame.design.auxiliaries["random"]
        if len(auxiliary.names) > _MOST_EFFECTS:
            raise DataError(
                f"random has {len(auxiliary.names)} columns; the limit is {_MOST_EFFECTS}."
            )
        if k != 1 and (auxiliary.terms[0].factors or frame.design.terms[0].factors):
            raise DataError(
                "A mixture of normals needs an intercept, in the formula and in random."
            )
        if frame.sizes.subjects < 2:
            raise DataError(
                "Random effects need more than one subject. Check groups=, or use nhpp."
            )
        model = cls(frame, span_of(frame), k, method, _scale_effects(frame))
        model._process.check_rank()
        return model

    @property
    def _n_entries(self) -> int:
        size = len(self._frame.design.auxiliaries["random"].names)
        return size * (size + 1) // 2

    @property
    def _own(self) -> Flags:
        design = self._frame.design
        own = design.columns_where(
            lambda term: not term.factors or sorted(term.factors) in design.marked
        )
        return np.append(own, np.zeros(self._n_entries, dtype=bool))

    def _component(self, process: Process) -> LaplaceEstimator:
        data, design = process.frame.data, self._frame.design
        effects, auxiliary, scaling = (
            design.auxiliary_matrix("random", data.rows),
            design.auxiliaries["random"],
            self._scaling,
        )
        scaled = np.asfortranarray(scaling.apply(effects))
        rows = EffectRows(data.counts, data.intervals.subjects, scaled)
        loglik = LaplaceLikelihood(process.mean, rows, process.event_times)
        if isinstance(process, SampledProcess) and process.logistic:
            loglik = LaplaceLikelihood(process.odds, replace(rows, logistic=True))
        unbounded = np.outer([-np.inf, np.inf], np.ones(self._n_entries))
        return LaplaceEstimator(
            loglik,
            process.coordinates.extended(unbounded),
            process.smooths,
            self._n_entries,
            hierarchical=self._method_name == "hlik",
            intercept=None if auxiliary.terms[0].factors else scaling.basis[0],
        )

    def _component_start(self, start: Floats) -> Floats:
        size = len(self._frame.design.auxiliaries["random"].names)
        spread = np.sqrt(np.log1p(self._process.variance_at(start)) / size + 0.04)
        return np.append(start, (spread * np.eye(size))[np.tril_indices(size)])

    def _multipliers(self, loglik: Any, process: Process, params: Floats) -> tuple[Floats, Floats]:
        return loglik.at_modes(params).multipliers()

    @property
    def _curve(self) -> ClassCurve:
        return ClassCurve(self._rate, self._index, scaling=self._scaling)

    def _class_variances(self, estimate: Estimate) -> Floats:
        return np.zeros(self._k)

    def _notes(self, estimate: Estimate) -> list[str]:
        notes = super()._notes(estimate)
        if not np.diag(triangle(estimate.params[-self._n_entries :])).all():
            notes.append(
                "The covariance of the random effects is singular: a variance is zero, or a "
                "correlation is 1 or -1. That is the estimate, and it is held fixed for the errors."
            )
        terms, integral = self._frame.design.auxiliaries["random"].terms, self._frame.roles.integral
        if integral == "horvitz_thompson" and any(term.factors for term in terms):
            notes.append(
                "The Horvitz-Thompson estimate takes the noise of the prompts for variance of the "
                "slopes, which biases them and any classes. Use integral='waagepetersen'."
            )
            warn(notes[-1])
        return notes

    def _describe(self, estimate: Estimate) -> Description:
        facts = [("Estimator", self._method(estimate, _METHODS[self._method_name]))]
        terms = self._frame.design.auxiliaries["random"].terms
        facts += [
            ("Random effects", ", ".join(t.name if t.factors else "intercept" for t in terms))
        ]
        facts += self._class_facts() if self._wanted != 1 else []
        return Description(
            self._title("Mixed Poisson process model"),
            facts,
            "a Poisson process, given normal random effects",
        )

    def _to_state(self) -> dict[str, Any]:
        return {
            **self._class_state(),
            "method": self._method_name,
            "scaling": asdict(self._scaling),
        }

    @classmethod
    def _from_state(cls, frame: ModelFrame, state: Mapping[str, Any]) -> Self:
        return cls(
            frame, state["span"], state["wanted"], state["method"], Scaling(**state["scaling"])
        )._restored(state)


mixed = Mixed.from_formula
