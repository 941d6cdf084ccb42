import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import panelcount as pcm

VISITS = [1, 2, 4, 7]


@pytest.fixture
def shared():
    return pcm.simulate.panel(
        45,
        lambda t: 3 * t**0.7,
        VISITS,
        covariates={"arm": np.resize(["a", "b", "c"], 45), "x": lambda rng, n: rng.normal(size=n)},
        effects={"arm": {"b": -0.5}, "x": 0.3},
        frailty="lognormal",
        dispersion=0.5,
        seed=0,
    )


def test_saturated_and_model_based_it_is_pearsons_test_of_arms_by_visits(shared):
    test = pcm.gee("N ~ np.log(t) + arm", shared).fit("naive").test_proportionality("arm", 3)
    pearson = stats.chi2_contingency(shared.pivot_table("N", "arm", "t", "sum"))
    assert (test.statistic, test.pvalue, test.df) == pytest.approx(tuple(pearson)[:3], rel=1e-6)


def test_robust_form_matches_a_glm_with_an_effect_for_each_subject(shared):
    data = shared.assign(w=np.sin(np.arange(len(shared))))
    data = data[(data["t"] < 7) | (data["x"] < 0)]
    data = data[data.groupby("id")["N"].transform("sum") > 0]
    null = sm.GLM.from_formula("N ~ C(id) + C(t) + w", data, family=sm.families.Poisson()).fit()
    events = data.groupby("t")["N"].sum()
    rank = data["t"].map(events.cumsum() - events / 2) / events.sum()
    added = np.column_stack([data["x"] * rank, data["x"] * rank**2])
    root, exog = np.sqrt(null.mu)[:, None], null.model.exog
    added -= exog @ np.linalg.lstsq(root * exog, root * added)[0]
    scores = pd.DataFrame(added * null.resid_response.to_numpy()[:, None])
    scores = scores.groupby(data["id"].to_numpy()).sum().to_numpy()
    expected = scores.sum(axis=0) @ np.linalg.solve(scores.T @ scores, scores.sum(axis=0))
    test = pcm.nhpp("N ~ t + x + w", data).fit().test_proportionality("x")
    assert (test.statistic, test.df) == pytest.approx((expected, 2), rel=1e-5)


def test_baseline_frailty_and_units_play_no_part(trial):
    expected = pcm.gee("N ~ bs(t) + arm + x", trial).fit().test_proportionality("x").statistic
    rescaled = trial.assign(t=trial["t"] * 3e7, x=trial["x"] * 1e6 + 1e7).iloc[::-1]
    for model in (
        pcm.gee("N ~ np.log(t) + arm + x", trial, cov="independence"),
        pcm.nhpp("N ~ arm + x", rescaled, frailty=None),
    ):
        assert model.fit().test_proportionality("x").statistic == pytest.approx(expected, rel=1e-5)


def test_strata_and_other_changing_effects_are_allowed_for(shared):
    """Arm c's rate rises late, and x marks it, so only a model that ignores the arm blames x."""
    late = (shared["arm"] == "c") * (shared["t"] > 2)
    data = shared.assign(N=shared["N"] * (1 + 3 * late), x=shared["x"] + 3 * (shared["arm"] == "c"))
    ignoring, stratified, varying = (
        model.fit().test_proportionality("x")
        for model in (
            pcm.gee("N ~ np.log(t) + x", data),
            pcm.gee("N ~ np.log(t) + x", data, strata="arm"),
            pcm.nhpp("N ~ steps(t, breaks=[1, 2, 4]) * arm + x", data),
        )
    )
    assert ignoring.pvalue < 0.01 < stratified.pvalue
    assert varying.statistic == pytest.approx(stratified.statistic, rel=1e-5)


@pytest.mark.parametrize("history", ["", "+ carryover(0.3)", "+ carryover(np.inf, decay=5)"])
def test_exact_times_show_a_changing_effect(history):
    arms = [
        pcm.simulate.events(40, rate, 5.0, frailty="gamma", dispersion=0.3, seed=x).assign(x=x)
        for x, rate in enumerate([1.0, lambda t: 0.3 + 0.3 * t])
    ]
    data = pd.concat(arms).assign(id=lambda d: d["id"] + 100 * d["x"], z=lambda d: d["id"] % 2)
    fit = pcm.nhpp(f"event ~ t + x + z {history}", data, observed="exact").fit()
    assert fit.test_proportionality("x").pvalue < 0.01 < fit.test_proportionality("z").pvalue


def test_where_exact_rows_are_cut_plays_no_part():
    cgd = pcm.datasets.load_cgd()
    last = cgd.groupby("id").tail(1)
    extra = last.assign(t=last["t"] - 0.5, event=0)
    whole, cut = (
        pcm.nhpp("event ~ treat", data, observed="exact").fit().test_proportionality("treat")
        for data in (cgd, pd.concat([cgd, extra]))
    )
    assert cut.statistic == pytest.approx(whole.statistic, rel=1e-6)


def test_degrees_of_freedom_are_those_the_visits_allow(shared):
    fit = pcm.nhpp("N ~ t + C(arm)", shared[shared["t"] <= 2], cumulative=False).fit()
    assert fit.test_proportionality("arm", degree=3).df == 2
    once = pcm.nhpp("N ~ x", shared[shared["t"] == 1], cumulative=False).fit()
    with pytest.raises(pcm.DataError, match="cannot show whether"):
        once.test_proportionality("x")


def test_bad_requests_are_explained(shared):
    fit = pcm.nhpp("N ~ t + arm + x + x:t", shared).fit()
    for term, message in [("arms", "Did you mean 'arm'"), ("t", "not one of"), ("x", "already")]:
        with pytest.raises(ValueError, match=message):
            fit.test_proportionality(term)
    for degree in (0, 1.5, 11):
        with pytest.raises(ValueError, match="degree"):
            fit.test_proportionality("arm", degree)
    with pytest.warns(pcm.DataWarning, match="rests on 8 subjects"):
        pcm.nhpp("N ~ x", shared[shared["id"] <= 8]).fit().test_proportionality("x")
