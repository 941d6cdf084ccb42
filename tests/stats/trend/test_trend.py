from itertools import pairwise, permutations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, stats

import panelcount as pcm
from panelcount.stats.trend.procedure import trend_test

pytestmark = pytest.mark.filterwarnings("ignore:Only . subjects")
METHODS = ["robust", "corrected", "laplace", "rank", "lewis_robinson", "military_handbook"]
# Late entry, a gap, tied events, and a process with no events.
SPELLS = {"a": [(0, 10)], "b": [(2, 5), (7, 12)], "c": [(1, 8)], "d": [(0, 4)]}
TIMES = {"a": [1, 6, 6, 9], "b": [4, 8, 11.5], "c": [2, 7], "d": []}


@pytest.fixture
def lhd():
    return pcm.datasets.load_lhd()


@pytest.fixture
def tiny():
    rows = []
    for name, spells in SPELLS.items():
        for begin, end in spells:
            edges = [begin, *(t for t in TIMES[name] if begin < t <= end), end]
            rows += [(name, a, b, int(b < end)) for a, b in pairwise(edges)]
    return pd.DataFrame(rows, columns=["id", "start", "t", "event"]).sample(frac=1, random_state=0)


def integral(function, name):
    return sum(integrate.quad(function, a, b, points=[3.3], limit=200)[0] for a, b in SPELLS[name])


@pytest.mark.parametrize(
    ("method", "value"), list(zip(METHODS, [2.017, 1.864, 3.567, -2.142, 2.454], strict=False))
)
def test_lhd_statistics(lhd, method, value):
    res = trend_test("event ~ 1", lhd, method)
    assert res.statistic == pytest.approx(value, abs=5e-4)
    assert res.pvalue == pytest.approx(2 * stats.norm.sf(abs(res.statistic)))


def test_laplace_column_of_table_5_12(lhd):
    ours = [trend_test("event ~ 1", one, "laplace").statistic for _, one in lhd.groupby("id")]
    assert ours == pytest.approx([2.294, 1.075, 2.410, 0.565, 1.855, 0.455], abs=5e-4)


@pytest.mark.parametrize("g", [None, np.log, lambda t: np.sin(9 * t), lambda t: 1.0 * (t > 3.3)])
@pytest.mark.parametrize("rate", ["separate", "common"])
def test_scores_by_direct_integration(tiny, g, rate):
    shape = g or (lambda t: t)
    moments = np.array(
        [[integral(lambda t, k=k: shape(t) ** k, name) for k in range(3)] for name in SPELLS]
    )
    n = np.array([len(times) for times in TIMES.values()])
    sums = np.array([shape(np.array(times)).sum() for times in TIMES.values()])
    length, first, second = moments.T
    if rate == "common":
        mean, level = first.sum() / length.sum(), n.sum() / length.sum()
        scores = sums - n * mean - level * (first - mean * length)
        variance = n.sum() * (second.sum() / length.sum() - mean**2)
    else:
        scores, variance = sums - n * first / length, n @ (second / length - (first / length) ** 2)
    for method, spread in [("robust", scores @ scores), ("laplace", variance)]:
        ours = trend_test("event ~ 1", tiny, method, g=g, rate=rate).statistic
        assert ours == pytest.approx(scores.sum() / np.sqrt(spread), abs=1e-6)


def test_military_handbook_by_hand(tiny):
    shares = [1 / 10, 6 / 10, 6 / 10, 9 / 10, 2 / 8, 4 / 8, 7.5 / 8, 1 / 7, 6 / 7]
    res = trend_test("event ~ 1", tiny, "military_handbook", alternative="increasing")
    assert (res.statistic, res.df) == pytest.approx((-2 * np.log(shares).sum(), 18))
    assert res.pvalue == pytest.approx(stats.chi2.cdf(res.statistic, 18))
    spells = np.concatenate(list(SPELLS.values()))
    on_test = [(np.clip(t, *spells.T) - spells[:, 0]).sum() for ts in TIMES.values() for t in ts]
    pooled = trend_test("event ~ 1", tiny, "military_handbook", rate="common")
    assert pooled.statistic == pytest.approx(-2 * np.log(np.array(on_test) / 29).sum())


