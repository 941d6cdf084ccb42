"""The zero-inflated likelihoods against scipy's probabilities, and against their own differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

from panelcount.numerics.frailty import ByVariance
from panelcount.numerics.likelihoods.poisson_process import CountLikelihood
from panelcount.numerics.likelihoods.zero_inflation import InflatedIntervals, InflatedSubjects
from panelcount.numerics.means import LogLinear
from panelcount.numerics.segments import Segments

RNG = np.random.default_rng(0)
OWNER, COUNTS = np.array([0, 0, 1, 1, 1, 2, 3, 3]), np.array([0.0, 0, 2, 0, 1, 0, 3, 4])
X, W = (np.column_stack([np.ones(8), RNG.normal(size=8)]) for _ in range(2))
POISSON = CountLikelihood(LogLinear(X, np.zeros(8), np.ones(8)), COUNTS, Segments(OWNER))
PARAMS = np.array([0.2, -0.4, -0.5, 0.7, np.log1p(0.6)])
MEANS = np.exp(X @ PARAMS[:2])
SUBJECTS = InflatedSubjects(POISSON.with_family(ByVariance(1.0)), W[:4], 2)
INTERVALS = InflatedIntervals(POISSON, W, 2)


def test_intervals_are_zero_inflated_poisson():
    q = special.expit(W @ PARAMS[2:4])
    rows = q * (COUNTS == 0) + (1 - q) * stats.poisson.pmf(COUNTS, MEANS)
    assert_allclose(INTERVALS.values(PARAMS[:4]), np.bincount(OWNER, np.log(rows)))
    assert_allclose(INTERVALS.structural(PARAMS[:4]), q * (COUNTS == 0) / rows)


def test_subjects_are_zero_inflated_negative_multinomial():
    q, (total, mean) = (
        special.expit(W[:4] @ PARAMS[2:4]),
        (np.bincount(OWNER, v) for v in (COUNTS, MEANS)),
    )
    split = np.bincount(OWNER, stats.poisson.logpmf(COUNTS, MEANS)) - stats.poisson.logpmf(
        total, mean
    )
    at_risk = stats.nbinom.pmf(total, 1 / 0.6, 1 / (1 + 0.6 * mean)) * np.exp(split)
    assert_allclose(SUBJECTS.values(PARAMS), np.log(q * (total == 0) + (1 - q) * at_risk))


@pytest.mark.parametrize(
    ("loglik", "params"), [(SUBJECTS, PARAMS), (INTERVALS, PARAMS[:4])], ids=["subject", "interval"]
)
def test_derivatives(loglik, params):
    at, weights, direction = loglik.evaluate(params), np.array([1, 2, 0.5, 3]), np.cos(params)
    # The frailty's own derivatives are differences too, good to about seven digits.
    assert_allclose(at.scores, approx_fprime(params, loglik.values, centered=True), atol=1e-6)
    by_subject = np.array(
        [
            -approx_fprime(params, lambda p, i=i: loglik.evaluate(p).scores[i], 1e-4, centered=True)
            for i in range(4)
        ]
    )
    assert_allclose(at.information(weights), np.tensordot(weights, by_subject, 1), atol=1e-5)
    assert_allclose(at.hessian_product(direction), by_subject @ direction, atol=1e-5)


def test_a_negative_mean_from_coarse_quadrature_is_no_gain():
    mean = LogLinear(X, np.zeros(8), np.where(np.arange(8) == 0, -1e6, 1))
    loglik = InflatedIntervals(CountLikelihood(mean, COUNTS, Segments(OWNER)), W, 2)
    assert_allclose(loglik.values(PARAMS[:4]), [-np.inf, *INTERVALS.values(PARAMS[:4])[1:]])
