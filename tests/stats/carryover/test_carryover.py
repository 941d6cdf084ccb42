import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_hess3

import panelcount as pcm
from panelcount.stats.carryover.multiplicity import NormalSearch
from panelcount.stats.carryover.null_model import _totals
from panelcount.stats.carryover.procedure import carryover_test


@pytest.fixture
def tiny():
    rows = [
        ("a", 8, 1),
        ("b", 6, 1),
        ("a", 2, 1),
        ("c", 5, 0),
        ("a", 9, 0),
        ("b", 4, 1),
        ("a", 3, 1),
    ]
    return pd.DataFrame(rows, columns=["id", "t", "event"])


@pytest.fixture(scope="module")
def study():
    return pcm.simulate.events(
        40,
        lambda t: 0.5 + 0.1 * t,
        lambda rng, n: rng.uniform(4, 8, n),
        covariates={"x": lambda rng, n: rng.normal(size=n)},
        effects={"x": 0.3},
        frailty="gamma",
        dispersion=0.5,
        carryover={0.2: 0.25},
        seed=1,
    )


def draws(result):
    return result._distribution.draws[1:]


def test_identical_processes_by_hand(tiny):
    # Two of 5 events fall in windows, which hold 6 of 20 time units.
    score = carryover_test("event ~ 1", tiny, 2, frailty=None)
    assert_allclose([score.observed, score.expected, score.variance], [2, 1.5, 5 * 0.3 * 0.7])
    assert score.pvalue == pytest.approx(2 * stats.norm.sf(0.5 / np.sqrt(1.05)))
    assert "Fewer than 5 events" in str(score)
    lr = carryover_test("event ~ 1", tiny, 2, frailty=None, test="lr")
    assert lr.statistic == pytest.approx(2 * (2 * np.log(2 / 1.5) + 3 * np.log(3 / 3.5)))
    assert lr.pvalue == pytest.approx(stats.chi2.sf(lr.statistic, lr.df))
    wald = carryover_test("event ~ 1", tiny, 2, frailty=None, test="wald")
    assert wald.statistic == pytest.approx(np.log((2 / 6) / (3 / 14)) / np.sqrt(1 / 2 + 1 / 3))


def test_fixed_effects_by_hand_and_simulated_by_default(tiny):
    n, share = np.array([3, 2]), np.array([4 / 9, 2 / 6])
    result = carryover_test("event ~ 1", tiny, 2, frailty="fixed", reps=0)
    assert_allclose([result.expected, result.variance], [n @ share, n @ (share * (1 - share))])
    assert "biased" in str(result)
    default = carryover_test("event ~ 1", tiny, 2, frailty="fixed", seed=0, progress=False)
    assert "999 simulated samples" in str(default)
    # Given the totals, the events are uniform order statistics.
    rng, score, variance = np.random.default_rng(1), 0, 0
    for count, end in ((3, 9), (2, 6)):
        waits = np.diff(np.sort(rng.uniform(0, end, (20_000, count))), append=end)
        part = np.minimum(waits, 2).sum(axis=1) / end
        score += (waits[:, :-1] <= 2).sum(axis=1) - count * part
        variance += count * part * (1 - part)
    assert stats.ks_2samp(draws(default)[:, 0], score / np.sqrt(variance)).pvalue > 0.001


def test_gamma_score_matches_numerical_derivatives(study):
    by_id = study.groupby("id")
    wait, later = by_id["t"].diff(), by_id.cumcount() > 0
    n, end = by_id["event"].sum().to_numpy(), by_id["t"].max().to_numpy()
    exposed = np.minimum(wait, 0.2).groupby(study["id"]).sum().to_numpy()
    inside = study["event"][later & (wait <= 0.2)].sum()

    def loglike(p):
        beta, level, shape = p[0], p[1], 1 / p[2]
        mean = np.exp(level) * (end + np.expm1(beta) * exposed)
        mixing = special.gammaln(n + shape) - special.gammaln(shape) + shape * np.log(shape)
        return beta * inside + np.sum(n * level + mixing - (n + shape) * np.log(shape + mean))

    null = pcm.nhpp("event ~ 1", study, observed="exact").fit()
    at, step = np.array([0, null.params.iloc[0], null.dispersion]), np.array([1e-5, 0, 0])
    result = carryover_test("event ~ 1", study, 0.2)
    assert result.observed == inside
    assert inside - result.expected == pytest.approx(
        (loglike(at + step) - loglike(at - step)) / 2e-5
    )
    variance = 1 / np.linalg.inv(-approx_hess3(at, loglike))[0, 0]
    assert result.variance == pytest.approx(variance, rel=1e-5)