@pytest.mark.parametrize("method", ["corrected", "rank", "lewis_robinson"])
def test_waits_are_counted_in_time_at_risk(tiny, method):
    closed_up = {"id": list("aaaabbbcc"), "t": [1, 6, 6, 9, 2, 4, 7.5, 1, 6], "event": [1] * 9}
    expected = trend_test("event ~ 1", closed_up, method).statistic
    assert trend_test("event ~ 1", tiny, method).statistic == pytest.approx(expected)


@pytest.mark.parametrize("method", ["robust", "laplace", "military_handbook"])
def test_failure_truncation_makes_the_last_event_the_end(lhd, method):
    ended = lhd.assign(event=lhd.duplicated("id", keep="last").astype(int))
    res = trend_test("event ~ 1", lhd, method, truncation="failure")
    assert res.statistic == pytest.approx(trend_test("event ~ 1", ended, method).statistic)
    assert "Not counted: 6 events" in str(res)


@pytest.mark.parametrize("rate", ["separate", "common"])
def test_covariates_against_a_poisson_regression_on_thin_slices(rate):
    data = pcm.simulate.events(
        12, 1.0, 6, covariates={"v": np.arange(12) % 2}, breaks=[2, 3], seed=3,
        row_covariates={"x": lambda start, stop: np.sin(np.arange(len(start)))},
        effects={"x": 0.7, "v": 0.5},
    )  # fmt: skip
    data["start"] = data.groupby("id")["t"].shift(fill_value=0)
    # Gauss nodes carry the exposure; an event is a row of almost none.
    nodes, weights = np.polynomial.legendre.leggauss(6)
    half = (data["t"] - data["start"]) / 2
    slices = [
        data.assign(t=data["start"] + half * (1 + node), w=half * weight, event=0)
        for node, weight in zip(nodes, weights, strict=True)
    ]
    rows = pd.concat([*slices, data[data["event"] == 1].assign(w=1e-12)], ignore_index=True)
    constants = pd.get_dummies(rows["id" if rate == "separate" else "v"], dtype=float)
    null = np.column_stack([constants, rows["x"], np.cos(rows["t"])])
    offset = np.log(rows["w"]) + 0.3 * rows["x"] ** 2
    model = sm.GLM(rows["event"], null, sm.families.Poisson(), offset=offset)
    params = np.zeros(null.shape[1])
    for _ in range(25):
        mean = np.exp(null @ params + offset).to_numpy()
        params += np.linalg.solve(null.T * mean @ null, model.exog.T @ (model.endog - mean))
    net = rows["t"] - sm.WLS(rows["t"], null, mean).fit().fittedvalues
    scores = (net * (rows["event"] - mean)).groupby(rows["id"]).sum()
    formula = "event ~ v + x + np.cos(t) + offset(0.3 * x**2)"
    for method, variance in [("robust", scores @ scores), ("laplace", mean @ net**2)]:
        res = trend_test(formula, data, method, rate=rate)
        assert res.statistic == pytest.approx(scores.sum() / np.sqrt(variance), abs=1e-5)
        assert ("take up the effect of v" in str(res)) == (rate == "separate")


@pytest.mark.parametrize("method", METHODS)
def test_units_order_and_direction(lhd, method):
    res = trend_test("event ~ 1", lhd, method)
    other = lhd.assign(t=lhd["t"] * 0.0137, id="M" + lhd["id"].astype(str)).iloc[::-1]
    before = other.copy()
    assert trend_test("event ~ 1", other, method).statistic == pytest.approx(res.statistic)
    pd.testing.assert_frame_equal(other, before)
    for alternative, pvalue in [("increasing", res.pvalue / 2), ("decreasing", 1 - res.pvalue / 2)]:
        one_sided = trend_test("event ~ 1", lhd, method, alternative=alternative)
        assert one_sided.pvalue == pytest.approx(pvalue)
    assert "Estimated trend:  increasing" in str(res)
    assert max(map(len, str(res).splitlines())) <= 80


def within_monte_carlo_error(res, exact, reps):
    return abs(res.pvalue - exact) < 4 * np.sqrt(exact * (1 - exact) / reps)


def test_permutation_pvalue_against_all_permutations():
    waits = [4, 5, 1, 3, 2.5]
    data = {"id": [1] * 6, "t": [*np.cumsum(waits), 17], "event": [1] * 5 + [0]}
    sums = np.array([np.cumsum(order).sum() for order in permutations(waits)])
    options = {"reps": 1500, "seed": 0, "alternative": "increasing", "resample": "permutation"}
    for method in ("laplace", "lewis_robinson"):
        res = trend_test("event ~ 1", data, method, **options)
        assert within_monte_carlo_error(res, np.mean(sums >= sums[0]), 1500)


