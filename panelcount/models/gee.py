"""Generalised estimating equations for the proportional mean model."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Self, Unpack

import numpy as np

from panelcount.arguments import (
    DataArguments,
    check_choice,
    check_flag,
    is_number,
    with_data_arguments,
)
from panelcount.errors import DataError, first_few, warn
from panelcount.formula.design import Design
from panelcount.formula.frame import ModelFrame, build_frame
from panelcount.models.base import BaseModel
from panelcount.models.gee_curve import CumulativeCurve, Span, after_earliest_entry
from panelcount.models.gee_setup import Problem, on_grid, set_up, starting_values
from panelcount.numerics.arrays import Floats
from panelcount.numerics.estimate import Estimate
from panelcount.numerics.families import Family
from panelcount.numerics.frailty import Gamma
from panelcount.numerics.gee import GEEEstimator
from panelcount.numerics.likelihood import CountLikelihood
from panelcount.numerics.nhpp import ProcessEstimator
from panelcount.numerics.solver import Control
from panelcount.results.adequacy import AdequacyResults
from panelcount.results.fit import Description

_COVARIANCES = {
    "frailty": "frailty working covariance",
    "poisson": "Poisson working covariance",
    "independence": "independence working covariance for running totals",
}
_DISPERSIONS = {
    "zeger": "Zeger's two-stage moment estimate",
    "breslow": "Breslow's two-stage Pearson estimate",
    "pseudo": "pseudo-likelihood",
    "ml": "maximum likelihood, gamma frailty",
}


@dataclass(frozen=True)
class _Settings:
    cov: str
    dispersion: str | float
    monotone: bool

    @classmethod
    def checked(cls, cov: str, dispersion: Any, monotone: bool) -> "_Settings":
        check_choice("cov", cov, tuple(_COVARIANCES))
        check_flag("monotone", monotone)
        if isinstance(dispersion, str):
            check_choice("dispersion", dispersion, tuple(_DISPERSIONS))
        elif is_number(dispersion) and dispersion >= 0:
            dispersion = float(dispersion)
        else:
            raise ValueError(
                f"dispersion must name an estimator or be a number of 0 or more: {dispersion!r}."
            )
        if cov != "frailty" and dispersion not in ("zeger", 0.0):
            raise ValueError(f"dispersion= needs cov='frailty'; cov={cov!r} has no frailty.")
        return cls(cov, dispersion, bool(monotone))


def _check_terms(design: Design) -> None:
    if not design.time_factors:
        raise DataError(
            f"The formula has no term in the time column {design.time!r}, so it says nothing of "
            f"how the mean grows. Add bs({design.time}) for a flexible baseline or "
            f"np.log({design.time}) for a Weibull, or name another column with time=."
        )
    for name, factor in design.factors.items():
        if factor.expression.calls("ps"):
            raise DataError(f"gee fits no penalties, so it cannot take {name}. Use bs(), or nhpp.")
        if name in design.time_factors and factor.levels is not None:
            raise DataError(
                f"{name} makes categories of time, which cannot build a cumulative mean. For an "
                "effect that applies to whole rows, such as a period or season, make it a column."
            )


class GEE(BaseModel):
    r"""The proportional mean model for panel counts, fitted by estimating equations.

    Make one with `from_formula`, which is also available as ``panelcount.gee``. The count of an
    interval :math:`(s, t]` with covariates :math:`x` has the mean

    .. math:: \{\Lambda_0(t) - \Lambda_0(s)\} \exp(x^T \beta),

    where the terms in time make up :math:`\log \Lambda_0`.
    """

    saved_as = "gee"
    _results = AdequacyResults
    _row_caches = ("_estimator", "_problem")

    def __init__(self, frame: ModelFrame, settings: _Settings, span: Span) -> None:
        super().__init__(frame)
        self._settings, self._span = settings, span

    @classmethod
    @with_data_arguments
    def from_formula(
        cls,
        formula: str,
        data: Any,
        cov: str = "frailty",
        *,
        dispersion: str | float = "zeger",
        monotone: bool = True,
        strata: str | None = None,
        **arguments: Unpack[DataArguments],
    ) -> Self:
        r"""Set up a GEE model for counts of events between visits.

        The count of an interval :math:`(s, t]` has the mean
        :math:`\{\Lambda_0(t) - \Lambda_0(s)\} \exp(x^T \beta)`.

        Parameters
        ----------
        formula : str
            Such as ``"N ~ bs(t, df=6) + treat"``. The terms in time build the log cumulative mean:
            ``bs(t, ...)``, bare ``bs(t)``, or ``np.log(t)`` for a Weibull. The other terms, and
            any ``offset(x)``, multiply each interval's count and may change from row to row.
        data : table or path
            One row for each visit: a pandas, Polars or Arrow table, a dict of columns, or a file
            for `read_data`. It is never changed.
        cov : {"frailty", "poisson", "independence"}, default "frailty"
            Working covariance: that of a Poisson process with a frailty, that of a Poisson
            process, or independent running totals.
        dispersion : {"zeger", "breslow", "pseudo", "ml"} or float, default "zeger"
            How the frailty variance is estimated, or its fixed value.
        monotone : bool, default True
            Whether the cumulative mean is kept from decreasing.
        strata : str, optional
            A column whose levels each get their own baseline.
        {data_arguments}

        Returns
        -------
        GEE
            The model; call its `fit`.

        Raises
        ------
        DataError
            If the table or formula cannot be analysed. The message says where, and what to do.

        References
        ----------
        Hua, L. and Zhang, Y. (2012). Spline-based semiparametric projected generalized estimating
        equation method for panel count data. *Biostatistics* 13.

        Examples
        --------
        >>> import panelcount as pcm
        >>> res = pcm.gee("N ~ bs(t) + number + size + treat", pcm.datasets.load_bladder()).fit()
        >>> print(f"{res.params['treat[T.thiotepa]']:.3f}")
        -1.084
        """
        settings = _Settings.checked(cov, dispersion, monotone)
        frame = build_frame(
            formula,
            data,
            **arguments,
            strata=strata,
            evaluated_starts=after_earliest_entry,
        )
        _check_terms(frame.design)
        model = cls(
            frame, settings, Span.of(frame.design, frame.sample.rows, frame.sample.intervals)
        )
        _ = model._problem  # A design that cannot be fitted is refused here, not by fit().
        return model

    @cached_property
    def _problem(self) -> Problem:
        return set_up(self._frame.design, self._frame.sample, self._span, self._settings.monotone)

    @cached_property
    def _estimator(self) -> GEEEstimator:
        problem, sample = self._problem, self._frame.sample
        return GEEEstimator(
            problem.increments,
            problem.running_totals,
            sample.counts,
            sample.intervals.subjects,
            problem.coordinates,
            self._settings.cov,
            self._settings.dispersion,
        )

    def _under(self, family: Family) -> ProcessEstimator:
        """Give the maximum likelihood estimator of the same mean under a family of frailties."""
        own = self._estimator
        kernel = CountLikelihood(own.increments, own.counts, own.subjects, family)
        return ProcessEstimator(
            kernel, own.coordinates.extended(family.bounds), (), family.bounds.shape[1]
        )

    @property
    def _curve(self) -> CumulativeCurve:
        return CumulativeCurve(self._frame.design, self._span, self._settings.monotone)

    def _frailty(self, estimate: Estimate) -> Gamma:
        return Gamma(estimate.dispersion)

    def _estimate(self, start: Floats | None, control: Control) -> tuple[Estimate, list[str]]:
        estimate = self._estimator.fit(self._feasible_start(start), control)
        return estimate, [*self._check_monotone(estimate), *self._baseline_notes(estimate)]

    def _feasible_start(self, given: Floats | None) -> Floats:
        sample, estimator = self._frame.sample, self._estimator
        if given is None:
            elapsed = sample.intervals.stop - self._curve.limits(sample.rows)[0]
            starts = starting_values(self._problem, sample, elapsed)
        else:
            starts = iter([estimator.coordinates.working(given)])
        likelihood = estimator.likelihood(self._settings.cov, np.ones(estimator.n_subjects))
        for start in starts:
            if np.isfinite(likelihood.value(start)):
                return start
        if given is not None:
            raise ValueError("start_params must give every interval with events a positive mean.")
        raise DataError(
            f"The terms in time, {first_few(self._frame.design.time_factors)}, give no mean that "
            "rises through every interval with events. They build the log of the cumulative mean: "
            "include a rising term, such as bs() or np.log() of the time."
        )

    def _check_monotone(self, estimate: Estimate) -> list[str]:
        """Look for a falling mean where no bounds rule one out.

        If there is none, the free optimum is also the constrained one.
        """
        if self._problem.constrained:
            return []
        design, intervals = self._frame.design, self._frame.sample.intervals
        means = self._problem.increments.values(self._problem.coordinates.working(estimate.params))
        negative = means < -1e-9 * np.abs(means).mean()
        logs = [matrix @ estimate.params + offset for matrix, offset in on_grid(design, self._span)]
        if not negative.any() and all(np.diff(log).min() > -1e-9 for log in logs):
            return []
        if self._settings.monotone:
            raise DataError(
                "The fitted mean falls, and monotone=True can prevent that only when the formula "
                "has a single term in time, such as bs(t) or np.log(t). Use strata= for a baseline "
                "in each group, or pass monotone=False."
            )
        if negative.any() and self._settings.cov != "independence":
            warn(
                f"With monotone=False the fitted mean falls, so that some expected counts are "
                f"negative ({intervals.describe(negative)}). The working covariance then makes no "
                "sense, and the fit can be far off; prefer monotone=True."
            )
        return ["The fitted cumulative mean falls in places; monotone=True would prevent that."]

    def _baseline_notes(self, estimate: Estimate) -> list[str]:
        design, sample, notes = self._frame.design, self._frame.sample, []
        events = np.bincount(design.stratum(sample.rows), sample.counts)
        if empty := [repr(design.strata_levels[i]) for i in np.flatnonzero(events == 0)]:
            notes.append(
                f"Stratum {first_few(empty)} of {design.strata} has no events, so its baseline is "
                "zero and its intercept minus infinity."
            )
            warn(notes[-1])
        elif estimate.held.shape[1] > estimate.infinite.shape[1]:
            notes.append(
                "Some baseline coefficients have no finite or no unique value, as happens when the "
                "mean stays at zero for a while. They are held fixed; read the curve, not them."
            )
        if self._span.zero.any():
            entries = first_few(f"{time:g}" for time in self._span.zero)
            notes.append(f"The baseline counts events from the earliest entry, at time {entries}.")
        return notes

    def _describe(self, estimate: Estimate) -> Description:
        cov, rule, monotone = self._settings.cov, self._settings.dispersion, self._settings.monotone
        shape = "monotone" if monotone else "unconstrained"
        facts = [("Estimator", f"GEE, {_COVARIANCES[cov]}, {shape} mean")]
        if cov == "frailty":
            method = _DISPERSIONS[rule] if isinstance(rule, str) else "fixed"
            facts.append(("Frailty variance", f"{estimate.dispersion:.4g} ({method})"))
        caveat = {
            "independence": "that a subject's running totals are independent, which they are not",
            "poisson": "a Poisson process, with no differences between subjects",
            "frailty": "a Poisson process, given each subject's frailty",
        }[cov]
        return Description("Proportional mean model for panel counts", facts, caveat)

    def _to_state(self) -> dict[str, Any]:
        return {"settings": asdict(self._settings), "span": asdict(self._span)}

    @classmethod
    def _from_state(cls, frame: ModelFrame, state: Mapping[str, Any]) -> Self:
        return cls(frame, _Settings(**state["settings"]), Span(**state["span"]))


gee = GEE.from_formula
