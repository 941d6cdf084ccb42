"""The Laplace, quadrature and logistic likelihoods against numerical derivatives and integrals."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import panelcount as pcm
from panelcount.numerics.frailty import ByVariance
from panelcount.numerics.likelihoods.gauss_hermite import QuadratureLikelihood
from panelcount.numerics.likelihoods.laplace import LaplaceLikelihood
from panelcount.numerics.likelihoods.logistic import LogisticLikelihood
from panelcount.numerics.likelihoods.posterior_modes import EffectRows
from panelcount.numerics.means import LogLinear
from panelcount.numerics.segments import Segments

SAMPLED = {"observed": "sampled", "density": "density", "event_prob": "p"}


def slope(function, params, unit):
    points = [function(params + 5e-4 * h * unit) for h in (-2, -1, 1, 2)]
    return np.tensordot([1, -8, 8, -1], points, 1) / 6e-3


def check_derivatives(loglik, params, tolerance=1e-6):
    at, weights = loglik.evaluate(params), np.linspace(0.2, 2, loglik.n_subjects)
    hessians = []
    for scores, unit in zip(at.scores.T, np.eye(len(params)), strict=True):
        assert_allclose(scores, slope(loglik.values, params, unit), rtol=tolerance, atol=tolerance)
        hessians.append(-slope(lambda p: loglik.evaluate(p).scores, params, unit))
        assert_allclose(at.hessian_product(unit), hessians[-1], rtol=tolerance, atol=tolerance)
    assert_allclose(
        at.information(weights), weights @ np.array(hessians), rtol=tolerance, atol=tolerance
    )


def model_of(kind, random, method="laplace"):
    rng = np.random.default_rng(0)
    if kind == "panel":
        data, seen = pcm.simulate.panel(8, lambda t: 2 * t, [1, 2, 4, 5], seed=1), {}
    elif kind == "exact":
        data, seen = pcm.simulate.events(8, 1.0, 5, seed=1), {"observed": "exact"}
    else:
        data, seen = pcm.simulate.diary(8, days=2, seed=1), {**SAMPLED, "integral": kind}
    data = data.rename(columns={"event": "N"})
    data["x"], data["w"] = rng.normal(size=(2, len(data)))
    return pcm.mixed("N ~ t + x", data, random, method=method, **seen)


@pytest.mark.parametrize("frozen", [False, True], ids=["laplace", "hlik"])
@pytest.mark.parametrize("random", ["~ 1", "~ 1 + x + w"])
@pytest.mark.parametrize("kind", ["panel", "exact", "horvitz_thompson", "waagepetersen"])
def test_laplace_derivatives(kind, random, frozen):
    loglik = model_of(kind, random)._model.estimator.loglik
    params = np.array([0.2, -0.3, 0.4, 0.7, -0.3, 0.5, 0.2, 0.4, -0.6])[
        : 4 if random == "~ 1" else 9
    ]
    check_derivatives(loglik.freeze(0.8 * params, np.ones(8)) if frozen else loglik, params)


@pytest.mark.parametrize("random", ["~ 1", "~ 1 + x", "~ 1 + I(x > 0)"])
@pytest.mark.parametrize("kind", ["panel", "exact", "horvitz_thompson", "waagepetersen"])
def test_quadrature_derivatives(kind, random):
    loglik = model_of(kind, random, "quadrature")._model.estimator.loglik
    params = np.array([0.2, -0.3, 0.4, 0.7, -0.3, 0.5])[: 4 if random == "~ 1" else 6]
    check_derivatives(replace(loglik, nodes=27), params)


@pytest.mark.parametrize("kind", ["panel", "waagepetersen"])
def test_a_coarse_rule_has_exact_scores_and_one_node_is_laplace(kind):
    one, laplace = (
        model_of(kind, "~ x + w", m)._model.estimator.loglik for m in ("auto", "laplace")
    )
    params = np.array([0.2, -0.3, 0.4, 0.7, -0.3, 0.5, 0.2, 0.4, -0.6])
    assert_allclose(replace(one, nodes=1).values(params), laplace.values(params), rtol=1e-12)
    two = replace(one, nodes=2)
    slopes = [slope(two.values, params, unit) for unit in np.eye(9)]
    assert_allclose(two.evaluate(params).scores.T, slopes, atol=1e-8)


def one_subject(level, logistic):
    """Give a kernel with a random intercept and slope, and its integrand on a fine grid.

    A logistic kernel has `level` copies of four rows; a Poisson one has them `level` times as long.
    """
    four = np.column_stack([np.ones(4), [-1, -0.3, 0.4, 1]])
    events = level * np.array([0.25, 0.75, 0.5, 0.75])
    size = 4 * level if logistic else 4
    effects, exposure = np.resize(four, (size, 2)), np.full(size, 0.8 if logistic else level / 2)
    counts = 1.0 * (np.arange(size) // 4 < np.resize(events, size)) if logistic else events
    mean = LogLinear(np.ones((size, 1)), np.zeros(size), exposure)
    rows = EffectRows(counts, Segments(np.zeros(size, dtype=int)), effects, logistic)
    u = np.stack(np.meshgrid(*[np.arange(-4, 4, 0.025)] * 2)).reshape(2, -1)
    factors = np.exp(four @ np.array([[0.7, 0], [0.2, 0.5]]) @ u)
    means, y = exposure[0] * factors, events[:, None]
    spent = level * np.log1p(means) if logistic else means + special.gammaln(y + 1)
    logs = np.sum(y * np.log(means) - spent, axis=0)
    logs += stats.norm.logpdf(u).sum(axis=0) + 2 * np.log(0.025)
    return LaplaceLikelihood(mean, rows), np.array([0, 0.7, 0.2, 0.5]), logs, factors


@pytest.mark.parametrize("logistic", [False, True])
def test_laplace_nears_the_integral_at_the_rate_of_its_expansion(logistic):
    def errors(level):
        loglik, params, logs, factors = one_subject(level, logistic)
        mean, variance = (by_row[:4] for by_row in loglik.at_modes(params).multipliers())
        first, second = (factors**power @ special.softmax(logs) for power in (1, 2))
        return np.array(
            [
                abs(loglik.values(params)[0] - special.logsumexp(logs)),
                np.abs(mean / first - 1).max(),
                np.abs(variance / (second - first**2) - 1).max(),
            ]
        )

    # With n events these errors are of the orders 1 / n, 1 / n**2 and 1 / n (Tierney and Kadane,
    # 1986). A wrong or missing term costs a whole order, so the measured ones must round to these.
    # They apply once the events, and not the prior, make nearly all of the curvature.
    orders = np.log(errors(128) / errors(512)) / np.log(4)
    assert_allclose(orders, [1, 2, 1], atol=0.5)


@pytest.mark.parametrize("logistic", [False, True])
def test_quadrature_reaches_the_integral(logistic):
    laplace, params, logs, factors = one_subject(32, logistic)
    loglik = QuadratureLikelihood(laplace.mean, laplace.rows, nodes=13)
    first, second = (factors**power @ special.softmax(logs) for power in (1, 2))
    assert loglik.values(params)[0] == pytest.approx(special.logsumexp(logs), abs=1e-8)
    assert_allclose(np.array(loglik.multipliers(params))[:, :4], [first, second - first**2], 1e-6)


@pytest.mark.parametrize("method", ["laplace", "quadrature"])
def test_values_do_not_depend_on_earlier_calls(method):
    used, fresh = (model_of("panel", "~ 1 + x", method)._model.estimator.loglik for _ in range(2))
    params = np.array([0.2, -0.3, 0.4, 0.7, -0.3, 0.5])
    for other in (params + 0.4, 40 * params, params * np.nan):
        with np.errstate(all="ignore"):
            used.values(other)
    assert_allclose(used.values(params), fresh.values(params), rtol=1e-11)


def logistic_kernel(size):
    rng = np.random.default_rng(2)
    owner = np.repeat(np.arange(3), size)
    matrix = np.column_stack([np.ones(len(owner)), rng.normal(size=len(owner))])
    events = 1.0 * rng.binomial(1, np.array([0.02, 0.4, 0.7])[owner])
    offset = rng.normal(0, 0.3, len(owner))
    return LogisticLikelihood(matrix, offset, events, Segments(owner), ByVariance(0.2))


@pytest.mark.parametrize("size", [4, 80])
@pytest.mark.parametrize("variance", [0.002, 0.06, 0.5, 4])
def test_a_gamma_frailty_in_the_logistic_likelihood(variance, size):
    loglik = logistic_kernel(size)
    params = np.append([-0.2, 0.5], loglik.family.held_as(variance))
    found, log_odds = loglik.values(params), loglik.matrix @ params[:2] + loglik.offset
    s = np.arange(-150, 6, 0.02)
    prior = stats.gamma.logpdf(np.exp(s), 1 / variance, scale=variance) + s
    for subject in range(3):
        rows = loglik.subjects.owner == subject
        signed = (2 * loglik.events[rows, None] - 1) * (log_odds[rows, None] + s)
        density = np.exp(special.log_expit(signed).sum(axis=0) + prior)
        assert found[subject] == pytest.approx(np.log(integrate.trapezoid(density, s)), abs=1e-6)
    # The nodes move with the parameters, so differences also pick up the rule's own error.
    check_derivatives(loglik, params, 1e-4)


def test_the_logistic_score_at_a_variance_of_zero():
    loglik, params = logistic_kernel(10), np.array([-0.2, 0.5, 0.0])
    chance = special.expit(loglik.matrix @ params[:2] + loglik.offset)
    residual, total = loglik.events - chance, loglik.subjects.sum
    by_variance = (total(residual) ** 2 - total(residual) - total(chance * (1 - chance))) / 2
    expected = np.column_stack([total(residual[:, None] * loglik.matrix), 0.2 * by_variance])
    assert_allclose(loglik.evaluate(params).scores, expected, atol=1e-6)
