"""Each frailty against numerical integration of a density from scipy or from its definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from panelcount.numerics.frailty import FRAILTIES, ByVariance, GammaMixture
from panelcount.numerics.frailty.gig import GeneralizedInverseGaussian


def gamma(v):
    return stats.gamma(1 / v, scale=v)


def gig(index, omega):
    scale = special.kve(index, omega) / special.kve(index + 1, omega)
    density = stats.geninvgauss(index, omega, scale=scale).logpdf
    return GeneralizedInverseGaussian(index, omega), density


def mixture(z):
    return np.logaddexp(np.log(0.7) + gamma(0.05).logpdf(z), np.log(0.3) + gamma(2).logpdf(z))


def by_variance(name, variance):
    return ByVariance(1.0, FRAILTIES[name].of_variance).member(variance)


REFERENCES = {
    "gamma": gamma,
    "inverse_gaussian": lambda v: stats.invgauss(v, scale=1 / v),
    "lognormal": lambda v: stats.lognorm(np.sqrt(np.log1p(v)), scale=(1 + v) ** -0.5),
}
CASES = {
    f"{name} {v}": (by_variance(name, v), distribution(v).logpdf)
    for name, distribution in REFERENCES.items()
    for v in (1e-4, 0.6, 5.0)
} | {
    "gig near the gamma": gig(2.0, 1e-3),
    "gig with a heavy tail": gig(-3.5, 0.4),
    "gig narrow": gig(40.0, 300.0),
    "mixture": (GammaMixture(np.array([0.7, 0.3]), np.array([0.05, 2.0])), mixture),
}
TOTALS = np.array([[0, 0], [0, 0.01], [0, 40], [1, 1], [7, 3], [99, 120], [5000, 3500], [2, 4000]])


@pytest.mark.parametrize("name", CASES)
def test_marginal_likelihood_and_posterior(name):
    distribution, density = CASES[name]
    # Trapezoids in log z, on a grid that is finest near z = 1, converge very fast.
    steps, width = np.linspace(-6, 3.5, 6001, retstep=True)
    z = np.exp(np.sinh(steps))
    with np.errstate(all="ignore"):
        prior = density(z) + np.log(z * np.cosh(steps) * width)
    observed, expected = TOTALS.T
    joint = (
        np.nan_to_num(prior, nan=-np.inf) + np.outer(observed, np.log(z)) - np.outer(expected, z)
    )
    masses = special.softmax(joint, axis=1)
    mean = masses @ z
    variance = np.sum(masses * (z - mean[:, None]) ** 2, axis=1)
    assert_allclose(
        distribution.log_marginal(observed, expected), special.logsumexp(joint, 1), atol=1e-7
    )
    assert_allclose(distribution.posterior(observed, expected)[0], mean, rtol=1e-7)
    assert_allclose(distribution.posterior(observed, expected)[1], variance, rtol=1e-5)
    assert_allclose([mean[0], variance[0]], [1, distribution.variance], rtol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_density_and_draws(name):
    distribution, density = CASES[name]
    draws = distribution.frozen().rvs(size=4000, random_state=np.random.default_rng(0))
    quartiles = np.quantile(draws, [0.25, 0.5, 0.75])
    assert_allclose(distribution.frozen().pdf(quartiles), np.exp(density(quartiles)), rtol=1e-8)
    grid = np.geomspace(quartiles[0], quartiles[2], 500)
    # The share between the sample's quartiles has a standard error of 0.008.
    assert integrate.trapezoid(np.exp(density(grid)), grid) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("variance", [0.0, 1e-13, 1e-11, 1e-9])
@pytest.mark.parametrize("name", REFERENCES)
def test_variances_near_zero_follow_the_first_order_expansion(name, variance):
    distribution, (observed, expected) = by_variance(name, variance), TOTALS.T
    first_order = -expected + variance * ((observed - expected) ** 2 - observed) / 2
    assert_allclose(distribution.log_marginal(observed, expected), first_order, atol=1e-7, rtol=0)
    mean, spread = distribution.posterior(observed, expected)
    assert_allclose(mean, 1 + variance * (observed - expected), atol=1e-10, rtol=0)
    assert_allclose([distribution.variance, *spread], variance, atol=1e-13, rtol=1e-4)
