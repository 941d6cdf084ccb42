"""Sampling weights, clusters and exposures, against statsmodels' GLM where the model is one."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import panelcount as pcm
from panelcount.frame.model_frame import build_frame

STUDY = {"weights": "w", "cluster": "centre", "exposure": "years"}


@pytest.fixture
def totals():
    """One row for each of 240 subjects in 60 centres, with no ids and no times."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": np.resize(["a", "b"], 240), "x": rng.normal(size=240)})
    data = data.assign(
        years=rng.uniform(0.2, 3, 240), w=rng.integers(1, 4, 240), centre=np.arange(240) // 4
    )
    return data.assign(
        N=rng.poisson(data["years"] * rng.gamma(2, 0.8, 240) * np.exp(0.3 * data["x"]))
    )


@pytest.fixture
def study(trial):
    return trial.assign(w=1 + trial["id"] % 3, centre=trial["id"] % 35, years=0.5 + trial.index % 4)


def glm(data, family, **options):
    return smf.glm("N ~ arm + x", data, family=family, exposure=data["years"], **options)


def test_exposure_gives_the_usual_negative_binomial_analysis(totals):
    res = pcm.nhpp("N ~ arm + x", totals, exposure="years").fit()
    peer = smf.negativebinomial("N ~ arm + x", totals, exposure=totals["years"])
    peer = peer.fit(method="newton", start_params=[0, 0, 0, 0.5], tol=1e-12, disp=False)
    assert_allclose([*res.params, res.dispersion, res.llf], [*peer.params, peer.llf], atol=1e-6)
    assert_allclose(res.fittedvalues, peer.predict(), rtol=1e-6)
    new = pd.DataFrame({"arm": "b", "x": 0.0, "years": [1.0, 10.0]})
    assert_allclose(res.predict(new), new["years"] * np.exp(res.params.iloc[:2].sum()))
    drawn = res.simulate(seed=0)
    assert (drawn[["years", "arm", "x"]] == totals[["years", "arm", "x"]]).all(axis=None)
    assert pcm.nhpp("N ~ arm + x", drawn, exposure="years").fit().converged


@pytest.mark.filterwarnings("ignore:.*cov_type not fully supported")
@pytest.mark.parametrize("variance", [0, 0.5])
def test_weights_and_clusters_equal_a_glm(totals, variance):
    settings = {"dispersion": variance} if variance else {"frailty": None}
    res = pcm.nhpp("N ~ arm + x", totals, **STUDY, **settings).fit()
    family = sm.families.NegativeBinomial(alpha=variance) if variance else sm.families.Poisson()
    model = glm(totals, family, var_weights=totals["w"])
    peer = model.fit(tol=1e-13)
    scores = pd.DataFrame(model.score_obs(peer.params)).groupby(totals["centre"]).sum().to_numpy()
    bread = peer.cov_params().to_numpy()
    assert_allclose(res.params, peer.params, atol=1e-6)
    assert_allclose(res.cov_params(), bread @ scores.T @ scores @ bread, atol=1e-8)
    if not variance:
        own = model.fit(
            cov_type="cluster", cov_kwds={"groups": totals["centre"], "use_correction": False}
        )
        assert_allclose(res.bse, own.bse, atol=1e-6)


@pytest.mark.parametrize("times", [True, False])
def test_exposure_takes_the_place_of_each_intervals_length(study, times):
    data = study if times else study.drop(columns="t")
    res = pcm.nhpp("N ~ arm + x", data, exposure="years", frailty=None).fit()
    options = {"groups": study["id"], "use_correction": False}
    peer = glm(study, sm.families.Poisson()).fit(cov_type="cluster", cov_kwds=options)
    assert_allclose([res.params, res.bse], [peer.params, peer.bse], atol=1e-6)
    assert res.llf == pytest.approx(peer.llf)
    assert_allclose(res.fittedvalues, peer.fittedvalues, rtol=1e-6)
    assert_allclose(res.predict(data), peer.fittedvalues, rtol=1e-6)
    drawn = [res.simulate(seed=seed)["N"].sum() for seed in range(5)]
    assert np.mean(drawn) == pytest.approx(study["N"].sum(), abs=4 * np.sqrt(study["N"].sum() / 5))