@pytest.mark.parametrize(
    "options", [{}, {"rate": "common"}, {"truncation": "failure"}], ids=lambda o: str(o)
)
def test_simulated_pvalue_against_the_exact_chi_square(tiny, options):
    data = tiny.query("not (id == 'a' and t == 10)")
    options = {"method": "military_handbook", "alternative": "increasing", **options}
    exact = trend_test("event ~ 1", data, **options).pvalue
    res = trend_test("event ~ 1", data, reps=1500, seed=0, **options)
    assert within_monte_carlo_error(res, exact, 1500)


def test_simulation_follows_the_fitted_covariates():
    data = pcm.simulate.events(15, lambda t: np.exp(np.cos(t)), 5, seed=0)
    options = {"method": "laplace", "alternative": "increasing"}
    normal = trend_test("event ~ np.cos(t)", data, **options).pvalue
    res = trend_test("event ~ np.cos(t)", data, reps=300, seed=0, **options)
    assert within_monte_carlo_error(res, normal, 300)


def test_same_pvalue_at_any_n_jobs(lhd):
    def pvalue(**options):
        return trend_test("event ~ 1", lhd, g=lambda t: t**0.5, reps=199, **options).pvalue

    assert pvalue(seed=4) == pvalue(seed=4, n_jobs=2)
    assert len({pvalue(seed=seed) for seed in range(4)}) > 1


def test_resamples_with_no_statistic_are_counted(tiny):
    # A tie gives a wait of 0, which may be shuffled to time 0.
    with pytest.warns(pcm.DataWarning, match="resamples gave no statistic"):
        res = trend_test("event ~ 1", tiny, g=np.log, reps=50, seed=0)
    assert "gave no statistic" in str(res)


def test_few_processes(lhd):
    with pytest.warns(pcm.DataWarning, match=r"Only 6 subjects.*cannot exceed 2\.45"):
        trend_test("event ~ 1", lhd)
    with pytest.raises(pcm.DataError, match="only one has events"):
        trend_test("event ~ 1", pcm.datasets.load_grampus())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("event ~ t", {}, "already hold the trend"),
        ("event ~ age_group", {"method": "rank"}, "takes no covariates"),
        ("event ~ 1", {"method": "corrected", "g": np.log}, "takes no g="),
        ("event ~ 1", {"method": "laplase"}, "Did you mean 'laplace'"),
        ("event ~ 1", {"g": np.ones_like}, "g does not change"),
        ("event ~ 1", {"g": lambda t: np.log(t - 500)}, "infinite or undefined"),
        ("event ~ 1", {"g": lambda t: 1.0}, "one number for each time"),
        ("event ~ 1", {"rate": "common", "truncation": "failure"}, "rate='separate'"),
        ("event ~ age_group", {"reps": 9, "resample": "permutation"}, "differ in distribution"),
        ("event ~ 1", {"resample": "simulation"}, "needs the number"),
        ("event ~ 1", {"reps": 10**7}, "the limit is 1,000,000"),
    ],
)
def test_refusals(lhd, formula, options, message):
    with pytest.raises(ValueError, match=message):
        trend_test(formula, lhd, **options)


@pytest.mark.parametrize(
    ("t", "event", "options", "message"),
    [
        ([1, 2, 1, 2], [1, 0, 1, 0], {"method": "rank"}, "no subject has two"),
        ([1, 2, 1, 2], [1, 0, 1, 0], {}, "score is zero"),
        ([0, 2, 1, 2], [1, 0, 1, 0], {"method": "military_handbook"}, "subject 1 at time 0"),
        ([0, 0, 1, 2], [1, 0, 1, 0], {"method": "laplace"}, "subject 1 at time 0"),
        ([1, 2, 1, 2], [0, 1, 0, 1], {"truncation": "failure"}, "leaves none"),
    ],
)
def test_data_that_cannot_show_a_trend(t, event, options, message):
    with pytest.raises(pcm.DataError, match=message):
        trend_test("event ~ 1", {"id": [1, 1, 2, 2], "t": t, "event": event}, **options)
