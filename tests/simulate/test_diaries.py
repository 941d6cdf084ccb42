import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelcount as pcm
from panelcount.simulate import diary

MOOD = {"x": lambda rng, t: rng.normal(size=t.shape)}


def test_the_design():
    data = diary(20, days=3, active=lambda rng, size: rng.uniform(10, 20, size), prompts=4, seed=0)
    assert data.attrs["simulated"]
    assert data.equals(data.sort_values(["id", "t"]))
    assert data["t"].between(24 * data["day"] - data["active"], 24 * data["day"]).all()
    assert (1 - data["event"]).groupby([data["id"], data["day"]]).sum().tolist() == [4] * 60
    assert_allclose(data["density"], 4 / data["active"])
    assert diary(3, seed=1).equals(diary(3, seed=1))


def test_the_chance_of_assessment_follows_the_day_before():
    days = diary(200, 0.3, assessed=5, seed=1).groupby(["id", "day"])
    chance, events = days["p"].first().unstack(), days["event"].sum().unstack()
    whole = chance.to_numpy()[:, :-1] == 1
    expected = 5 / np.maximum(events.to_numpy()[:, :-1][whole], 5)
    assert_allclose(chance.to_numpy()[:, 1:][whole], expected)
    assert (events / chance).mean(axis=None) == pytest.approx(4.8, abs=3 * np.sqrt(6 / 1400))


def test_covariates_are_tilted_at_events_but_not_at_prompts():
    classes = [(0.3, {}), (0.7, {"x": -1.0})]
    data = diary(
        400, days=2, varying=MOOD, effects={"x": 0.5}, classes=classes, assessed=None, seed=2
    )
    assert_allclose(data.groupby(["event", "true_class"])["x"].mean(), [0, 0, 0.5, -0.5], atol=0.09)
    assert data.groupby("id")["true_class"].first().mean() == pytest.approx(0.7, abs=0.07)


def test_poisson_prompts_and_a_frailty():
    options = {"schedule": "poisson", "frailty": "gamma", "dispersion": 0.3, "assessed": None}
    data = diary(2000, days=1, prompts=12.5, seed=3, **options)
    totals = pd.crosstab(data["id"], data["event"])
    assert_allclose(totals.mean(), [12.5, 16], rtol=0.04)
    assert_allclose(totals.var(), [12.5, 16 + 0.3 * 16**2], rtol=0.13)


def test_mixed_recovers_correlated_effects():
    names = ["Intercept", "x"]
    truth = pd.DataFrame([[0.3, -0.1], [-0.1, 0.2]], names, names)
    options = {"prompts": 30, "schedule": "poisson", "assessed": None}
    data = diary(200, 2.0, days=1, varying=MOOD, cov_re=truth, seed=4, **options)
    res = pcm.mixed("event ~ x", data, "~ x", observed="sampled", density="density").fit()
    table = res.random_params(0.003)
    assert (
        pd.Series([0.3, 0.2, -0.1 / 0.06**0.5], table.index).between(table.lower, table.upper).all()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prompts": 2.5}, "prompts"),
        ({"assessed": 0}, "assessed"),
        ({"active": 25}, "at most 24"),
        ({"rate": -1}, "rate"),
        ({"rate": 1e9}, "limit"),
        ({"days": 10**9}, "limit"),
        ({"classes": [(0.5, {})]}, "add up to 1"),
        ({"cov_re": {"Intercept": -1}}, "cov_re"),
        ({"varying": {"p": MOOD["x"]}}, "cannot be named"),
        ({"varying": {"x": lambda rng, t: 1.0}}, "shape"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        diary(3, **options)