def test_exposure_scales_a_rate_that_changes_in_time(study):
    length = study["t"] - study.groupby("id")["t"].shift(fill_value=0)
    data = study.assign(share=study["years"] / length)
    res = pcm.nhpp("N ~ np.log(t) + x", data, exposure="years").fit()
    same = pcm.nhpp("N ~ np.log(t) + x + offset(np.log(share))", data).fit()
    assert_allclose([res.params, res.bse], [same.params, same.bse], atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "settings"),
    [
        ("N ~ ps(t, df=6) + x", {}),
        ("N ~ np.log(t) + x", {"frailty": "gig"}),
        ("N ~ np.log(t) + t:x", {"frailty": "fixed"}),
        ("N ~ np.log(t) + x", {"observed": "exact", "frailty": "lognormal"}),
    ],
)
def test_weights_estimate_as_repeated_subjects_would_whatever_their_scale(study, formula, settings):
    res = pcm.nhpp(formula, study, weights="w", **settings).fit()
    scaled = pcm.nhpp(formula, study, weights=10 * study["w"], **settings).fit()
    assert_allclose([res.params, res.bse], [scaled.params, scaled.bse], atol=1e-7)
    if "ps(" not in formula:  # Copies are more data, and so are smoothed less.
        copies = pd.concat([study[study["w"] > k].assign(copy=k) for k in range(3)])
        same = pcm.nhpp(formula, copies, groups=["id", "copy"], **settings).fit()
        assert_allclose(res.params, same.params, atol=1e-5)


def test_a_weight_of_zero_drops_the_subject(study):
    data = study.assign(w=study["w"] * (study["arm"] != "c"))
    res = pcm.nhpp("N ~ bs(t, df=4) + arm", data, weights="w").fit()
    same = pcm.nhpp("N ~ bs(t, df=4) + arm", data[data["w"] > 0], weights="w").fit()
    assert_allclose([res.params, res.bse], [same.params, same.bse], atol=1e-9)
    assert "13 subjects of weight 0" in str(res.summary())


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("w", -1, "is negative"),
        ("w", np.nan, "'w' is missing"),
        ("w", np.inf, "is infinite"),
        ("w", 7, "changes within a subject"),
        ("centre", 99, "in two clusters"),
        ("centre", np.nan, "'centre' is missing"),
        ("years", -1, "is negative"),
        ("years", np.nan, "'years' is missing"),
        ("years", 0, "events where the exposure"),
    ],
)
def test_impossible_values_are_refused(study, column, value, message):
    data = study.astype({column: float})
    data.loc[data["N"].idxmax(), column] = value
    with pytest.raises(pcm.DataError, match=message):
        pcm.nhpp("N ~ x", data, **STUDY)


def test_exposure_is_offered_and_never_counted_twice(totals):
    with pytest.raises(pcm.DataError, match="exposure="):
        pcm.nhpp("N ~ arm", totals)
    with pytest.raises(pcm.DataError, match="already allows for the time at risk"):
        pcm.nhpp("N ~ arm + offset(np.log(years))", totals, exposure="years")
    with pytest.raises(pcm.DataError, match="positive in an interval of no length"):
        pcm.nhpp("N ~ arm", totals.assign(id=totals.index, t=totals["N"]), exposure="years")
    with pytest.raises(ValueError, match="not for exact times"):
        pcm.nhpp("N ~ arm", totals, exposure="years", observed="exact")
    with pytest.warns(pcm.DataWarning, match="'patient' repeats"):
        pcm.nhpp("N ~ arm", totals.rename(columns={"centre": "patient"}), exposure="years")


def test_what_needs_a_likelihood_is_refused(study):
    weighted, clustered = (
        pcm.nhpp("N ~ bs(t, df=4) + x", study, **{name: STUDY[name]}).fit()
        for name in ("weights", "cluster")
    )
    for call in (
        lambda: weighted.aic,
        lambda: weighted.bic,
        lambda: pcm.compare(weighted),
        lambda: pcm.search_knots(weighted),
        lambda: weighted.compare_lr_test(weighted),
        weighted.test_overdispersion,
        weighted.test_gamma,
    ):
        with pytest.raises(ValueError, match="weights"):
            call()
    for call in (lambda: clustered.compare_lr_test(clustered), clustered.test_gamma):
        with pytest.raises(ValueError, match="cluster's subjects"):
            call()
    with pytest.warns(pcm.DataWarning, match="dependence within clusters"):
        pcm.compare(clustered)


@pytest.mark.parametrize("call", [pcm.trend_test, pcm.carryover_test, pcm.plot_events])
@pytest.mark.parametrize("name", [*STUDY, "types"])
def test_arguments_with_no_meaning_are_refused_by_name(study, call, name):
    with pytest.raises(TypeError, match=name):
        call("N ~ 1", study, **{name: "w"})


