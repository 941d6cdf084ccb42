import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from panelcount.simulate import hua_zhang, panel


def assert_mean(values, expected):
    assert abs(np.mean(values) - expected) < 4 * stats.sem(np.asarray(values))


def test_each_interval_has_its_stated_mean():
    data = panel(
        4000, np.square, [2, 1], covariates={"arm": np.tile(["a", "b"], 2000)},
        row_covariates={"x": lambda start, stop: start}, effects={"arm": {"b": 1}, "x": -0.5},
        seed=0,
    )  # fmt: skip
    means = [1, 3 * np.exp(-0.5), np.e, 3 * np.exp(0.5)]
    for (_, counts), mean in zip(data.groupby(["arm", "t"])["N"], means, strict=True):
        assert_mean(counts, mean)
        assert_mean((counts - mean) ** 2, mean)


@pytest.mark.parametrize("frailty", ["gamma", "lognormal", "inverse_gaussian"])
def test_a_frailty_has_mean_one_and_is_shared_by_a_subject(frailty):
    data = panel(20_000, lambda t: 5 * t, [1, 2], frailty=frailty, dispersion=0.4, seed=0)
    first, second = data["N"].to_numpy().reshape(-1, 2).T
    assert_mean(first, 5)
    assert_mean((first - 5) * (second - 5), 25 * 0.4)


def test_missed_visits_and_running_totals():
    visits = [[3, np.nan, 1], [np.nan] * 3, [2, 4, 6]]
    new, totals = (panel(3, np.exp, visits, cumulative=flag, seed=1) for flag in (False, True))
    assert new[["id", "t"]].to_numpy().tolist() == [[1, 1], [1, 3], [3, 2], [3, 4], [3, 6]]
    assert totals["N"].tolist() == new.groupby("id")["N"].cumsum().tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean": lambda t: 1 / t}, "must not decrease"),
        ({"visits": [1, 1]}, "distinct"),
        ({"n_subjects": 10**9}, "the limit is"),
        ({"frailty": "gamma"}, "Give both"),
        ({"covariates": {"x": [1]}}, "one value for each"),
        ({"covariates": {"N": [1, 2]}}, "cannot be named"),
        ({"covariates": {"dose": [1, 2]}, "effects": {"dos": 1}}, "Did you mean 'dose'"),
        ({"covariates": {"x": [1, 2]}, "effects": {"x": 99}}, "expected events"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        panel(**{"n_subjects": 2, "mean": np.sqrt, "visits": [1, 2], **options})


@pytest.mark.parametrize("scenario", [1, 2, 3, 4])
def test_hua_zhang_scenarios(scenario):
    data = hua_zhang(scenario, 20_000, seed=0)
    last = data.assign(N=data.groupby("id")["N"].cumsum()).groupby("id").last()
    ratio = np.exp(-last["z1"] + 0.5 * last["z2"] + 1.5 * last["z3"])
    mean = 2 * np.sqrt(last["t"]) * ratio
    variance = {1: 2, 2: 0.08, 3: 0, 4: 1 / (20 * ratio)}[scenario]
    assert_mean(last["N"] / mean, 1)
    assert_mean(((last["N"] - mean) ** 2 - last["N"]) / mean**2 - variance, 0)


def test_hua_zhang_visits():
    data = hua_zhang(3, 5000, seed=0)
    # A visit is made if it is drawn after the previous draw, and then attended.
    sd, expected = np.sqrt(1 / 3), 0.0
    for centre in range(2, 13, 2):
        t = np.linspace(centre - 4, centre + 4, 4001)
        in_order = stats.norm.cdf(t, centre - 2, sd) if centre > 2 else t > 0
        expected += 0.002 * np.sum(stats.norm.pdf(t, centre, sd) * in_order * special.expit(10 - t))
    assert_mean(data.groupby("id").size(), expected)
    pd.testing.assert_frame_equal(data, hua_zhang(3, 5000, seed=0))
    with pytest.raises(ValueError, match="scenario must be"):
        hua_zhang(5)