@pytest.mark.parametrize(
    ("rate", "frailty"),
    [
        ("np.log(t) + x", "gamma"),
        ("bs(t, df=4) + x:t", None),
        ("t", "fixed"),
        ("0 + C(x > 0) + n_previous() + carryover(1)", "gamma"),
    ],
)
def test_all_three_statistics_agree_with_fits_by_nhpp(study, rate, frailty):
    step = 0.002
    terms = [f"offset({beta} * carryover(0.2))" for beta in (-step, 0, step)] + ["carryover(0.2)"]
    models = (
        pcm.nhpp(f"event ~ {rate} + {t}", study, observed="exact", frailty=frailty) for t in terms
    )
    below, null, above, full = (model.fit(cov_type="naive") for model in models)
    score, lr, wald = (
        carryover_test(
            f"event ~ {rate}", study, [0.5, 0.2], test=test, frailty=frailty, reps=0
        ).table.loc[0.2]
        for test in ("score", "lr", "wald")
    )
    assert lr["statistic"] == pytest.approx(2 * (full.llf - null.llf), abs=1e-5)
    assert wald["statistic"] == pytest.approx(full.tvalues["carryover(0.2)"], abs=1e-4)
    # The score and its variance are the slope and curvature of the profile likelihood.
    slope, bend = (
        (above.llf - below.llf) / 2 / step,
        (2 * null.llf - above.llf - below.llf) / step**2,
    )
    assert_allclose(
        [score["statistic"], score["variance"]], [slope / np.sqrt(bend), bend], rtol=1e-4
    )


def test_a_smooth_null_rate_takes_up_a_wave_that_looks_like_carryover():
    data = pcm.simulate.events(30, lambda t: np.exp(1.5 * np.sin(t)), 10, seed=0)
    assert carryover_test("event ~ 1", data, 0.3).statistic > 6
    known, smooth = (carryover_test(f"event ~ {f}", data, 0.3) for f in ("np.sin(t)", "ps(t)"))
    assert smooth.statistic == pytest.approx(known.statistic, abs=0.5)


@pytest.mark.parametrize("test", ["score", "lr"])
def test_one_sided_pvalues_halve_the_two_sided(study, test):
    both, greater, less = (
        carryover_test("event ~ t", study, 0.2, test=test, alternative=side).pvalue
        for side in ("two-sided", "greater", "less")
    )
    assert_allclose([greater, less], [both / 2, 1 - both / 2])


def test_clock_and_dropped_rows_are_read_as_in_nhpp():
    rows = [(1, 0, 2, 1), (1, 5, 6, 1), (1, 6, 12, 1), (1, 13, 20, 0), (2, 3, 7, 1), (2, 7, 8, 1)]
    data = pd.DataFrame(rows, columns=["id", "start", "t", "event"]).assign(x=0.0)
    risk, event = (
        carryover_test("event ~ 1", data, 2, frailty=None, clock=c) for c in ("risk", "event")
    )
    assert_allclose([risk.observed, risk.expected], [2, 5 * 6 / 21])
    assert_allclose([event.observed, event.expected], [1, 5 * 4 / 21])
    data.loc[0, "x"] = np.nan
    with pytest.warns(pcm.DataWarning, match="Dropped"):
        dropped = carryover_test("event ~ offset(x)", data, 2, frailty=None)
    assert_allclose([dropped.observed, dropped.expected], [2, 4 * 6 / 19])


def test_time_out_after_events_does_not_change_the_simulated_law(study):
    out = 3.0 * (study.groupby("id")["event"].cumsum() - study["event"])
    paused = study.assign(
        start=study.groupby("id")["t"].shift(fill_value=0) + out, t=study["t"] + out
    )
    plain, gapped = (
        carryover_test("event ~ 1", data, 0.5, frailty="fixed", reps=20, seed=0)
        for data in (study, paused)
    )
    assert_allclose(gapped._distribution.draws, plain._distribution.draws, atol=1e-6)


@pytest.mark.parametrize(
    ("rate", "test", "reps"), [("np.log(t) + x", "score", 60), ("I(n_previous() > 0)", "lr", 25)]
)
def test_simulated_statistics_are_about_standard_normal(study, rate, test, reps):
    data = study.assign(t=study["t"].clip(upper=3), event=study["event"] * (study["t"] < 3))
    result = carryover_test(
        f"event ~ {rate}", data, 0.3, test=test, reps=reps, seed=0, progress=False
    )
    assert stats.kstest(draws(result)[:, 0], "norm").pvalue > 0.001
    beyond = np.sum(np.abs(draws(result)) >= np.abs(result._signed))
    assert result.pvalue == pytest.approx((1 + beyond) / (1 + reps))


def test_a_seed_gives_the_same_samples_with_workers(study):
    alone = carryover_test("event ~ t", study, 0.2, reps=6, seed=5)
    with joblib.parallel_config("threading"):
        shared = carryover_test("event ~ t", study, 0.2, reps=6, seed=5, n_jobs=2)
    assert_allclose(draws(shared), draws(alone))