def test_a_weight_tests_proportionality_as_a_cluster_of_copies_would(study):
    copies = pd.concat([study[study["w"] > k].assign(copy=k) for k in range(3)])
    shared = {"t": lambda d: 2.0 * (d["t"] / 2).round()}
    res = pcm.nhpp("N ~ np.log(t) + x", study.assign(**shared), weights="w").fit()
    same = pcm.nhpp(
        "N ~ np.log(t) + x", copies.assign(**shared), groups=["id", "copy"], cluster="id"
    ).fit()
    assert_allclose(res.bse, same.bse, atol=1e-6)
    statistics = [fit.test_proportionality("x", degree=1).statistic for fit in (res, same)]
    assert statistics[0] == pytest.approx(statistics[1], rel=1e-4)


def test_the_jackknife_leaves_out_whole_clusters(totals):
    data = totals.assign(centre=totals["centre"] % 31)
    res = pcm.nhpp("N ~ x", data, **STUDY).fit(cov_type="jackknife")
    without = pcm.nhpp("N ~ x", data[data["centre"] != 2], **STUDY).fit()
    assert len(res.replicates) == 31
    assert_allclose(res.replicates.loc[2], without.params, atol=1e-6)


def test_the_design_outlasts_the_rows(totals):
    res = pcm.nhpp("N ~ arm + x", totals, **STUDY).fit()
    assert_allclose(pickle.loads(pickle.dumps(res)).get_robustcov_results("sandwich").bse, res.bse)
    res.remove_data()
    opened = pickle.loads(pickle.dumps(res))
    units = opened._fit.frame.units
    assert (len(units), units.weighted, units.cluster, units.sampling_weights) == (
        60,
        True,
        None,
        None,
    )
    assert "60 clusters, sampling weights" in str(opened.summary())


def test_partitions_carry_weights_clusters_and_exposures(study):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    parts = dd.concat([dd.from_pandas(rows, npartitions=1) for _, rows in study.groupby("arm")])
    with dask.config.set(scheduler="synchronous"):
        res, same = (
            pcm.nhpp("N ~ x", data, frailty=None, **STUDY).fit() for data in (parts, study)
        )
        assert_allclose([res.params, res.bse], [same.params, same.bse], atol=1e-7)
        with pytest.raises(pcm.DataError, match="types="):
            pcm.nhpp("N ~ x", parts, types="arm")


@pytest.mark.parametrize("observed", ["panel", "exact"])
def test_a_death_may_share_a_row_or_have_its_own(observed):
    data = pd.DataFrame(
        [(1, 2, 0, 1), (1, 1, 1, 0), (1, 2, 1, 0), (2, 3, 1, 1), (3, 4, 1, 0)],
        columns=["id", "t", "N", "death"],
    )
    options = {"terminal": "death", "observed": observed, "cumulative": False}
    rows = build_frame("N ~ 1", data, **options).data
    assert (rows.terminal.tolist(), rows.counts.tolist()) == ([1, 1, 0], [1, 1, 1, 1])
    for death, message in (
        ([0, 1, 0, 0, 0], "rows after the terminal event"),
        ([1, 1, 0, 0, 0], "second terminal event"),
        ([2, 0, 0, 0, 0], "not 0 or 1"),
    ):
        with pytest.raises(pcm.DataError, match=message):
            build_frame("N ~ 1", data.assign(death=death).drop(2), **options)


@pytest.mark.parametrize("times", [True, False])
def test_mixed_takes_an_exposure_as_an_offset_on_rows_of_unit_length(study, times):
    res = pcm.mixed("N ~ x", study if times else study.drop(columns="t"), exposure="years").fit()
    unit = study.assign(t=study.groupby("id").cumcount() + 1)
    same = pcm.mixed("N ~ x + offset(np.log(years))", unit).fit()
    assert_allclose([res.params, res.bse], [same.params, same.bse], atol=1e-6)
    assert_allclose(res.fittedvalues, same.fittedvalues, rtol=1e-5)


def test_gee_with_exposures_alone_is_poisson_regression(totals):
    res = pcm.gee("N ~ arm + x", totals, cov="poisson", **STUDY).fit()
    same = pcm.nhpp("N ~ arm + x", totals, frailty=None, **STUDY).fit()
    assert_allclose([res.params, res.bse], [same.params, same.bse], atol=1e-6)


def test_mixed_weights_estimate_as_repeated_subjects_would(study):
    copies = pd.concat([study[study["w"] > k].assign(copy=k) for k in range(3)])
    res = pcm.mixed("N ~ x", study, weights="w").fit()
    same = pcm.mixed("N ~ x", copies, groups=["id", "copy"], cluster="id").fit()
    assert_allclose([res.params, res.bse], [same.params, same.bse], atol=1e-6)
