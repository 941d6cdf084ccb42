"""Large tables are fitted in shards, with the same results."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import panelcount as pcm

MODELS = {
    "zeger": ("gee", "N ~ bs(t, df=5) + arm + x", {}),
    "breslow-strata": ("gee", "N ~ bs(t, df=4) + x", {"dispersion": "breslow", "strata": "arm"}),
    "gee-pseudo": ("gee", "N ~ np.log(t) + arm + x", {"dispersion": "pseudo"}),
    "smooth": ("nhpp", "N ~ ps(t, df=8) + ps(t, by=arm, df=5) + x", {}),
    "nhpp-pseudo": ("nhpp", "N ~ np.log(t) + arm + x", {"dispersion": "pseudo"}),
    "fixed": ("nhpp", "N ~ np.log(t) + t:x", {"frailty": "fixed"}),
    "exact": ("nhpp", "N ~ t + carryover(2.2) + x", {"observed": "exact", "frailty": "lognormal"}),
}


@pytest.mark.parametrize(("call", "formula", "settings"), MODELS.values(), ids=MODELS)
def test_shards_give_the_same_fit(trial, monkeypatch, call, formula, settings):
    trial = trial.assign(start=trial.groupby("id")["t"].shift(fill_value=0)).drop([7, 30])
    whole = getattr(pcm, call)(formula, trial, **settings).fit()
    others = [{"cov_type": "naive"}, {"cov_type": "jackknife", "one_step": True}]
    others.append({"cov_type": "bootstrap", "reps": 3, "seed": 0})
    expected = [whole.get_robustcov_results(**options).bse for options in others]
    checks = whole.test_overdispersion("lr").statistic if "frailty" not in settings else None

    monkeypatch.setattr("panelcount.frame.model_frame._SHARD_ROWS", 70)
    res = getattr(pcm, call)(formula, trial, **settings).fit()
    assert len(res._fit.frame.shards().pieces) >= 3
    assert_allclose(res.params, whole.params, atol=1e-7)
    assert_allclose(res.bse, whole.bse, atol=1e-7)
    assert_allclose([res.llf, res.dispersion], [whole.llf, whole.dispersion], atol=1e-7)
    for options, errors in zip(others, expected, strict=True):
        assert_allclose(res.get_robustcov_results(**options).bse, errors, atol=1e-6)
    if checks is not None:
        assert res.test_overdispersion("lr").statistic == pytest.approx(checks)
    assert np.isfinite(res.resid_pearson).all()


@pytest.mark.parametrize("shard_rows", [70, 1000])
@pytest.mark.parametrize("call", ["gee", "nhpp"])
def test_a_term_that_sums_to_one_only_in_extreme_rows_is_no_intercept(
    monkeypatch, call, shard_rows
):
    rng, pair = np.random.default_rng(0), np.arange(210) % 70 < 2
    data = pd.DataFrame(
        {"id": range(210), "t": 2.0, "g": ["a", "b"] * 105, "N": rng.poisson(3, 210)}
    )
    data["x"] = np.where(pair, 1, rng.integers(0, 2, 210))
    data["w"] = np.where(pair, np.where(data["g"] == "a", 2, -1), rng.uniform(size=210))
    monkeypatch.setattr("panelcount.frame.model_frame._SHARD_ROWS", shard_rows)
    if call == "gee":
        res = pcm.gee("N ~ 0 + g:x + w + offset(np.log(t))", data, cov="poisson").fit()
    else:
        res = pcm.nhpp("N ~ 0 + g:x + w", data, frailty=None).fit()
    glm = smf.glm("N ~ 0 + g:x + w", data, family=sm.families.Poisson(), exposure=data["t"]).fit()
    assert_allclose(res.params, glm.params, atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "settings"),
    [
        ("N ~ ps(t, df=8) + arm + x", {}),
        ("N ~ ps(t, smoothing=np.inf) + I(id == 2)", {"frailty": None}),
        ("N ~ np.log(t) + t:x", {"frailty": "fixed"}),
        ("N ~ t + x", {"observed": "exact"}),
    ],
)
def test_a_pilot_fit_changes_only_the_start(trial, monkeypatch, formula, settings):
    expected = pcm.nhpp(formula, trial, **settings).fit()
    monkeypatch.setattr("panelcount.models.rate.process._PILOT_ROWS", 30)
    monkeypatch.setattr("panelcount.models.rate.process._PILOT_SHARE", 2)
    res = pcm.nhpp(formula, trial, **settings).fit()
    process = res._fit.model.process
    assert process.all_rows.pilot(process.working_start(), process.smooths, 100) is not None
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], atol=1e-6)
