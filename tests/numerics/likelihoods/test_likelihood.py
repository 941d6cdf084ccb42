import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from panelcount.numerics.frailty import (
    ByVariance,
    Conditional,
    Gamma,
    GammaMixtureFamily,
    GIGFamily,
    Known,
    Lognormal,
)
from panelcount.numerics.frailty.inverse_gaussian import inverse_gaussian
from panelcount.numerics.integrated_rate import IntegratedRate
from panelcount.numerics.likelihoods.poisson_process import CountLikelihood, EventTimes
from panelcount.numerics.likelihoods.subject import WeightedLikelihood
from panelcount.numerics.means import Increments, LogLinear, RunningTotals
from panelcount.numerics.quadrature import Cells
from panelcount.numerics.segments import Segments

START, STOP = np.array([[0, 1, 3, 2, 0, 2, 3], [1, 2, 5, 4, 2, 3, 7]], dtype=float)
X = np.array([0.2, 0.5, -1, 1, 0, 0.3, 0.3])
SUBJECTS = Segments(np.array([0, 0, 0, 1, 2, 2, 2]))
COUNTS = np.array([1.0, 0, 3, 2, 0, 4, 1])
WEIGHTS = np.array([2.0, 0.5, 1])
PARAMS = np.array([0.3, 0.8, -0.4])


def increments():
    start, stop, x = START, STOP, X
    level = np.column_stack([np.ones(7), np.log(stop), x])
    rise = np.outer(np.log(stop / np.where(start > 0, start, stop)), [0, 1, 0])
    return Increments(level, np.zeros(7), rise, np.where(start > 0, 0, np.inf))


def integrated():
    pattern = np.array([0, 0, 0, 1, 1, 0, 0])
    cells = Cells.covering(pattern, START, STOP, np.array([1.5, 4]))
    nodes = (cells.points()[0] * (1 + cells.pattern[:, None]) / 5).reshape(-1, 1)
    rule = cells.rule(pattern, START, STOP)
    rows, timed = np.column_stack([np.ones(7), X]), np.array([False, True, False])
    return IntegratedRate(timed, rows, X / 9, np.sin(nodes), nodes[:, 0] / 9, rule)


MEANS = {
    "increments": increments(),
    "running totals": RunningTotals(increments(), SUBJECTS),
    "integrated": integrated(),
    "log-linear": LogLinear(increments().level, X, STOP - START),
}
FAMILIES = {
    "none": (Known(Gamma()), []),
    "fixed": (Known(Conditional()), []),
    "gamma": (ByVariance(0.3), [1.0]),
    "inverse gaussian": (ByVariance(0.3, inverse_gaussian), [1.0]),
    "lognormal": (ByVariance(0.3, Lognormal), [1.0]),
    "gig": (GIGFamily(0.3), [1.0, -1.0]),
    "mixture": (GammaMixtureFamily(0.3), [0.5, 2.0, -0.4]),
}
CASES = [(mean, "gamma") for mean in MEANS] + [("integrated", family) for family in FAMILIES]


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(("mean", "family"), CASES)
def test_derivatives_match_numerical_ones(mean, family, exact):
    family, own = FAMILIES[family]
    events = EventTimes(np.arange(9.0).reshape(3, 3), np.ones(3)) if exact else None
    loglik, params = (
        CountLikelihood(MEANS[mean], COUNTS, SUBJECTS, family, events),
        np.append(PARAMS, own),
    )
    at = loglik.evaluate(params)
    assert_allclose(at.scores, approx_fprime(params, loglik.values, centered=True), atol=1e-6)
    assert_allclose(at.gradient(WEIGHTS), WEIGHTS @ at.scores, atol=1e-12)
    # The frailty's own second derivatives are finite differences, good to about 1e-6.
    hessians = np.array([approx_hess(params, lambda p, i=i: loglik.values(p)[i]) for i in range(3)])
    assert_allclose(at.information(WEIGHTS), -np.tensordot(WEIGHTS, hessians, 1), atol=1e-4)
    assert_allclose(at.hessian_product(params), -hessians @ params, atol=1e-4)


@pytest.mark.parametrize("variance", [0.0, 0.7])
def test_scores_and_information_are_those_of_the_dense_covariance(variance):
    at = CountLikelihood(increments(), COUNTS, SUBJECTS, Known(Gamma(variance))).evaluate(PARAMS)
    means = increments().values(PARAMS)
    slopes = approx_fprime(PARAMS, increments().values, centered=True)
    for subject in range(3):
        rows = SUBJECTS.owner == subject
        inverse = np.linalg.inv(np.diag(means[rows]) + variance * np.outer(*[means[rows]] * 2))
        information = slopes[rows].T @ inverse @ slopes[rows]
        assert_allclose(
            at.scores[subject], slopes[rows].T @ inverse @ (COUNTS - means)[rows], rtol=1e-6
        )
        assert_allclose(
            at.expected_information().information(np.eye(3)[subject]), information, rtol=1e-6
        )
        assert_allclose(
            at.expected_information().hessian_product(PARAMS)[subject],
            information @ PARAMS,
            rtol=1e-6,
        )


def test_loglike_is_negative_binomial_times_multinomial():
    likelihood = WeightedLikelihood(
        CountLikelihood(increments(), COUNTS, SUBJECTS, Known(Gamma(0.5))), WEIGHTS
    )
    means, expected = increments().values(PARAMS), 0.0
    for subject, weight in enumerate(WEIGHTS):
        y, mu = COUNTS[SUBJECTS.owner == subject], means[SUBJECTS.owner == subject]
        total = stats.nbinom.logpmf(y.sum(), 2, 2 / (2 + mu.sum()))
        expected += weight * (total + stats.multinomial.logpmf(y, y.sum(), mu / mu.sum()))
    assert likelihood.loglike(PARAMS) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("variance", [1e-9, 1e-4, 0.0099, 0.0101, 3.0])
@pytest.mark.parametrize("total", [0, 1, 7, 5000])
def test_gamma_frailty_is_exact_at_small_variances_and_large_totals(variance, total):
    # For a whole total, the gamma functions reduce to a finite sum with no cancellation.
    k, mean = np.arange(total), 0.9 * total + 2
    value = np.log1p(k * variance).sum() - (total + 1 / variance) * np.log1p(variance * mean)
    u = variance * mean
    series = mean**2 * (1 / 2 - 2 * u / 3 + 3 * u**2 / 4)
    tail = series if u < 1e-4 else (np.log1p(u) - u / (1 + u)) / variance**2
    score = (k / (1 + k * variance)).sum() - total * mean / (1 + u) + tail
    observed, expected = np.array([float(total)]), np.array([mean])
    assert_allclose(Gamma(variance).log_marginal(observed, expected), value, rtol=1e-10)
    assert_allclose(Gamma(variance).variance_score(observed, expected), score, rtol=1e-5)


def test_running_totals_keep_small_values_after_large_ones():
    runs = Segments(np.array([0, 0, 1, 1, 1]))
    values = np.array([1e20, 1e20, 1e-20, 2e-20, 4e-20])
    assert_allclose(runs.cumsum(values), [1e20, 2e20, 1e-20, 3e-20, 7e-20], rtol=1e-15)
    assert_allclose(runs.cumsum(values, True), [2e20, 1e20, 7e-20, 6e-20, 4e-20], rtol=1e-15)
