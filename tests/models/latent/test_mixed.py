"""Random effects against published values, dense algebra and simulated truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import linalg, special, stats

import panelcount as pcm


def counts(n_subjects, draw, seed=0, visits=6):
    """Give unit intervals with the log rate 1 + 0.3 x, plus a drawn intercept and slope."""
    rng = np.random.default_rng(seed)
    effects = np.repeat(draw(rng, n_subjects), visits, axis=0)
    x = rng.normal(0.5, 1, len(effects))
    table = {
        "id": np.repeat(np.arange(n_subjects), visits),
        "t": np.tile(np.arange(1, visits + 1), n_subjects),
        "N": rng.poisson(np.exp(1 + effects[:, 0] + (0.3 + effects[:, 1]) * x)),
    }
    return pd.DataFrame(table).assign(x=x)


def correlated(rng, n):
    return rng.normal(size=(n, 2)) @ [[0.6, 0.15], [0, 0.3]]


@pytest.fixture(scope="module")
def data():
    return counts(25, correlated)


@pytest.fixture(scope="module")
def res(data):
    return pcm.mixed("N ~ x", data, "~ 1 + x").fit()


def dense(data):
    x = np.column_stack([np.ones(len(data)), data["x"]])
    return x, linalg.block_diag(*np.split(x, data["id"].nunique())), data["N"].to_numpy()


def joint_mode(y, columns, precision, offset=0.0):
    """Maximise a penalised Poisson likelihood; give the point, the means and the curvature."""
    point = np.linalg.solve(columns.T @ columns + precision, columns.T @ (np.log(y + 0.5) - offset))
    for _ in range(12):
        mean = np.exp(columns @ point + offset)
        curvature = columns.T @ (mean[:, None] * columns) + precision
        point = point + np.linalg.solve(curvature, columns.T @ (y - mean) - precision @ point)
    return point, mean, curvature


def dense_laplace(data, params, cov_re):
    x, z, y = dense(data)
    precision = np.kron(np.eye(z.shape[1] // 2), np.linalg.inv(cov_re))
    b, mean, curvature = joint_mode(y, z, precision, x @ params)
    determinant = np.linalg.slogdet(np.linalg.solve(precision, curvature))[1]
    return stats.poisson.logpmf(y, mean).sum() - (b @ precision @ b + determinant) / 2, b


def test_epilepsy_agrees_with_glmmtmb(reference):
    data = reference("epilepsy").assign(t=lambda d: 2 * d["period"])
    res = pcm.mixed("count ~ treatment + np.log(baseline_count)", data).fit("naive")
    assert_allclose(res.params, [-2.0786, -0.3354, 1.0112], atol=1e-4)
    assert_allclose(res.bse, [0.3393, 0.1514, 0.1010], atol=1e-4)
    assert res.cov_re.iloc[0, 0] == pytest.approx(0.2743, abs=1e-4)
    assert res.llf == pytest.approx(-671.676, abs=1e-3)


def test_the_fit_maximises_a_dense_laplace_likelihood(data, res):
    def llf(point):
        return dense_laplace(data, point[:2], point[[2, 3, 3, 4]].reshape(2, 2))[0]

    point = np.append(res.params, res.cov_re.to_numpy()[np.tril_indices(2)])
    assert res.llf == pytest.approx(llf(point), abs=1e-8)
    assert res.aic == pytest.approx(10 - 2 * res.llf)
    slopes = [(llf(point + step) - llf(point - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    assert_allclose(slopes, 0, atol=1e-4)


def test_members_are_like_those_of_mixedlm(data, res):
    names = ["Intercept", "x"]
    assert list(res.cov_re.index) == list(res.cov_re.columns) == names
    assert isinstance(res.random_effects, dict)
    assert list(res.random_effects) == list(range(25))
    assert list(res.random_effects[3].index) == names
    modes = dense_laplace(data, res.params, res.cov_re)[1]
    assert_allclose(np.concatenate(list(res.random_effects.values())), modes, atol=1e-8)
    (a, c), (_, b) = res.cov_re.to_numpy()
    assert_allclose(res.random_params()["estimate"], [a, b, c / np.sqrt(a * b)])


def test_the_h_likelihood_solves_its_dense_equations(data):
    res = pcm.mixed("N ~ x", data, "~ 1 + x", method="hlik").fit("naive", tol=1e-14)
    x, z, y = dense(data)
    cov_re = 0.2 * np.eye(2)
    # The adjusted profile score is zero where the covariance is the mean of b b' plus its block of
    # the inverse curvature.
    for _ in range(200):
        precision = linalg.block_diag(np.zeros((2, 2)), np.kron(np.eye(25), np.linalg.inv(cov_re)))
        point, _, curvature = joint_mode(y, np.hstack([x, z]), precision)
        b, inverse = point[2:].reshape(25, 2), np.linalg.inv(curvature)
        cov_re = (b.T @ b + np.einsum("iaib->ab", inverse[2:, 2:].reshape(25, 2, 25, 2))) / 25
    assert res.converged
    assert_allclose(res.params, point[:2], atol=1e-6)
    assert_allclose(res.cov_re, cov_re, atol=1e-6)
    # Ours also allow for the error of the covariance, so compare them with that held fixed.
    information = np.linalg.inv(res._fit.covariance.matrix)[:2, :2]
    assert_allclose(np.linalg.inv(information), inverse[:2, :2], rtol=1e-5)
    assert "h-likelihood" in str(res.summary())


@pytest.mark.parametrize("method", ["laplace", "hlik"])
@pytest.mark.parametrize("random", ["~ 1", "~ 1 + x"])
def test_a_variance_of_zero_is_an_ordinary_result(random, method):
    one = pd.DataFrame({"t": [1, 2, 3, 4], "N": [3, 1, 6, 4], "x": [0.0, -1, 2, 1]})
    data = pd.concat([one.assign(id=number) for number in range(8)])
    res = pcm.mixed("N ~ x", data, random, method=method).fit("naive")
    plain = pcm.nhpp("N ~ x", data, frailty=None).fit("naive")
    assert res.converged
    assert not res.cov_re.to_numpy().any()
    assert_allclose([*res.params, *res.bse, res.llf], [*plain.params, *plain.bse, plain.llf], 1e-6)
    assert res.random_params()["se"].isna().all()
    assert "singular" in str(res.summary())
    assert_allclose(res.frailties(), 1)


def test_perfect_correlation_is_an_ordinary_result():
    x, b = np.tile([-1.0, 0, 1, 2], 9), np.repeat(np.linspace(-1, 1, 9), 4)
    data = pd.DataFrame({"id": b, "t": x + 2, "x": x, "N": np.exp(3 + b - 0.4 * b * x).round()})
    res = pcm.mixed("N ~ x", data, "~ 1 + x").fit()
    table = res.random_params()
    assert res.converged
    assert table.iloc[2]["estimate"] == pytest.approx(-1)
    assert list(table["se"].isna()) == [False, False, True]
    single = pcm.mixed("N ~ x", data.assign(z=1 - 0.4 * x), "~ 0 + z").fit()
    assert single.llf <= res.llf < single.llf + 0.05
    assert_allclose(res.bse, single.bse, rtol=0.05)


def test_the_units_of_a_random_slope_do_not_matter(data, res):
    moved = pcm.mixed("N ~ x", data.assign(x=1e6 * data["x"] + 3e6), "~ 1 + x").fit()
    back = np.array([[1, 3e6], [0, 1e6]])
    assert_allclose(back @ moved.cov_re.to_numpy() @ back.T, res.cov_re, rtol=1e-6)


@pytest.mark.parametrize("method", ["laplace", "hlik"])
def test_a_mixture_of_normals(method):
    def draw(rng, n):
        return rng.normal(0, [0.25, 0.15], (n, 2)) + np.outer(np.arange(n) >= 30, [1.2, -0.8])

    data = counts(90, draw)
    res = pcm.mixed("N ~ 1", data, "~ 1 + x", k=2, method=method).fit(n_starts=2)
    truth = {"class0:Intercept": 1, "class0:x": 0.3, "class1:Intercept": 2.2, "class1:x": -0.5}
    assert res.converged
    assert (abs(res.params[list(truth)] - pd.Series(truth)) < 3 * res.bse[list(truth)]).all()
    assert (res.classes == (np.arange(90) >= 30)).mean() > 0.95
    first = data[data["id"] == 0]
    own = [
        dense_laplace(first, res.params[[f"class{g}:Intercept", f"class{g}:x"]], res.cov_re)
        for g in (0, 1)
    ]
    chances = special.softmax([llf for llf, _ in own] + np.log(res.weights.to_numpy()))
    assert_allclose(res.posterior.loc[0], chances, rtol=1e-6)
    assert_allclose(res.random_effects[0], chances @ [b for _, b in own], atol=1e-8)
    again = pickle.loads(pickle.dumps(res))
    assert_frame_equal(again.posterior, res.posterior)


def test_exact_times_match_counts_when_the_rate_is_constant():
    times = pcm.simulate.events(30, 1.0, 4, frailty="lognormal", dispersion=0.5, seed=1)
    exact = pcm.mixed("event ~ 1", times, observed="exact").fit()
    panel = pcm.mixed("N ~ 1", pcm.to_panel(times, [4]), cumulative=False).fit()
    assert_allclose([*exact.params, *exact.bse], [*panel.params, *panel.bse], rtol=1e-6)
    assert_allclose(exact.cov_re, panel.cov_re, rtol=1e-6)


@pytest.mark.parametrize("method", ["laplace", "hlik"])
def test_the_jackknife_is_that_of_refits(data, method):
    few = data[data["id"] < 7]
    refits = [pcm.mixed("N ~ x", few[few["id"] != i], method=method).fit("none") for i in range(7)]
    res = pcm.mixed("N ~ x", few, method=method).fit("jackknife")
    assert_allclose(res.bse, np.sqrt(6 * np.var([r.params for r in refits], axis=0)), rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "naive"},
        {"cov_type": "jackknife"},
        {"cov_type": "jackknife", "one_step": True},
        {"cov_type": "bootstrap", "reps": 40, "seed": 0},
    ],
)
def test_every_covariance_agrees_roughly_under_the_model(res, options):
    other = res.get_robustcov_results(**options)
    assert_allclose(other.bse, res.bse, rtol=0.3)
    assert_allclose(other.random_params()["se"], res.random_params()["se"], rtol=0.6)


def test_the_one_step_bootstrap_nears_the_sandwich_with_many_subjects():
    res = pcm.mixed("N ~ x", counts(300, correlated), "~ 1 + x").fit()
    boot = res.get_robustcov_results("bootstrap", one_step=True, reps=200, seed=0)
    assert_allclose(boot.bse, res.bse, rtol=3 / np.sqrt(2 * 200))


def test_predictions_average_over_the_effects(res):
    row = np.array([1, 2.0])
    expected = 3 * np.exp(row @ res.params + row @ res.cov_re @ row / 2)
    assert res.predict({"t": [3], "x": [2.0]}).item() == pytest.approx(expected)


@pytest.mark.parametrize("events", [0, 2, 20])
def test_forecasts_against_numerical_integration(events):
    # With so many subjects, the error of the estimates adds little to that of the forecast.
    res = pcm.mixed("N ~ x", counts(400, correlated)).fit()
    found = res.forecast({"id": ["new"], "t": [1], "N": [events], "x": [0.0]}, until=3).iloc[0]
    b = np.linspace(-6, 6, 601)
    rate, spread = np.exp(res.params["Intercept"] + b), np.sqrt(res.cov_re.iloc[0, 0])
    masses = special.softmax(stats.poisson.logpmf(events, rate) + stats.norm.logpdf(b, 0, spread))
    mean = masses @ (2 * rate)
    # The expansion is at its worst with no events.
    assert found["estimate"] == pytest.approx(mean, rel=0.02)
    assert found["se"] == pytest.approx(np.sqrt(mean + masses @ (2 * rate - mean) ** 2), rel=0.05)


def test_saving(data, res, tmp_path):
    res.save(tmp_path / "whole")
    assert_series_equal(pcm.load(tmp_path / "whole").random_effects[1], res.random_effects[1])
    res.save(tmp_path / "bare", remove_data=True)
    bare = pcm.load(tmp_path / "bare")
    assert_frame_equal(bare.random_params(), res.random_params())
    assert_frame_equal(bare.forecast(data.head(3), 5), res.forecast(data.head(3), 5))
    assert str(bare.summary()) == str(res.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": "~ 1 + arm"}, "never changes within a subject"),
        ({"random": "~ x + I(2 * x)"}, "collinear"),
        ({"random": "~ t"}, "changes within a row"),
        ({"random": "~ bs(x, df=9)"}, "limit is 8"),
        ({"random": "~ 0 + x", "k": 2}, "needs an intercept"),
        ({"random": "N ~ x"}, "no left side"),
        ({"k": 26}, "more classes than there are subjects"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(pcm.DataError, match=message):
        pcm.mixed("N ~ x", data.assign(arm=data["id"] % 2), **options)


def test_an_effect_in_one_arm_only(data):
    treated = data.assign(arm=data["id"] % 2)
    res = pcm.mixed("N ~ x", treated, "~ 0 + arm").fit()
    assert all(res.random_effects[subject].item() == 0 for subject in range(0, 25, 2))
    assert res.cov_re.iloc[0, 0] > 0
