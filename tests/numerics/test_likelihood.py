import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from panelcount.numerics.frailty import Gamma
from panelcount.numerics.information import Linearization
from panelcount.numerics.likelihood import CountLikelihood
from panelcount.numerics.means import Increments, RunningTotals
from panelcount.numerics.segments import Segments

SUBJECTS = Segments(np.array([0, 0, 0, 1, 2, 2, 2]))
COUNTS = np.array([1.0, 0, 3, 2, 0, 4, 1])
WEIGHTS = np.array([2.0, 0.5, 1])
PARAMS = np.array([0.3, 0.8, -0.4])


def increments():
    start, stop = np.array([[0, 1, 3, 2, 0, 2, 3], [1, 2, 5, 4, 2, 3, 7]], dtype=float)
    x = np.array([0.2, 0.5, -1, 1, 0, 0.3, 0.3])
    level = np.column_stack([np.ones(7), np.log(stop), x])
    rise = np.outer(np.log(stop / np.where(start > 0, start, stop)), [0, 1, 0])
    return Increments(level, np.zeros(7), rise, np.where(start > 0, 0, np.inf))


@pytest.mark.parametrize("variance", [0.0, 0.7])
@pytest.mark.parametrize("mean", [increments(), RunningTotals(increments(), SUBJECTS)])
def test_derivatives_match_numerical_ones(mean, variance):
    likelihood = CountLikelihood(mean, COUNTS, SUBJECTS, WEIGHTS, Gamma(variance))
    gradient, curvature = likelihood.derivatives(PARAMS)
    assert_allclose(gradient, approx_fprime(PARAMS, likelihood.value, centered=True), rtol=1e-7)
    numerical = approx_fprime(PARAMS, lambda p: likelihood.derivatives(p)[0], centered=True)
    assert_allclose(curvature, -numerical, rtol=1e-6)


@pytest.mark.parametrize("variance", [0.0, 0.7])
def test_scores_and_information_are_those_of_the_dense_covariance(variance):
    likelihood = CountLikelihood(increments(), COUNTS, SUBJECTS, np.ones(3), Gamma(variance))
    free = np.full(3, True)
    equations = Linearization(*likelihood.linearize(PARAMS, free), np.eye(3), free)
    means = increments().values(PARAMS)
    slopes = approx_fprime(PARAMS, increments().values, centered=True)
    for subject in range(3):
        rows = SUBJECTS.owner == subject
        inverse = np.linalg.inv(np.diag(means[rows]) + variance * np.outer(*[means[rows]] * 2))
        score = slopes[rows].T @ inverse @ (COUNTS - means)[rows]
        information = slopes[rows].T @ inverse @ slopes[rows]
        assert_allclose(equations.scores[subject], score, rtol=1e-6)
        assert_allclose(equations.subject_information(0, 3)[subject], information, rtol=1e-6)
        assert_allclose(equations.information(np.eye(3)[subject]), information, rtol=1e-6)
        after = equations.scores_after(PARAMS)[subject]
        assert_allclose(after, score - information @ PARAMS, rtol=1e-6)


def test_loglike_is_negative_binomial_times_multinomial():
    likelihood = CountLikelihood(increments(), COUNTS, SUBJECTS, WEIGHTS, Gamma(0.5))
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
    assert_allclose(Gamma(variance).log_mixing(observed, expected), value, rtol=1e-10)
    assert_allclose(Gamma(variance).variance_score(observed, expected), score, rtol=1e-5)


def test_running_totals_keep_small_values_after_large_ones():
    runs = Segments(np.array([0, 0, 1, 1, 1]))
    values = np.array([1e20, 1e20, 1e-20, 2e-20, 4e-20])
    assert_allclose(runs.cumsum(values), [1e20, 2e20, 1e-20, 3e-20, 7e-20], rtol=1e-15)
    assert_allclose(runs.cumsum(values, True), [2e20, 1e20, 7e-20, 6e-20, 4e-20], rtol=1e-15)
