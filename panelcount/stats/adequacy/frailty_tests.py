"""Tests of whether subjects differ, and of whether a gamma describes how (Nielsen, 2007)."""

import numpy as np
from scipy import stats

from panelcount.arguments import check_choice
from panelcount.errors import DataError
from panelcount.fitted.fit import Fit
from panelcount.numerics.frailty import Gamma, GIGFamily
from panelcount.reporting.hypothesis_test import HypothesisTest
from panelcount.reporting.sample_sizes import size_facts
from panelcount.reporting.tables import Block, number
from panelcount.stats.adequacy.likelihood_ratio import describe_reference, ratio_test
from panelcount.stats.adequacy.refits import (
    POISSON,
    Refit,
    check_testable,
    convergence_notes,
    gamma_family,
    poisson_totals,
    require_likelihood,
)


def overdispersion(fit: Fit, method: str) -> HypothesisTest:
    """Test the Poisson process against one with a frailty."""
    check_choice("method", method, ("score", "lr"))
    require_likelihood(fit.frame, "test_overdispersion()", independent=False)
    _check_subjects(fit)
    if method == "score" and fit.design.history:
        raise ValueError(
            "The score test needs expected counts that do not depend on the events, as they do "
            "with carryover() or n_previous(). Use method='lr'."
        )
    hypothesis = "the frailty variance is zero"
    if method == "lr":
        null = Refit.of(fit, POISSON)
        refits = {"no frailty": null, "gamma": null.widened(gamma_family(fit))}
        return _boundary_test("Likelihood ratio test for overdispersion", hypothesis, refits, [])
    observed, expected, estimate = poisson_totals(fit)
    score = Gamma().variance_score(observed, expected).sum()
    statistic = float(score / np.sqrt(expected @ expected / 2))
    facts = [*_facts(fit, hypothesis), ("Reference", "standard normal, upper tail")]
    title, notes = "Score test for overdispersion", convergence_notes(estimate)
    return HypothesisTest(statistic, float(stats.norm.sf(statistic)), None, title, facts, [], notes)


def gamma(fit: Fit) -> HypothesisTest:
    """Test the gamma frailty against the generalised inverse Gaussian, on whose edge it lies."""
    require_likelihood(fit.frame, "test_gamma()")
    _check_subjects(fit)
    family = gamma_family(fit)
    null = Refit.of(fit, family)
    refits = {"gamma": null, "generalised inverse Gaussian": null.widened(GIGFamily(family.unit))}
    notes = ["The frailty variance is estimated at zero, so the data say nothing of its shape."]
    return _boundary_test(
        "Likelihood ratio test of the gamma frailty",
        "the frailty has a gamma distribution",
        refits,
        notes * (null.estimate.dispersion == 0),
    )


def _check_subjects(fit: Fit) -> None:
    check_testable(fit)
    if fit.frame.sizes.subjects < 2:
        raise DataError("A frailty describes how subjects differ, and there is only one subject.")


def _facts(fit: Fit, hypothesis: str) -> list[tuple[str, str]]:
    used = size_facts(fit.frame.sizes)
    return [("Formula", fit.frame.formula), *used, ("Null hypothesis", hypothesis)]


def _boundary_test(
    title: str, hypothesis: str, refits: dict[str, Refit], notes: list[str]
) -> HypothesisTest:
    """Compare a null refit with one that has a further parameter, which the null puts on a bound."""
    null, wider = refits.values()
    statistic, pvalue = ratio_test(max(wider.objective - null.objective, 0.0), 1, boundary=True)
    penalty = null.estimate.penalty
    if penalty is not None and penalty.any():
        notes = [*notes, "Both log likelihoods include the penalty chosen under the null."]
    rows = [[n, number(r.objective), number(r.estimate.dispersion)] for n, r in refits.items()]
    return HypothesisTest(
        statistic,
        pvalue,
        1.0,
        title,
        [*_facts(null.fit, hypothesis), describe_reference(1, boundary=True)],
        [Block(["", "log likelihood", "frailty variance"], rows)],
        notes + convergence_notes(null.estimate, wider.estimate),
    )
