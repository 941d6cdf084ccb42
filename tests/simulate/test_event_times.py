import numpy as np
import pandas as pd
import pytest
from scipy import stats

import panelcount as pcm
from panelcount.simulate import events

LEVEL = 1e-3


def with_history(data):
    by_subject = data.groupby("id")
    return data.assign(start=by_subject["t"].shift(fill_value=0), before=by_subject.cumcount())


def assert_unit_rate(data, expected):
    """Events must be a unit Poisson process on the scale of their true cumulative intensity."""
    reached = np.cumsum(np.asarray(expected))[data["event"] == 1]
    assert len(reached) > 2000
    assert stats.kstest(np.diff(reached), "expon").pvalue > LEVEL
    assert abs(len(reached) - expected.sum()) < 4 * np.sqrt(len(reached))


@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        (2, lambda t: 2 * t),
        (lambda t: t**-0.5, lambda t: 2 * t**0.5),
        (lambda t: 3.0 * (t > 2.2), lambda t: 3 * np.maximum(t - 2.2, 0)),
    ],
)
def test_any_rate(rate, mean):
    data = with_history(events(1000, rate, 4, seed=0))
    assert_unit_rate(data, mean(data["t"]) - mean(data["start"]))
    assert stats.kstest(mean(data.query("event == 1")["t"]) / mean(4), "uniform").pvalue > LEVEL


def test_covariates_entry_and_breaks():
    data = events(
        800, lambda t: t, lambda rng, n: rng.uniform(3, 5, n), entry=np.linspace(0, 2.5, 800),
        covariates={"arm": lambda rng, n: rng.choice(["a", "b"], n)}, breaks=[2, 4],
        row_covariates={"late": lambda start, stop: start >= 2},
        effects={"arm": {"b": 0.5}, "late": -1.0}, seed=0,
    )  # fmt: skip
    assert list(data) == ["id", "start", "t", "event", "arm", "late"]
    assert (data["late"] == (data["t"] > 2)).all()
    np.testing.assert_allclose(data.groupby("id")["start"].first(), np.linspace(0, 2.5, 800))
    ratio = np.exp(0.5 * (data["arm"] == "b") - data["late"])
    assert_unit_rate(data, ratio * (data["t"] ** 2 - data["start"] ** 2) / 2)


def test_gamma_frailty_gives_negative_binomial_totals():
    totals = (
        events(4000, 1, 3, frailty="gamma", dispersion=0.5, seed=0).groupby("id")["event"].sum()
    )
    law = stats.nbinom(2, 0.4)
    expected = 4000 * np.append(law.pmf(np.arange(10)), law.sf(9))
    assert stats.chisquare(np.bincount(totals.clip(upper=10)), expected).pvalue > LEVEL


def test_windows_and_lasting_effects_on_a_rising_rate():
    windows = {0.5: 1.0, 0.1: -2.0}
    data = with_history(events(900, lambda t: t, 3, carryover=windows, n_previous=-0.1, seed=0))
    edges = [np.minimum(data["start"] + lag, data["t"]) ** 2 / 2 for lag in (0, 0.1, 0.5, 9)]
    pieces = np.diff(edges, axis=0)
    expected = np.where(data["before"] > 0, np.exp([-1, 1, 0]) @ pieces, pieces.sum(axis=0))
    assert_unit_rate(data, expected * np.exp(-0.1 * data["before"]))


def test_decaying_carryover():
    data = with_history(events(600, 1, 4, carryover=lambda b: np.log1p(3 * np.exp(-4 * b)), seed=0))
    wait = data["t"] - data["start"]
    assert_unit_rate(data, wait + (data["before"] > 0) * 0.75 * -np.expm1(-4 * wait))


@pytest.mark.parametrize("shape", [0.3, 4])
def test_gamma_renewal_gaps(shape):
    data = with_history(events(300, 2, 10, gaps=shape, seed=0))
    assert_unit_rate(data, -stats.gamma.logsf(2 * shape * (data["t"] - data["start"]), shape))


def test_given_gaps_run_on_the_cumulative_rate():
    data = events(1, lambda t: 2 * t, 2.1, gaps=lambda rng, size: np.full(size, 0.25))
    np.testing.assert_allclose(data["t"], [*np.sqrt(np.arange(1, 18) / 4), 2.1], atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"gaps": 2}, {"carryover": {1: 0.3}}])
def test_seeds_and_a_rate_of_zero(options):
    pd.testing.assert_frame_equal(*(events(5, 1, 4, seed=3, **options) for _ in range(2)))
    assert events(3, 0, 4, **options).to_numpy().tolist() == [[1, 4, 0], [2, 4, 0], [3, 4, 0]]


@pytest.mark.parametrize(
    "options", [{"n_previous": 0.5}, {"carryover": {1: 30}, "max_events": 200}]
)
def test_an_exploding_process_stops(options):
    with pytest.raises(pcm.DataError, match=r"explodes: subject \d+ passes max_events="):
        events(5, 1, 20, seed=0, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rate": 1e9}, "the limit is 50,000,000"),
        ({"n_subjects": 10**9}, "the limit is 50,000,000"),
        ({"rate": -1}, "rate must be"),
        ({"rate": np.cos}, "rate must give"),
        ({"rate": lambda t: 1 / t}, "too steeply"),
        ({"entry": 5}, "later than its entry"),
        ({"gaps": 0}, "positive gamma shape"),
        ({"gaps": lambda rng, size: np.zeros(size)}, "never passes"),
        ({"gaps": 2, "n_previous": 0.1}, "leave out"),
        ({"carryover": 0.5}, "dict from lengths"),
        ({"carryover": {-1: 0.5}}, "dict from lengths"),
        ({"carryover": lambda lag: lag * np.nan}, "for each time lag"),
        ({"row_covariates": {"x": np.add}}, "needs breaks="),
        ({"covariates": {"event": [1, 2]}}, "cannot be named 'event'"),
        ({"covariates": {"x": [1, np.nan]}, "effects": {"x": 1}}, "must be finite"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        events(**{"n_subjects": 2, "rate": 1, "end": 5, **options})
