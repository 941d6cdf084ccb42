"""Generalised estimating equations for the proportional mean model."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, Self, Unpack

import numpy as np

from panelcount.api.base import BaseModel, Labels
from panelcount.arguments import DataArguments, with_data_arguments
from panelcount.errors import DataError, first_few, warn
from panelcount.fitted.fit import Description
from panelcount.formula.splines import numbered_steps
from panelcount.frame.model_frame import ModelFrame, build_frame
from panelcount.models.gee.curve import CumulativeCurve, Span, after_earliest_entry
from panelcount.models.gee.settings import Settings, check_terms
from panelcount.models.gee.setup import Problem, negative_counts, on_grid, set_up, starting_values
from panelcount.models.gee.steps import StepProblem, given_coefficients, step_breaks
from panelcount.numerics.arrays import Floats
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.estimators.gee import ShardedGEEEstimator, TwoStageEstimator
from panelcount.numerics.estimators.poisson_process import ProcessEstimator
from panelcount.numerics.frailty.distributions import Gamma
from panelcount.numerics.frailty.families import Family
from panelcount.numerics.solver import Control
from panelcount.results.adequacy import AdequacyResults


class GEE(BaseModel):
    r"""The proportional mean model for panel counts, fitted by estimating equations.

    Make one with `from_formula`, which is also available as ``panelcount.gee``. The count of an
    interval :math:`(s, t]` with covariates :math:`x` has the mean

    .. math:: \{\Lambda_0(t) - \Lambda_0(s)\} \exp(x^T \beta),

    where the terms in time make up :math:`\log \Lambda_0`.
    """

    saved_as = "gee"
    _results = AdequacyResults
    _row_caches = ("_estimator", "_problem", "_steps")

    def __init__(
        self, frame: ModelFrame, settings: Settings, span: Span, jumps: Floats | None = None
    ) -> None:
        super().__init__(frame)
        self._settings, self._span = settings, span
        self._jumps = jumps  # The working parameters of a step baseline, once it is fitted.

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
            ``bs(t, ...)``, bare ``bs(t)``, ``np.log(t)`` for a Weibull, ``steps(t, breaks=)``, or
            bare ``steps(t)`` for the nonparametric estimate. The other terms, and any
            ``offset(x)``, multiply each interval's count and may change from row to row.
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
        settings = Settings.checked(cov, dispersion, monotone)
        with numbered_steps(settings.monotone):
            frame = build_frame(
                formula,
                data,
                **arguments,
                distributable=True,
                strata=strata,
                evaluated_starts=after_earliest_entry,
            )
        check_terms(frame.design)
        stepped, breaks = step_breaks(frame.design, settings.monotone)
        if stepped and frame.partitions is not None:
            raise DataError(
                "steps() needs all rows in memory. Use bs(), or the Dask DataFrame's compute()."
            )
        settings = replace(settings, stepped=stepped, breaks=breaks)
        model = cls(
            frame, settings, Span.of(frame.design, frame.extent.rows, frame.extent.intervals)
        )
        _ = model._estimator  # A design that cannot be fitted is refused here, not by fit().
        for doubt in model._steps.doubts if stepped else []:
            warn(doubt)
        return model

    @cached_property
    def _problem(self) -> Problem:
        return set_up(self._frame.design, self._frame.shards(), self._span, self._settings.monotone)

    @cached_property
    def _steps(self) -> StepProblem:
        return StepProblem.of(self._frame.design, self._frame.data, self._span, self._settings)

    @cached_property
    def _estimator(self) -> TwoStageEstimator:
        if self._settings.stepped:
            return replace(self._steps.estimator, whole=self._jumps)
        return self._estimator_for(self._problem)

    def _estimator_for(self, problem: Problem) -> TwoStageEstimator:
        return ShardedGEEEstimator(
            problem.parts, problem.coordinates, self._settings.cov, self._settings.dispersion
        )

    def _under(self, family: Family) -> ProcessEstimator:
        """Give the maximum likelihood estimator of the same mean under a family of frailties."""
        if self._settings.stepped or not self._frame.is_sharded:
            return self._estimator.under(family)
        # Tests of adequacy work on rows, so they get the table in one piece.
        whole = set_up(
            self._frame.design,
            self._frame.data.cut(self._frame.sizes.rows),
            self._span,
            self._settings.monotone,
        )
        return self._estimator_for(whole).under(family)

    @property
    def _curve(self) -> CumulativeCurve:
        return CumulativeCurve(self._frame.design, self._span, self._settings.monotone)

    def _frailty(self, estimate: Estimate) -> Gamma:
        return Gamma(estimate.dispersion)

    def _estimate(self, start: Floats | None, control: Control) -> tuple[Estimate, list[str]]:
        if self._settings.stepped:
            return self._estimate_steps(start, control)
        estimate = self._estimator.fit(self._feasible_start(start), control)
        return estimate, [*self._check_monotone(estimate), *self._baseline_notes(estimate)]

    def _estimate_steps(self, start: Floats | None, control: Control) -> tuple[Estimate, list[str]]:
        """Find the jumps, and give this copy of the model the design that has just those."""
        steps, frame = self._steps, self._frame
        estimate = steps.estimator.fit(steps.start(start), control)
        assert estimate.working is not None
        self._jumps = estimate.working
        self._frame = replace(frame, design=steps.design(frame.design, self._jumps))
        self._span = steps.span(self._span, self._jumps, self._settings.breaks is not None)
        self.data = Labels(frame.response.code, self._frame.design.names)
        self.__dict__.pop("_estimator", None)
        return estimate, [*steps.summary(self._jumps), *self._baseline_notes(estimate)]

    def _checked_start(self, start_params: Any) -> Floats | None:
        if self._settings.stepped and start_params is not None:
            return given_coefficients(self._frame.design, start_params)
        return super()._checked_start(start_params)

    def _feasible_start(self, given: Floats | None) -> Floats:
        frame, estimator = self._frame, self._estimator
        if given is None:
            starts = starting_values(frame.design, self._problem, self._span, frame.sizes.events)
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
        design, negative = self._frame.design, negative_counts(self._problem, estimate.params)
        logs = [matrix @ estimate.params + offset for matrix, offset in on_grid(design, self._span)]
        if not negative and all(np.diff(log).min() > -1e-9 for log in logs):
            return []
        if self._settings.monotone:
            raise DataError(
                "The fitted mean falls, and monotone=True can prevent that only when the formula "
                "has a single term in time, such as bs(t) or np.log(t). Use strata= for a baseline "
                "in each group, or pass monotone=False."
            )
        if negative and self._settings.cov != "independence":
            warn(
                f"With monotone=False the fitted mean falls, so that some expected counts are "
                f"negative ({negative}). The working covariance then makes no "
                "sense, and the fit can be far off; prefer monotone=True."
            )
        return ["The fitted cumulative mean falls in places; monotone=True would prevent that."]

    def _baseline_notes(self, estimate: Estimate) -> list[str]:
        design, size, notes = self._frame.design, len(self._span.zero), []
        events = self._frame.shards().sum(
            lambda s: np.bincount(design.stratum(s.rows), s.counts, size)
        )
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
        return self._settings.describe(estimate.dispersion)

    def _to_state(self) -> dict[str, Any]:
        return {
            "settings": asdict(self._settings),
            "span": asdict(self._span),
            "jumps": self._jumps,
        }

    @classmethod
    def _from_state(cls, frame: ModelFrame, state: Mapping[str, Any]) -> Self:
        return cls(frame, Settings(**state["settings"]), Span(**state["span"]), state["jumps"])


gee = GEE.from_formula
