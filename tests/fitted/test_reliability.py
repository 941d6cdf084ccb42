"""Power-law parameters and fleet forecasts, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import panelcount as pcm

pytestmark = pytest.mark.filterwarnings("ignore::panelcount.ExtrapolationWarning")


def test_halfbeak_has_the_crow_amsaa_estimates(reference):
    rows = reference("halfbeak").assign(id=1, event=lambda d: 1 * (d["event_type"] == "report"))
    times, end, n = rows.loc[rows["event"] == 1, "time"], rows["time"].max(), 71
    table = pcm.nhpp("event ~ np.log(time)", rows, observed="exact", frailty=None).fit().weibull()
    shape = n / np.log(end / times).sum()
    values = np.array([shape, end / n ** (1 / shape), end / (n * shape)])
    assert_allclose(table["estimate"], values, rtol=1e-6)
    # The logs of the shape and of the count are independent, each with the variance 1 / n.
    relative = np.array([1, np.hypot(1, np.log(n)) / shape, np.sqrt(2)]) / np.sqrt(n)
    assert_allclose(table["se"], values * relative, rtol=1e-5)
    assert_allclose(table["upper"], values * np.exp(1.959964 * relative), rtol=1e-5)


@pytest.mark.parametrize("call", [pcm.gee, pcm.nhpp])
def test_the_parameters_give_back_the_fitted_curve(trial, call):
    res = call("N ~ np.log(t) + x + x:np.log(t)", trial).fit()
    shape, scale, mtbf = res.weibull(4, {"x": 0.5}).loc[0, "estimate"]
    rows = {"x": 0.5, "t": [4.0, 9]}
    assert_allclose(res.predict(rows, "cumulative"), (np.array([4, 9]) / scale) ** shape)
    assert 1 / mtbf == pytest.approx(res.predict(rows, "rate")[0])
    assert res.weibull().loc["shape", "se"] == pytest.approx(res.bse["np.log(t)"])


def test_each_stratum_has_its_own(trial):
    table = pcm.gee("N ~ np.log(t)", trial, strata="arm", cov="poisson").fit().weibull(5)
    alone = pcm.gee("N ~ np.log(t)", trial[trial["arm"] == "b"], cov="poisson").fit().weibull(5)
    assert_allclose(table.loc["b"], alone, rtol=1e-5)


@pytest.mark.parametrize("baseline", ["t", "ps(t)", "np.log(t) + I(t > 8)"])
def test_other_rates_are_refused(trial, baseline):
    with pytest.raises(ValueError, match="a power of time"):
        pcm.nhpp(f"N ~ {baseline}", trial).fit().weibull()


def test_a_poisson_fleet_shares_the_error_of_its_rate(trial):
    res = pcm.nhpp("N ~ 1", trial, frailty=None).fit("naive")
    events = trial["N"].sum()
    mean = 40 * 3 * events / trial.groupby("id")["t"].max().sum()
    total = res.forecast(horizon=3, total=True).iloc[0]
    assert_allclose(total[["estimate", "se"]], [mean, np.sqrt(mean + mean**2 / events)])
    for arguments in ({}, {"until": 12, "horizon": 3}):
        with pytest.raises(TypeError, match="horizon="):
            res.forecast(**arguments)


def test_forecasts_allow_for_the_error_of_the_frailty_variance(trial):
    res = pcm.nhpp("N ~ 1", trial).fit()
    fit, history = res._fit, {"id": 1, "t": 0.5, "N": 6}

    def moments(params):
        rate, v = np.exp(params[0]), fit.model.family.distribution(params[1:]).variance
        mean = 3 * rate * (1 + 6 * v) / (1 + 0.5 * rate * v)
        return np.array([mean, mean + mean**2 / (6 + 1 / v)])

    params = fit.estimate.params
    slopes = np.array(
        [(moments(params + h) - moments(params - h))[0] / 2e-6 for h in 1e-6 * np.eye(2)]
    )
    estimation = res.forecast(history, horizon=3)["se"].item() ** 2 - moments(params)[1]
    assert estimation == pytest.approx(slopes @ fit.covariance.matrix @ slopes, rel=1e-3)