@pytest.mark.parametrize("variance", [0, 0.8])
def test_totals_with_at_least_one_event_are_zero_truncated(variance):
    totals = _totals(np.random.default_rng(0), variance, np.full(100_000, 0.7), True)
    law = stats.nbinom(1 / variance, 1 / (1 + 0.7 * variance)) if variance else stats.poisson(0.7)
    shares = np.bincount(totals.astype(int))[:5] / len(totals)
    assert_allclose(shares, [0, *law.pmf([1, 2, 3, 4]) / law.sf(0)], atol=0.005)  # 3 errors


@pytest.mark.parametrize("sides", [(-1, 1), (1,)])
@pytest.mark.parametrize("level", [0.5, 2.0, 3.0])
def test_search_over_normals_matches_their_joint_law(sides, level):
    matrix = np.array([[1, 0.8], [0.8, 1]])
    lower = [-level if len(sides) == 2 else -20] * 2
    inside = stats.multivariate_normal(cov=matrix).cdf([level] * 2, lower_limit=lower)
    search = NormalSearch(sides, matrix * np.outer([2, 5], [2, 5]))
    assert search.judge(np.array([0.1, level]))[2] == pytest.approx(1 - inside, rel=0.01)
    assert search.judge(search.critical(0.05)[-1])[2] == pytest.approx(0.05, rel=0.01)


def test_several_windows(study):
    deltas = [0.1, 0.2, 0.4, 0.8]
    result = carryover_test("event ~ t + x", study, deltas[::-1])
    alone = [carryover_test("event ~ t + x", study, delta) for delta in deltas]
    assert_allclose(result.table, pd.concat([one.table for one in alone]), rtol=1e-6)
    least = result.table["pvalue"].min()
    assert result.delta == result.table["pvalue"].idxmin()
    assert least < result.pvalue < 4 * least
    simulated = carryover_test("event ~ t + x", study, deltas, reps=99, seed=0, progress=False)
    error = np.sqrt(result.pvalue * (1 - result.pvalue) / 99)
    assert abs(simulated.pvalue - result.pvalue) < 3 * error + 1 / 100

    assert max(map(len, str(result).splitlines())) <= 80
    for one in (pickle.loads(pickle.dumps(result)), simulated):
        _, line, low, high = one.plot().axes[0].lines
        assert_allclose(line.get_xydata(), one.table["statistic"].reset_index())
        assert_allclose(high.get_ydata(), -low.get_ydata())
        assert 2 < high.get_ydata()[0] < 3


def test_samples_with_no_statistic_are_counted(tiny):
    with pytest.warns(pcm.DataWarning, match="gave no statistic"):
        result = carryover_test("event ~ 1", tiny[tiny["id"] == "b"], 1, reps=60, seed=0)
    assert f"{len(draws(result))} simulated samples" in str(result)


def test_an_arm_with_no_events_adds_nothing(study):
    silent = pd.DataFrame({"id": [101, 102], "t": 5.0, "event": 0, "arm": "b"})
    data = pd.concat([study.assign(arm="a"), silent])
    both, one = carryover_test("event ~ arm", data, 0.2), carryover_test("event ~ 1", study, 0.2)
    assert both.statistic == pytest.approx(one.statistic, abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("event ~ 1", {"delta": 0}, "positive length"),
        ("event ~ 1", {"delta": []}, "positive length"),
        ("event ~ 1", {"delta": "2"}, "positive length"),
        ("event ~ 1", {"delta": [1, np.nan]}, "positive length"),
        ("event ~ 1", {"delta": range(1, 200)}, "limit"),
        ("event ~ 1", {"test": "wold"}, "Did you mean 'wald'"),
        ("event ~ 1", {"frailty": "lognormal"}, "frailty must be"),
        ("event ~ 1", {"reps": -1}, "reps"),
        ("event ~ 1", {"at_least_one": True}, "reps="),
        ("event ~ 1", {"at_least_one": True, "reps": 9}, "Subjects c have no events"),
        ("event ~ 1", {"delta": 0.5, "test": "wald"}, "infinite"),
        ("event ~ carryover(2)", {}, "already describe"),
        ("event ~ 0", {}, "needs a rate"),
    ],
)
def test_bad_requests_say_what_is_wrong(tiny, formula, arguments, message):
    with pytest.raises(ValueError, match=message):
        carryover_test(formula, tiny, **{"delta": 2, **arguments})


def test_no_time_at_risk_after_any_event():
    data = pd.DataFrame({"id": [1, 2, 3], "t": [2, 3, 4], "event": [1, 1, 0]})
    with pytest.raises(pcm.DataError, match="say nothing of carryover"):
        carryover_test("event ~ 1", data, 1)
