"""nhpp against statsmodels, gee, refits and published values."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import panelcount as pcm


@pytest.fixture
def rows(trial):
    start = trial.groupby("id").t.shift(fill_value=0.0)
    dose = np.random.default_rng(3).normal(size=len(trial))
    return trial.assign(length=trial.t - start, dose=dose)


def poisson(formula, rows, **options):
    model = smf.glm(formula, rows, family=sm.families.Poisson(), exposure=rows.length)
    return model.fit(tol=1e-12, **options)


def test_no_frailty_is_the_poisson_glm(rows):
    formula = "N ~ arm + x + dose"
    res, glm = pcm.nhpp(formula, rows, frailty=None).fit(cov_type="naive"), poisson(formula, rows)
    assert_allclose(res.params, glm.params, atol=1e-8)
    assert_allclose(res.bse, glm.bse, rtol=1e-6)
    assert_allclose([res.llf, res.aic], [glm.llf, glm.aic], rtol=1e-10)
    clusters = {"groups": rows.id, "use_correction": False}
    robust = poisson(formula, rows, cov_type="cluster", cov_kwds=clusters)
    assert_allclose(res.get_robustcov_results("sandwich").bse, robust.bse, rtol=1e-6)


def test_one_row_a_subject_is_the_negative_binomial(bladder):
    totals = bladder.groupby("id", as_index=False).last()
    formula = "N ~ treat + number + size"
    res = pcm.nhpp(formula, totals, cumulative=False).fit(cov_type="naive")
    model = smf.negativebinomial(formula, totals, exposure=totals.t)
    other = model.fit(model.fit(method="nm", maxiter=2000, disp=0).params, "newton", disp=0)
    variance = res.frailty_params().loc["variance"]
    assert_allclose([*res.params, variance.estimate], other.params, atol=1e-5)
    assert_allclose([*res.bse, variance.se], other.bse, rtol=1e-5)
    assert_allclose([res.llf, res.aic], [other.llf, other.aic], rtol=1e-10)


def test_a_frailty_that_runs_off_is_reported(trial):
    trial["N"] = (trial.N + 3) * (trial.id % 3 > 0)
    with pytest.warns(pcm.DataWarning, match="all but infinite"):
        pcm.nhpp("N ~ x", trial, frailty="gamma_mixture", cumulative=False).fit()


def test_weibull_agrees_with_gee(trial):
    rate = pcm.nhpp("N ~ np.log(t) + arm + x", trial).fit()
    mean = pcm.gee("N ~ np.log(t) + arm + x", trial, dispersion="ml").fit()
    shape, expected = mean.params["np.log(t)"], mean.params.copy()
    expected[["Intercept", "np.log(t)"]] += [np.log(shape), -1]
    assert_allclose(rate.params, expected, atol=1e-5)
    assert_allclose(rate.bse.iloc[1:], mean.bse.iloc[1:], rtol=1e-5)
    assert_allclose([rate.llf, rate.dispersion], [mean.llf, mean.dispersion], rtol=1e-5)
    assert_allclose(rate.baseline([0.1, 9]), mean.baseline([0.1, 9]), rtol=1e-5)


@pytest.fixture
def rats(reference):
    """Nielsen's panels: every rat is seen on each day that any tumour was found."""
    events = reference("rat_tumors").assign(time=lambda d: np.floor(d.time))
    counts = events.pivot_table("event", ["id", "retinoid"], "time", "sum", fill_value=0)
    return counts.stack().rename("N").reset_index().assign(control=lambda d: 1 - d.retinoid)


def test_rat_tumours(rats):
    res = pcm.nhpp("N ~ control", rats, dispersion="pseudo").fit()
    assert_allclose(res.params, [-3.8286, 0.8230], atol=5e-5)
    assert_allclose([*res.bse, res.dispersion], [0.150, 0.197, 0.232], atol=5e-4)
    assert pcm.nhpp("N ~ control", rats).fit().dispersion == pytest.approx(0.266, abs=5e-4)


def test_the_rats_treatment_effect_shrinks_to_a_constant(rats):
    res = pcm.nhpp("N ~ ps(time, order=1) + ps(time, by=control)", rats).fit()
    assert np.isposinf(res.log_penalty("control")).all(axis=None)
    assert res.params["control"] == pytest.approx(0.8230, abs=5e-5)
    assert res.bse["control"] == pytest.approx(0.197, abs=5e-4)


def test_fixed_frailty_is_the_glm_with_subject_dummies(rows):
    res = pcm.nhpp("N ~ dose + dose:x", rows, frailty="fixed").fit(cov_type="naive")
    rows["total"] = rows.groupby("id").N.transform("sum")
    assert (rows.total == 0).any()
    glm = poisson("N ~ C(id) + dose + dose:x", rows[rows.total > 0])
    names, totals = ["dose", "dose:x"], rows.groupby("id").N.sum()
    assert_allclose(res.params[names], glm.params[names], atol=1e-8)
    assert_allclose(res.bse[names], glm.bse[names], rtol=1e-6)
    assert res.llf == pytest.approx(glm.llf - stats.poisson.logpmf(totals, totals).sum())
    assert res.fittedvalues.sum() == pytest.approx(rows.N.sum())


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("np.log(t) + x + dose", "x"),
        ("ps(t) + ps(t, by=arm)", "arm"),
        ("t + ps(x, order=1)", r"ps\(x, order=1\)"),
    ],
)
def test_fixed_frailty_names_a_subject_level_term(rows, formula, named):
    with pytest.raises(pcm.DataError, match=f"cannot estimate '?{named}'?,"):
        pcm.nhpp(f"N ~ {formula}", rows, frailty="fixed")


@pytest.mark.parametrize(
    ("rate", "frailty"),
    [("ps(t, df=6)", "gamma"), ("np.log(t)", "lognormal"), ("ps(t, df=6, smoothing=0)", "fixed")],
)
def test_jackknife_replicates_are_refits(rate, frailty):
    data = pcm.simulate.panel(
        8, lambda t: 9 * (t + np.sin(t)), range(1, 10), frailty="gamma", dispersion=0.5, seed=0
    )
    res = pcm.nhpp(f"N ~ {rate}", data, frailty=frailty).fit(cov_type="jackknife")
    models = [pcm.nhpp(f"N ~ {rate}", data[data.id != i], frailty=frailty) for i in range(1, 9)]
    assert_allclose(res.replicates, [model.fit().params for model in models], atol=1e-5)
