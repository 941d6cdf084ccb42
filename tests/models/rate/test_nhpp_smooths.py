"""Penalised splines against a direct fit on plain B-splines with a difference penalty."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.interpolate import BSpline

import panelcount as pcm

DF, END, SUBJECTS = 9, 12, 30


def basis(x, low=0, high=END):
    knots = low + (high - low) * np.arange(-3, DF + 2) / (DF - 2)
    return BSpline(knots, np.eye(DF + 1), 3)(x)


class Direct:
    """A Poisson process seen at unit intervals, integrated by the midpoint rule."""

    def __init__(self, data, order):
        self.totals = data.groupby("t").N.sum().to_numpy()
        self.nodes = basis((np.arange(END * 500) + 0.5) / 500).reshape(END, 500, -1)
        self.differences = np.diff(np.eye(DF + 1), order, axis=0)

    def derivatives(self, coefficients):
        rate = np.exp(self.nodes @ coefficients) * SUBJECTS / 500
        means, slopes = rate.sum(axis=1), np.einsum("ij,ijk->ik", rate, self.nodes)
        excess = self.totals / means - 1
        bend = np.einsum("ij,ijk,ijl->kl", excess[:, None] * rate, self.nodes, self.nodes)
        return excess @ slopes, (slopes.T * self.totals / means**2) @ slopes - bend

    def fit(self, weights):
        penalty = self.differences.T * weights @ self.differences

        def equations(coefficients):
            score, information = self.derivatives(coefficients)
            return score - penalty @ coefficients, -information - penalty

        found = optimize.root(equations, np.ones(DF + 1), jac=True, tol=1e-12).x
        return found, self.derivatives(found)[1], penalty


@pytest.fixture(scope="module")
def wave():
    return pcm.simulate.panel(SUBJECTS, lambda t: 3 * t + 2 * np.sin(t), range(1, END + 1), seed=0)


def fit(formula, data, **settings):
    res = pcm.nhpp(f"N ~ {formula}", data, cumulative=False, **settings).fit(cov_type="naive")
    assert res.converged
    return res


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("smoothing", ["", ", smoothing=7.5", ", adaptive=True"])
def test_curve_errors_and_edf_are_those_of_the_direct_fit(wave, order, smoothing):
    res = fit(f"ps(t, df={DF}, order={order}{smoothing})", wave, frailty=None)
    weights = np.exp(res.log_penalty().iloc[:, 0].to_numpy())
    if "7.5" in smoothing:
        assert_allclose(weights, 7.5)
    coefficients, information, penalty = Direct(wave, order).fit(weights)
    covariance, times = np.linalg.inv(information + penalty), np.linspace(0.1, END, 9)
    curve, at = res.baseline(times, kind="rate"), basis(times)
    assert_allclose(np.log(curve.estimate), at @ coefficients, atol=1e-5)
    assert_allclose((curve.se / curve.estimate) ** 2, np.diag(at @ covariance @ at.T), rtol=1e-4)
    edf = np.trace(covariance @ information)
    assert res.aic == pytest.approx(2 * edf - 2 * res.llf, abs=1e-3)
    assert res.bic == pytest.approx(np.log(len(wave)) * edf - 2 * res.llf, abs=1e-3)
    assert f" {edf - 1:.2f} " in str(res.summary())


@pytest.mark.parametrize("order", [1, 2])
def test_smoothing_is_a_fixed_point_of_the_fellner_schall_update(wave, order):
    res = fit(f"ps(t, df={DF}, order={order})", wave, frailty=None)
    weight = np.exp(res.log_penalty().iloc[0, 0])
    coefficients, information, penalty = Direct(wave, order).fit(weight)
    freedom = DF + 1 - order - np.trace(np.linalg.solve(information + penalty, penalty))
    assert coefficients @ penalty @ coefficients == pytest.approx(freedom, rel=1e-4)


@pytest.mark.parametrize(
    ("smooth", "plain"),
    [
        ("ps(t, smoothing=np.inf)", "t"),
        ("ps(t, order=1, smoothing=np.inf)", "1"),
        ("ps(t, df=5, smoothing=0)", "bs(t, knots=[4, 8])"),
    ],
)
def test_the_ends_of_the_range_of_smoothing(wave, smooth, plain):
    one, other = fit(smooth, wave), fit(plain, wave)
    assert_allclose([one.llf, one.aic], [other.llf, other.aic], rtol=1e-9)
    assert_allclose(one.baseline([1, 7]), other.baseline([1, 7]), rtol=1e-5)


def varying(effects, n_subjects=90):
    """Simulate arms whose log rate ratio to a constant rate of 20 is a function of time."""
    visits, rng = np.arange(1, 21) / 2, np.random.default_rng(0)
    arms = {"arm": np.resize([*effects], n_subjects)}
    data = pcm.simulate.panel(n_subjects, lambda t: t, visits, covariates=arms, seed=0)
    ratio = np.select(
        [data.arm == a for a in effects], [f(data.t - 0.25) for f in effects.values()]
    )
    return data.assign(N=rng.poisson(10 * np.exp(ratio)), x=2.0 * (data.arm == "b"))


EFFECTS = {"a": lambda t: 0 * t, "b": lambda t: 0.5 * np.sin(t / 2), "c": lambda t: 0.4 - t / 12}
TIMES = np.linspace(1, 9, 9)


@pytest.mark.parametrize("levels", ["ab", "abc"])
def test_each_level_gets_its_log_rate_ratio(levels):
    data = varying({level: EFFECTS[level] for level in levels})
    res = fit("ps(t) + ps(t, by=arm)", data)
    assert_allclose(fit("arm + ps(t) + ps(t, by=arm)", data).params[res.params.index], res.params)
    table = res.effect("arm", TIMES)
    for level in levels[1:]:
        curve = table if levels == "ab" else table.loc[level]
        assert (np.abs(curve.estimate - EFFECTS[level](TIMES)) < 4 * curve.se).all()
        # A single visit's log ratio of two arms' totals has a standard error of about 0.09.
        assert curve.se.max() < 0.09
        new = {"id": np.ones(9), "t": TIMES}
        rates = [res.predict(new | {"arm": [arm] * 9}, which="rate") for arm in (level, "a")]
        assert_allclose(curve.estimate, np.log(rates[0] / rates[1]), atol=1e-10)


def test_with_no_shared_curve_each_level_has_its_own():
    data = varying(EFFECTS)
    res = fit("ps(t, by=arm)", data, frailty=None)
    apart = [fit("ps(t, df=10, order=1)", d, frailty=None) for _, d in data.groupby("arm")]
    assert res.llf == pytest.approx(sum(part.llf for part in apart), abs=1e-4)
    assert res.aic == pytest.approx(sum(part.aic for part in apart), abs=1e-3)
    for level, part in zip("abc", apart, strict=True):
        curve = res.effect("arm", TIMES).loc[level].estimate + res.params["Intercept"]
        assert_allclose(np.exp(curve), part.baseline(TIMES, kind="rate").estimate, rtol=1e-5)


def test_a_number_varies_as_the_category_that_it_codes():
    data = varying({level: EFFECTS[level] for level in "ab"})
    number, category = fit("ps(t) + ps(t, by=x)", data), fit("ps(t) + ps(t, by=arm)", data)
    assert_allclose(2 * number.effect("x", TIMES), category.effect("arm", TIMES), atol=1e-5)


def test_an_effect_that_is_constant_shrinks_to_it(wave):
    data = wave.assign(x=wave.id % 2)
    # One arm has exactly twice the other's counts, so there is no sign of change.
    data.loc[data.x == 0, "N"] = 2 * data.N[data.x == 1].to_numpy()
    res, constant = fit("ps(t) + ps(t, by=x)", data), fit("ps(t) + x", data)
    assert_allclose(res.effect("x").estimate, -np.log(2), atol=1e-6)
    assert_allclose(res.effect("x").se, constant.bse["x"], rtol=1e-5)
    assert res.aic == pytest.approx(constant.aic, abs=1e-4)


def test_a_smooth_covariate_is_a_penalised_poisson_regression(wave):
    rng = np.random.default_rng(1)
    data = wave.assign(x=rng.uniform(-2, 3, len(wave)))
    data["N"] = rng.poisson(np.exp(1 + np.cos(2 * data.x)))
    res = fit(f"ps(x, df={DF})", data, frailty=None)
    matrix, differences = basis(data.x, data.x.min(), data.x.max()), np.diff(np.eye(DF + 1), 2).T
    penalty = np.exp(res.log_penalty().iloc[0, 0]) * differences.T @ differences
    found = optimize.root(
        lambda b: (data.N - np.exp(matrix @ b)) @ matrix - penalty @ b, np.ones(DF + 1), tol=1e-12
    ).x
    assert res.llf == pytest.approx(stats.poisson.logpmf(data.N, np.exp(matrix @ found)).sum())
    curve = res.effect(f"ps(x, df={DF})", data.x).estimate
    assert_allclose(curve + res.params["Intercept"], matrix @ found, atol=1e-6)


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_rate_that_stops_dead(adaptive):
    data = pcm.simulate.panel(
        60,
        lambda t: 300 * np.minimum(2 * t, 1),
        lambda rng, n: (np.arange(1, 4) - 0.9 * rng.random((n, 3))) / 3,
        seed=0,
    )
    mean = fit(f"ps(t, adaptive={adaptive})", data).baseline([0.25, 0.6, 0.9])
    # The 18,000 events fix the mean to about 1%.
    assert_allclose(mean.estimate, [150, 300, 300], rtol=0.04)
    assert np.isfinite(mean.se).all()
