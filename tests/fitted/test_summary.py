"""What the summary prints, and what it declines to."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import panelcount as pcm
from panelcount.fitted.fit import Fit


def text(res):
    return " ".join(str(res.summary()).split())


def study(n, treated, **more):
    covariates = {"x": 1 * (np.arange(n) < treated), **more}
    settings = {"frailty": "gamma", "dispersion": 0.3, "seed": 0}
    return pcm.simulate.panel(n, lambda t: 3 * t, [1, 2], covariates=covariates, **settings)


def test_the_caution_comes_from_the_data_not_their_size():
    assert "small_sample" not in text(pcm.nhpp("N ~ x", study(80, 40)).fit())
    res = pcm.nhpp("N ~ x", study(300, 5)).fit()
    lower, upper = res.conf_int(method="small_sample").loc["x"]
    assert f"x ({lower:.4f}, {upper:.4f})" in (before := text(res))
    res.remove_data()
    assert text(res) == before


def test_large_data_are_not_checked(monkeypatch):
    monkeypatch.setattr(Fit, "_small_sample", None)
    assert "small_sample" not in text(pcm.nhpp("N ~ x", study(1001, 5)).fit())


def test_few_clusters_get_the_correction_and_a_caution():
    data = study(120, 60, centre=[f"c{i % 10}" for i in range(120)])
    model = pcm.nhpp("N ~ x", data, cluster="centre")
    res = model.fit()
    assert res.cov_type == "small_sample"
    assert res.df_coefficients.max() <= 9
    assert "only 10 clusters" in text(res)
    assert "Prefer cov_type='small_sample'" in text(model.fit("sandwich"))
    jackknife = model.fit("jackknife", one_step=True)
    assert "jackknife of clusters" in text(jackknife)
    assert sorted(jackknife.replicates.index) == [f"c{i}" for i in range(10)]
    many = data.assign(centre=data["id"] % 30)
    assert pcm.nhpp("N ~ x", many, cluster="centre").fit().cov_type == "sandwich"


def test_clusters_cannot_measure_a_term_of_their_own():
    model = pcm.nhpp("N ~ x + C(centre)", study(60, 30, centre=np.arange(60) % 6), cluster="centre")
    with pytest.warns(pcm.DataWarning, match="ignore the clusters"):
        assert model.fit().cov_type == "naive"
    with pytest.warns(pcm.DataWarning, match="far too small"):
        res = model.fit("sandwich")
    assert np.isnan(res.wald_test_terms().table.loc["C(centre)", "pvalue"])


@pytest.mark.parametrize("empty", [0, 2])
def test_a_centre_with_no_events_is_left_out_of_the_centres_test(empty):
    data = study(80, 40, centre=np.arange(80) % 4)
    data.loc[data["centre"] == empty, "N"] = 0
    with pytest.warns(pcm.DataWarning, match="Joint tests leave them out"):
        res = pcm.nhpp("N ~ x + C(centre)", data).fit()
    others = pcm.nhpp("N ~ x + C(centre)", data[data["centre"] != empty]).fit()
    found, expected = (r.wald_test_terms().table.loc["C(centre)"] for r in (res, others))
    assert_allclose(found, expected, 1e-4)


def test_a_likelihood_is_printed_only_if_criteria_can_use_it(trial):
    assert "AIC" in text(pcm.gee("N ~ np.log(t)", trial, dispersion="ml").fit())
    assert "likelihood:" not in text(pcm.gee("N ~ np.log(t)", trial).fit())
    weighted = pcm.nhpp("N ~ x", trial.assign(w=1 + trial["id"] % 2), weights="w").fit()
    assert "likelihood:" not in text(weighted)


@pytest.mark.parametrize(("fit", "term"), [(pcm.nhpp, "steps(t)"), (pcm.gee, "bs(t, df=4)")])
def test_a_baseline_with_no_sound_test_is_given_none(fit, term):
    data = pcm.simulate.panel(30, lambda t: 3 * t, range(1, 7), seed=0)
    res = fit(f"N ~ {term}", data).fit()
    assert "chi2" not in text(res)
    assert np.isnan(res.wald_test_terms().table.loc[term, "pvalue"])
    assert "chi2" in text(pcm.nhpp("N ~ steps(t, breaks=[2, 4])", data).fit())


def test_a_terms_name_is_no_hypothesis(trial):
    with pytest.raises(ValueError, match=r"arm\[T.b\].*wald_test_terms"):
        pcm.nhpp("N ~ arm", trial).fit().wald_test("arm")


def test_the_exposure_is_named(trial):
    res = pcm.nhpp("N ~ x", trial.assign(awake=0.5), exposure="awake").fit()
    assert "Exposure: awake" in " ".join(str(res.summary()).split())


def test_strata_are_tested_against_each_other(trial):
    apart = pcm.nhpp("N ~ x", trial, strata="arm").fit().wald_test_terms().table
    contrasts = pcm.nhpp("N ~ x + arm", trial).fit().wald_test_terms().table
    assert_allclose(apart.loc["arm"], contrasts.loc["arm"], 1e-5)
