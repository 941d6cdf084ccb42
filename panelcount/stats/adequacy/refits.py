"""The mean of a `gee` or `nhpp` fit, estimated again by maximum likelihood under another frailty."""

from dataclasses import dataclass, replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelcount.errors import DataError, warn
from panelcount.fitted.fit import Fit
from panelcount.frame.model_frame import ModelFrame
from panelcount.models.gee.step_model import StepModel
from panelcount.models.interface import Refittable
from panelcount.numerics.arrays import Floats
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.estimators.poisson_process import ProcessEstimator
from panelcount.numerics.frailty import ByVariance, Family, Gamma, Known, dispersion
from panelcount.numerics.likelihoods.subject import WeightedLikelihood
from panelcount.numerics.solver import Control

POISSON = Known(Gamma())
_LARGEST_START = 10.0  # for a frailty variance


def gamma_family(fit: Fit) -> ByVariance:
    """Give the gamma distributions, on the scale that suits the fit's data."""
    return ByVariance(fit.frame.sizes.subjects / fit.frame.sizes.events)


def refittable(fit: Fit) -> Refittable:
    """Give a fit's model, if it can be fitted again under another frailty."""
    if not isinstance(fit.model, Refittable):
        raise TypeError(f"This test needs a fit of gee or nhpp, not of {fit.model.name}.")
    return fit.model


def is_maximum(fit: Fit) -> bool:
    """Tell whether a fit has a likelihood, and maximised it over all that it estimated."""
    return fit.model.likelihood is not None and fit.model.likelihood.maximised


def check_testable(fit: Fit) -> None:
    """Refuse a fit whose rows have been removed, or whose expected counts are only estimates."""
    _ = fit.data
    if not fit.frame.observation.has_intervals:
        raise ValueError(
            "This test needs panel counts or exact times. With observed='sampled', chance in the "
            "prompts would pass for a fault of the model. Use wald_test_terms() or compare()."
        )


def require_likelihood(frame: ModelFrame, what: str, independent: bool = True) -> None:
    """Refuse `what` under sampling weights, and under clusters if it needs `independent` subjects."""
    if frame.units.weighted:
        reason = "sampling weights leave none"
    elif independent and frame.units.n_clusters is not None:
        alike = (
            "a subject's types of event" if frame.roles.cluster is None else "a cluster's subjects"
        )
        reason = f"this one takes {alike} to be independent"
    else:
        return
    raise ValueError(
        f"{what} needs a likelihood, and {reason}. Test terms with wald_test_terms() or wald_test()."
    )


def maximized(fit: Fit) -> Estimate:
    """Give the fit's own estimate if it is a maximum, and else the one under a gamma frailty."""
    return fit.estimate if is_maximum(fit) else Refit.of(fit, gamma_family(fit)).estimate


def convergence_notes(*estimates: Estimate) -> list[str]:
    """Warn if any fit behind a result did not converge, and give the same words as a note."""
    if all(estimate.converged for estimate in estimates):
        return []
    message = (
        "A fit behind this result did not converge, so its numbers are not final. Raise maxiter "
        "in fit(), or simplify the model."
    )
    warn(message, ConvergenceWarning)
    return [message]


@dataclass(frozen=True)
class Refit:
    """An estimate of a fit's mean, with the estimator that gave it."""

    fit: Fit
    estimator: ProcessEstimator
    estimate: Estimate

    @classmethod
    def of(cls, fit: Fit, family: Family) -> "Refit":
        """Maximise the likelihood under a family, estimating any smoothness afresh."""
        estimator = refittable(fit).under(family)
        start = _feasible_start(fit)
        return cls._best(fit, estimator, start, None)

    def widened(self, family: Family) -> "Refit":
        """Maximise under another family with this fit's penalty, so that the two are nested."""
        size = self.estimator.nuisance.size - self.estimator.n_nuisance
        estimator = replace(refittable(self.fit).under(family), smooths=())
        penalty = np.pad(self._penalty[:size], (0, estimator.n_nuisance))
        return self._best(self.fit, estimator, self.working[:size], penalty)

    @classmethod
    def _best(
        cls, fit: Fit, estimator: ProcessEstimator, start: Floats, penalty: Floats | None
    ) -> "Refit":
        loglik, control = estimator.loglik, fit.control
        control = Control(max(control.maxiter, Control.maxiter), control.tol)
        expected = loglik.expected_totals(start)
        variance = dispersion.maximum_likelihood(loglik.totals, expected, np.ones(len(expected)))
        refits = [
            cls(fit, estimator, estimator.fit(np.append(start, own), control, penalty=penalty))
            for own in loglik.family.starts(min(variance, _LARGEST_START))
        ]
        best = max(refit.objective for refit in refits)
        return max(refits, key=lambda r: (r.objective > best - 1e-6, r.estimate.converged))

    @property
    def working(self) -> Floats:
        """The estimate in working coordinates."""
        return self.estimator.coordinates.working(self.estimate.params)

    @property
    def _penalty(self) -> Floats:
        return self.estimator.working_penalty(self.estimate)

    @property
    def objective(self) -> float:
        """The log likelihood, less any penalty."""
        penalty = np.nan_to_num(self._penalty, posinf=0.0)
        return self.estimate.llf - float(penalty @ self.working**2) / 2


def poisson_totals(fit: Fit) -> tuple[Floats, Floats, Estimate]:
    """Give subjects' observed and expected totals with no frailty, and the estimate behind them."""
    if isinstance(fit.model, StepModel):
        return fit.model.poisson_totals(fit.control)
    null = Refit.of(fit, POISSON)
    loglik = null.estimator.loglik
    return loglik.totals, loglik.expected_totals(null.working), null.estimate


def _feasible_start(fit: Fit) -> Floats:
    """Give the fit's coefficients in working coordinates, moved to where there is a likelihood.

    A fit to running totals can be flat, on the monotone constraint, where there are events.
    """
    estimator = refittable(fit).under(POISSON)
    space = estimator.coordinates
    likelihood = WeightedLikelihood(estimator.loglik, np.ones(estimator.n_subjects))
    own = space.working(fit.params)
    lower = np.where(space.lower == 0, 1e-2, space.lower)
    upper = np.where(space.upper == 0, -1e-2, space.upper)
    for start in [own] * (fit.model.likelihood is not None) + [np.clip(own, lower, upper)]:
        if isinstance(fit.model, StepModel) or np.isfinite(likelihood.value(start)):
            return start
    raise DataError(
        "The fitted mean does not rise through every interval with events, so it has no "
        "likelihood. Fit with monotone=True, or with another cov=."
    )
