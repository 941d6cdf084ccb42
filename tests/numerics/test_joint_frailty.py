import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

from panelcount.numerics.frailty import Gamma
from panelcount.numerics.joint.frailty import JointGamma, Totals

CASES = np.array([*itertools.product([0, 1, 40], [0, 1], [0.01, 30], [1e-4, 0.5, 20])], dtype=float)
TOTALS = Totals(*CASES.T)


def by_quad(events, died, rate, hazard, variance, power):
    k = 1 / variance

    def log_integrand(u):
        with np.errstate(over="ignore"):
            return (
                (events + power * died + k) * u
                - (rate + k) * np.exp(u)
                - hazard * np.exp(power * u)
            )

    grid = np.linspace(-1000, 20, 20_401)
    logs = log_integrand(grid)
    inside = grid[logs > logs.max() - 45]
    points = np.linspace(inside[0], inside[-1], 6)
    area = integrate.quad(
        lambda u: np.exp(log_integrand(u) - logs.max()),
        inside[0] - 0.1, inside[-1] + 0.1, points=points, epsabs=0, epsrel=1e-11, limit=200,
    )[0]  # fmt: skip
    return np.log(area) + logs.max() + k * np.log(k) - special.gammaln(k)


@pytest.mark.parametrize(
    ("variance", "power"),
    [
        (3, -2),
        (3, -0.3),
        (3, -0.02),
        (3, 0.05),
        (3, 1.5),
        (20, 0.5),
        (20, -1),
        (0.05, 6),
        (0.7, -8),
    ],
)
def test_the_integral_against_adaptive_quadrature(variance, power):
    expected = [by_quad(*case, variance, power) for case in CASES]
    assert_allclose(
        JointGamma(variance, power).marginal(TOTALS).values, expected, rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("variance", [1e-6, 1e-3, 0.3, 50])
def test_powers_of_one_and_zero_have_closed_forms(variance):
    events, died, rate, hazard = CASES.T
    gamma, shared = Gamma(variance), JointGamma(variance, 1).marginal(TOTALS, order=2)
    assert_allclose(shared.values, gamma.log_marginal(events + died, rate + hazard), atol=1e-9)
    moments = -shared.gradient[:, 0], shared.hessian[:, 0, 0]
    assert_allclose(moments, gamma.posterior(events + died, rate + hazard))
    assert_allclose(
        shared.gradient[:, 2],
        gamma.variance_score(events + died, rate + hazard),
        rtol=1e-6,
        atol=1e-6,
    )
    apart = JointGamma(variance, 0).marginal(TOTALS).values
    assert_allclose(apart, gamma.log_marginal(events, rate) - hazard, atol=1e-9)


def test_totals_that_overflow_have_no_value():
    totals = Totals(*np.array([[1, 0, np.inf, 1], [1, 0, 1, np.nan], [1, 0, 1, 1]]).T)
    assert np.isfinite(JointGamma(1, 1).marginal(totals).values).tolist() == [False, False, True]
