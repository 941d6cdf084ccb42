"""Means that allow for death, survival, and forecasts from a joint model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special
from statsmodels.tools.numdiff import approx_fprime

import panelcount as pcm

LOG_Z = np.linspace(-40, 5, 451)


@pytest.fixture(scope="module")
def data():
    return pcm.simulate.events(
        200, lambda t: 0.7 * t**-0.3, lambda rng, n: rng.uniform(3, 6, n),
        covariates={"x": np.arange(200) % 2, "sex": np.arange(200) // 100}, effects={"x": -0.5},
        frailty="gamma", dispersion=1.0, terminal=lambda t: 0.2 * t**0.4, terminal_effects={"x": -0.7},
        power=0.7, seed=0,
    )  # fmt: skip


@pytest.fixture(scope="module")
def res(data):
    return pcm.joint("event ~ np.log(t) + x", data, "death ~ np.log(t) + x", observed="exact").fit()


def weibull(res, prefix, x):
    """Give one formula's rate and its integral, as functions of time."""
    level, slope, effect = (res.params[prefix + name] for name in ("Intercept", "np.log(t)", "x"))
    size = np.exp(level + effect * x)
    return lambda t: size * t**slope, lambda t: size * t ** (slope + 1) / (slope + 1)


def moments(res, x, events, start, stop):
    """Give the mean and variance of a living subject's further count, and its chance of living on."""
    variance, power = res.frailty_params()["estimate"]
    (rate, mean), (_, hazard), z = weibull(res, "", x), weibull(res, "death:", x), np.exp(LOG_Z)
    masses = special.softmax(
        (events + 1 / variance) * LOG_Z
        - z * (mean(start) + 1 / variance)
        - z**power * hazard(start)
    )

    def alive(t):
        return masses * np.exp(-(z**power) * (hazard(t) - hazard(start)))

    first = integrate.quad(lambda t: rate(t) * (alive(t) @ z), start, stop)[0]
    second = integrate.quad(
        lambda t: 2 * (mean(t) - mean(start)) * rate(t) * (alive(t) @ z**2), start, stop
    )[0]
    return first, first + second - first**2, alive(stop).sum()


def test_means_allowing_for_death_and_survival_against_quadrature(res):
    times = [0.05, 1, 5]
    expected = np.array([moments(res, x, 0, 0, t) for x in (0, 1) for t in times])
    assert_allclose(res.marginal().standardize("x", times)["estimate"], expected[:, 0], rtol=2e-5)
    table = res.survival("x", times)
    assert_allclose(table["estimate"], expected[:, 2], rtol=1e-8)
    reach = 1.959964 * table["se"] / (table["estimate"] * np.log(table["estimate"]))
    assert_allclose(table["lower"], table["estimate"] ** np.exp(-reach))
    assert res.survival(None, 0).iloc[0].tolist() == pytest.approx([1, 0, 1, 1])
    slope = res.marginal().baseline([1.999, 2.001])["estimate"].diff().iloc[1] / 0.002
    assert res.marginal().baseline([2], "rate")["estimate"].item() == pytest.approx(slope, rel=1e-5)


def test_the_marginal_mean_is_what_mcf_estimates(res, data):
    free = pcm.mcf("event ~ x", data, "exact", terminal="death").at([1, 4])
    ours = res.marginal().standardize("x", [1, 4])["estimate"].to_numpy()
    assert (abs(ours - free["estimate"]) < 1.5 * free["se"]).all()
    assert (res.standardize("x", 4)["estimate"] > free["upper"].iloc[1::2]).all()


def test_forecasts_allow_for_death(res, data):
    subjects = data.groupby("id").agg({"x": "first", "event": "sum", "t": "max", "death": "max"})
    early = subjects.query("t < 4")
    history = data[data["id"].isin(early.index)]
    forecast = res.forecast(history, until=5.5)
    assert ((forecast["estimate"] == 0) == (early["death"] == 1)).all()
    for name, row in early.query("death == 0").nlargest(2, "event").iterrows():
        mean, variance, _ = moments(res, row["x"], row["event"], row["t"], 5.5)
        assert forecast.loc[name, "estimate"] == pytest.approx(mean, rel=2e-5)
        assert variance < forecast.loc[name, "se"] ** 2 < 1.1 * variance


def test_gradients(res):
    fit = res._fit
    model, params, last = fit.model, fit.estimate.params, fit.data.intervals.subjects.last
    rows, ends = fit.data.rows.take(last), fit.data.intervals.stop[last]

    def forecast(own):
        frailty = type(fit.heterogeneity)(model.rate, own, model.mean)
        future = frailty.future(fit.data, rows, ends, ends + 0.3, 0 * own)
        return future.mean, future.gradients

    for function in (
        lambda own: model.mean.count(own, rows.take(slice(4)), ends[:4] / 2, ends[:4]),
        lambda own: model.mean.rate(own, rows.take(slice(4)), ends[:4]),
        forecast,
    ):
        numerical = approx_fprime(params, lambda own, f=function: f(own)[0], 1e-5, centered=True)
        assert_allclose(function(params)[1], numerical, atol=1e-6)


def test_every_prediction_says_which_it_is(res):
    marginal = pickle.loads(pickle.dumps(res.marginal()))
    for fit, words in ((res, "while alive"), (marginal, "allowing for death")):
        assert words in fit.predict().name
        for table in (fit.baseline([1]), fit.standardize("x", 1), fit.contrast("x", 1)):
            assert words in str(table)
        assert words in fit.plot().axes[0].get_ylabel()
        assert words in " ".join(str(fit.summary()).split())
    assert "allowing for death" in str(res.forecast(horizon=0, total=True))
    assert "Question" in str(res.summary())


def test_ratios(res, data):
    assert list(res.rate_ratios().index) == ["x", "death:x"]
    crossed = pcm.joint(
        "event ~ np.log(t) + x * sex", data, "death ~ np.log(t) + x", observed="exact"
    ).fit()
    expected = np.exp(crossed.params[["x", "x:sex"]].cumsum())
    for table in (res.rate_ratios(by=data["sex"]), crossed.rate_ratios(by="sex")):
        assert_allclose(table["estimate"], expected, rtol=1e-5)


def test_changing_covariates_of_death_have_no_marginal_mean(res):
    with pytest.raises(pcm.DataError, match="terminal formula changes"):
        res.marginal().predict(pd.DataFrame({"id": 1, "t": [1, 2], "x": [0, 1]}))


@pytest.mark.parametrize(("rate", "hazard"), [("bs(t, df=3)", "1"), ("1", "bs(t, df=3)")])
def test_with_a_spline_both_processes_count_from_the_first_entry(rate, hazard):
    data = pcm.simulate.events(
        60, 1, 6, entry=2, frailty="gamma", dispersion=1, terminal=0.3, seed=0
    )
    formulas = f"event ~ {rate}", data, f"death ~ {hazard}"
    late, shifted = (pcm.joint(*formulas, observed="exact", origin=zero).fit() for zero in (0, 2))
    assert_allclose(late.marginal().baseline([5]), shifted.marginal().baseline([3]), rtol=1e-4)
    assert_allclose(late.survival(None, 5), shifted.survival(None, 3), rtol=1e-4)
