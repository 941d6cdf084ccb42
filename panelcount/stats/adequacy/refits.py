"""The mean of a `gee` or `nhpp` fit, estimated again by maximum likelihood under another frailty."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelcount.errors import DataError, warn
from panelcount.fitted.fit import Fit
from panelcount.numerics.arrays import Floats
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.estimators.poisson_process import ProcessEstimator
from panelcount.numerics.frailty import dispersion
from panelcount.numerics.frailty.distributions import Gamma
from panelcount.numerics.frailty.families import ByVariance, Family, Known
from panelcount.numerics.likelihoods.subject import Weighted
from panelcount.numerics.solver import Control

POISSON = Known(Gamma())
_LARGEST_START = 10.0  # for a frailty variance


def gamma_family(fit: Fit) -> ByVariance:
    """Give the gamma laws, on the scale that suits the fit's data."""
    return ByVariance(fit.frame.sizes.subjects / fit.frame.sizes.events)


def _variance_rule(fit: Fit) -> str | float:
    """Give the name of the estimator of the frailty variance, or its fixed value."""
    settings = getattr(fit.model, "_settings", None)
    has_frailty = getattr(settings, "cov", "frailty") == "frailty"
    return getattr(settings, "dispersion", "ml") if has_frailty else 0.0


def is_maximum(fit: Fit) -> bool:
    """Tell whether a fit has a likelihood, and maximised it over all that it estimated."""
    rule = _variance_rule(fit)
    return not np.isnan(fit.estimate.llf) and (rule == "ml" or not isinstance(rule, str))


def is_stepped(fit: Fit) -> bool:
    """Tell whether the baseline is a GEE's step function, whose jumps every refit places anew."""
    return bool(getattr(getattr(fit.model, "_settings", None), "stepped", False))


def check_testable(fit: Fit) -> None:
    """Refuse a fit whose rows have been removed, or whose expected counts are only estimates."""
    _ = fit.data
    if fit.frame.roles.observed == "sampled":
        raise ValueError(
            "This test needs panel counts or exact times. With observed='sampled', chance in the "
            "prompts would pass for a fault of the model. Use wald_test_terms() or compare()."
        )


def own_family(fit: Fit) -> Family:
    """Give the laws that a fit chose its frailty from. A GEE's likelihood is that of a gamma."""
    if (family := getattr(fit.model, "_family", None)) is not None:
        return family
    rule = _variance_rule(fit)
    return gamma_family(fit) if isinstance(rule, str) else Known(Gamma(rule))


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
        estimator = _under(fit, family)
        start = _feasible_start(fit)
        return cls._best(fit, estimator, start, None)

    def widened(self, family: Family) -> "Refit":
        """Maximise under another family with this fit's penalty, so that the two are nested."""
        size = self.estimator.nuisance.size - self.estimator.n_nuisance
        estimator = replace(_under(self.fit, family), smooths=())
        penalty = np.pad(self._penalty[:size], (0, estimator.n_nuisance))
        return self._best(self.fit, estimator, self.working[:size], penalty)

    @classmethod
    def _best(
        cls, fit: Fit, estimator: ProcessEstimator, start: Floats, penalty: Floats | None
    ) -> "Refit":
        loglik, control = estimator.loglik, fit.control
        control = Control(max(control.maxiter, Control.maxiter), control.tol)
        expected = loglik.subjects.sum(loglik.mean.values(start))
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
    if not is_stepped(fit):
        null = Refit.of(fit, POISSON)
        loglik = null.estimator.loglik
        means = loglik.mean.values(null.working)
        return loglik.totals, loglik.subjects.sum(means), null.estimate
    # Reported parameters give a step curve only at the first fit's jumps, so use the working ones.
    model: Any = fit.model
    steps = replace(model._estimator, cov="poisson")
    estimate = steps.fit(steps.start(steps.whole[: len(steps.coordinates.lower)]), fit.control)
    means = steps.increments.values(estimate.working)
    return steps.subjects.sum(steps.counts), steps.subjects.sum(means), estimate


def _under(fit: Fit, family: Family) -> ProcessEstimator:
    model: Any = fit.model
    return model._under(family)


def _feasible_start(fit: Fit) -> Floats:
    """Give the fit's coefficients in working coordinates, moved to where there is a likelihood.

    A fit to running totals can be flat, on the monotone constraint, where there are events.
    """
    estimator = _under(fit, POISSON)
    space, likelihood = (
        estimator.coordinates,
        Weighted(estimator.loglik, np.ones(estimator.n_subjects)),
    )
    own = space.working(fit.params)
    lower = np.where(space.lower == 0, 1e-2, space.lower)
    upper = np.where(space.upper == 0, -1e-2, space.upper)
    for start in [own] * (not np.isnan(fit.estimate.llf)) + [np.clip(own, lower, upper)]:
        if is_stepped(fit) or np.isfinite(likelihood.value(start)):
            return start
    raise DataError(
        "The fitted mean does not rise through every interval with events, so it has no "
        "likelihood. Fit with monotone=True, or with another cov=."
    )
