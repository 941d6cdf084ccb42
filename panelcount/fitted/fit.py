"""A finished fit: a model with its estimate and covariance."""

from dataclasses import dataclass, replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelcount.errors import DataWarning, counted, first_few, warn
from panelcount.formula.design import Design
from panelcount.formula.scaling import covariate_columns
from panelcount.frame.model_data import ModelData
from panelcount.frame.model_frame import ModelFrame
from panelcount.inference import small_sample
from panelcount.inference.covariance import Covariance, CovarianceRequest, estimable
from panelcount.inference.resampling import Resampler
from panelcount.inference.sandwich import influence, robust
from panelcount.models.curve import Curve
from panelcount.models.heterogeneity import Heterogeneity
from panelcount.models.interface import FitOptions, Model
from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.influence import Gradients
from panelcount.numerics.solver import Control

_FEWEST_FOR_SANDWICH = 5


@dataclass(frozen=True)
class Fit:
    """A model with its estimate and covariance.

    `sandwich_errors` accompany a bootstrap, whose studentized intervals need them. With
    `own_curve`, the fit stands for a part of the model, such as one class.
    """

    model: Model
    estimate: Estimate
    control: Control
    notes: list[str]
    covariance: Covariance
    sandwich_errors: Floats | None = None
    own_curve: Curve | None = None

    @classmethod
    def of(cls, model: Model, options: FitOptions) -> "Fit":
        """Fit a model, with no covariance yet."""
        model, estimate, notes = model.fit(options)
        return cls(model, estimate, options.control, notes, Covariance("none", np.empty((0, 0))))

    def with_warnings(self) -> "Fit":
        """Warn of anything amiss with the estimate."""
        for message, category in self.estimate_problems():
            warn(message, category)
        return self

    def with_covariance(self, request: CovarianceRequest) -> "Fit":
        """Give the same estimate with another covariance."""
        design, resampler = self.design, self.resampler()
        plain = covariate_columns(design) & ~design.columns_where(design.is_spline)
        n_classes = len(self.params) // len(design.names)
        needed = (plain.sum() + len(design.strata_levels)) * n_classes + 1
        covariance = request.compute(
            resampler, len(resampler.units) >= max(needed, _FEWEST_FOR_SANDWICH)
        )
        errors = None
        if covariance.kind == "bootstrap":
            errors = np.sqrt(np.diag(robust(resampler.equations())))
        fit = replace(self, covariance=covariance, sandwich_errors=errors)
        for message, category in fit.covariance_problems():
            warn(message, category)
        return fit

    def resampler(self) -> Resampler:
        """Give the means to resample the independent units around the estimate."""
        return Resampler(self.model.estimator, self.estimate, self.control, self.frame.units)

    @property
    def frame(self) -> ModelFrame:
        """The model frame."""
        return self.model.frame

    @property
    def design(self) -> Design:
        """The design."""
        return self.frame.design

    @property
    def data(self) -> ModelData:
        """The fitted rows."""
        return self.frame.data

    @property
    def curve(self) -> Curve:
        """The fitted mean."""
        return self.own_curve or self.model.curve

    @property
    def heterogeneity(self) -> Heterogeneity:
        """How subjects with the same covariates differ."""
        return self.model.heterogeneity(self.estimate)

    @property
    def params(self) -> Floats:
        """The coefficients, without any parameters of the frailty."""
        return self.estimate.params[: len(self.coefficients.names)]

    @property
    def matrix(self) -> Floats:
        """The covariance of the coefficients."""
        return self.covariance.matrix[: len(self.params), : len(self.params)]

    @property
    def coefficients(self) -> Design:
        """The design, with the terms and names of the reported coefficients."""
        return self.model.coefficients

    def padded(self, gradients: Floats) -> Floats:
        """Add zeros to gradients that stop at the coefficients."""
        return self.covariance.split(gradients)[0]

    @property
    def infinite(self) -> Flags:
        """Which coefficients have no finite estimate."""
        return np.asarray(self.estimate.infinite.any(axis=1))[: len(self.params)]

    def errors(self, gradients: Gradients, extra: Floats | None = None) -> Floats:
        """Give the standard errors of functions of the parameters, from their gradients.

        `extra` (G, m) is each unit's influence on the functions with the parameters fixed, such as
        a mean over subjects has. It adds its own squares to the variance and, unless that is
        model-based, twice its products with the influence through the parameters.
        """
        errors = self.covariance.errors(gradients, self.estimate.infinite)
        if extra is None:
            return errors
        through = np.zeros(1)
        if self.covariance.kind not in ("naive", "none"):
            g, h = self.covariance.split(gradients)
            through = influence(self.resampler().equations(), g)
            if h is not None and self.covariance.baseline:
                through += np.vstack([*self.covariance.baseline.influence.on(h)])
        return np.sqrt(np.maximum(errors**2 + np.sum(extra * (extra + 2 * through), axis=0), 0))

    def errors_and_df(
        self, gradients: Gradients, method: str = "wald", extra: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Give standard errors with degrees of freedom, which are infinite unless "small_sample"."""
        if method != "small_sample":
            return self.errors(gradients, extra), np.full(gradients.shape[0], np.inf)
        if len(self.frame.units) == 1:
            raise ValueError(
                "method='small_sample' measures how subjects differ, so it needs several."
            )
        g, h = self.covariance.split(gradients)
        errors, df = small_sample.errors_and_df(self.resampler(), g, h)
        return np.where(estimable(g, self.estimate.infinite), errors, np.nan), df

    def estimate_problems(self) -> list[tuple[str, type[Warning]]]:
        """List what makes the estimates unsafe, for a warning and for the summary."""
        problems: list[tuple[str, type[Warning]]] = []
        if not self.estimate.converged:
            steps = counted(self.estimate.iterations, "iteration")
            message = (
                f"The fit did not converge in {steps}, so its numbers are not final. Raise "
                "maxiter, or simplify the model."
            )
            problems.append((message, ConvergenceWarning))
        if self.infinite.any():
            names = first_few(np.array(self.coefficients.names)[self.infinite], 10)
            message = (
                f"These coefficients are infinite or not determined by the data: {names}. This "
                "happens when a group has no events. The values shown are where the search "
                "stopped, and have no standard errors; the other estimates stand."
            )
            problems.append((message, DataWarning))
        return problems

    def covariance_problems(self) -> list[tuple[str, type[Warning]]]:
        """List what makes the covariance unsafe, for a warning and for the summary."""
        covariance = self.covariance
        if not covariance.n_failed:
            return []
        message = (
            f"{covariance.n_failed} of {covariance.n_resamples} {covariance.kind} resamples failed "
            "and are left out, so standard errors may be too small. A resample fails if it does "
            "not converge or leaves a coefficient infinite or unknown."
        )
        return [(message, ConvergenceWarning)]

    def without_rows(self) -> "Fit":
        """Drop everything that is held by row or by subject."""
        model = self.model.with_frame(self.frame.without_rows())
        return replace(self, model=model, covariance=self.covariance.without_units())
