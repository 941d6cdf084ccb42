"""Weights, clusters, exposure and event types in gee."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import panelcount as pcm

NAMES = ["arm[T.b]", "arm[T.c]", "x"]


@pytest.fixture
def study(trial):
    """Five common visits, with weights, centres, and time at risk for part of each interval."""
    visit = trial.groupby("id").cumcount() + 1.0
    at_risk = np.random.default_rng(0).uniform(0.5, 1, len(trial))
    return trial.assign(t=visit, w=1 + trial["id"] % 3, centre=trial["id"] // 2, at_risk=at_risk)


def glm(formula, data, **arguments):
    """Give a weighted Poisson GLM's estimates, with a sandwich clustered by centre."""
    poisson = sm.families.Poisson()
    fit = smf.glm(formula, data, family=poisson, var_weights=data["w"], **arguments).fit(tol=1e-12)
    scores = pd.DataFrame(fit.model.score_obs(fit.params)).groupby(data["centre"].to_numpy()).sum()
    errors = np.linalg.norm(scores @ fit.cov_params().to_numpy(), axis=0)
    return pd.DataFrame({"coef": fit.params, "se": errors}), fit.fittedvalues


def assert_equal(res, table, names=NAMES):
    assert_allclose(np.column_stack([res.params[names], res.bse[names]]), table.loc[names], 1e-6)


def test_running_totals_with_weights_and_clusters_are_a_glm(study):
    model = pcm.gee("N ~ np.log(t) + arm + x", study, "independence", weights="w", cluster="centre")
    table, _ = glm("y ~ np.log(t) + arm + x", study.assign(y=study.groupby("id")["N"].cumsum()))
    assert_equal(model.fit("sandwich"), table, list(table.index))


@pytest.mark.parametrize("baseline", ["steps(t)", "bs(t, knots=[2, 3, 4], degree=1)"])
def test_new_events_with_exposure_are_a_glm(study, baseline):
    design = {"weights": "w", "cluster": "centre", "exposure": "at_risk"}
    res = pcm.gee(f"N ~ {baseline} + arm + x", study, "poisson", **design).fit("sandwich")
    table, fitted = glm("N ~ C(t) + arm + x", study, exposure=study["at_risk"])
    assert_equal(res, table)
    assert_allclose(res.fittedvalues, fitted, rtol=1e-6)


def test_exposure_alone_needs_no_time(study):
    rows = study.drop(columns="t").drop_duplicates("id").drop(columns="id")
    design = {"weights": "w", "cluster": "centre", "exposure": "at_risk"}
    res = pcm.gee("N ~ arm + x", rows, "poisson", **design).fit("sandwich")
    assert_equal(res, glm("N ~ arm + x", rows, exposure=rows["at_risk"])[0], ["Intercept", *NAMES])


def test_running_totals_add_up_the_time_at_risk(study):
    model = pcm.gee("N ~ np.log(t) + x", study, "independence", exposure="at_risk")
    offset = pcm.gee("N ~ np.log(t) + x + offset(np.log(at_risk))", study, "independence")
    assert_allclose(model.fit().cov_params(), offset.fit().cov_params(), rtol=1e-6)


@pytest.mark.parametrize("baseline", ["np.log(t)", "steps(t)"])
@pytest.mark.parametrize("rule", ["zeger", "ml", "breslow", "pseudo"])
def test_a_weight_counts_as_copies_do_in_the_frailty_variance(study, baseline, rule):
    formula = f"N ~ {baseline} + arm + x"
    weighted = pcm.gee(formula, study, dispersion=rule, weights="w").fit("none")
    scaled = pcm.gee(formula, study, dispersion=rule, weights=10 * study["w"]).fit("none")
    copies = pd.concat([study[study["w"] > k].assign(copy=k) for k in range(3)])
    copied = pcm.gee(formula, copies, dispersion=rule, groups=["id", "copy"]).fit("none")
    assert scaled.dispersion == pytest.approx(weighted.dispersion, rel=1e-6)
    # The last two allow for the 4 to 8 parameters, which weigh twice as much without the copies.
    tolerance = 1e-6 if rule in ("zeger", "ml") else 4 / 40
    assert weighted.dispersion == pytest.approx(copied.dispersion, rel=tolerance)


def test_marginal_models_of_two_tumour_types(reference):
    """The values are geepack 1.3.9's."""
    wide = reference("skin_cancer").assign(years=lambda d: d["time"] / 365.25)
    wide["prior"] = np.log(wide["prior_tumors"])
    data = pd.concat([wide.assign(kind=k, N=wide[f"count_{k}"]) for k in ("basal", "squamous")])
    design = {"cov": "independence", "time": "years", "types": "kind", "cumulative": False}
    res = pcm.gee("N ~ np.log(years) + kind:dfmo + kind:prior", data, **design).fit()
    for kind, params, errors in [
        ("basal", [-1.746918, -0.238585, 0.705991, 0.881642], [0.238791, 0.171937, 0.083794]),
        ("squamous", [-3.374455, 0.146327, 1.028457, 1.092031], [0.517884, 0.367191, 0.200815]),
    ]:
        names = [f"kind[{kind}]{term}" for term in ("", ":dfmo", ":prior", ":np.log(years)")]
        assert_allclose(res.params[names], params, atol=1e-6)
        assert_allclose(res.bse[names[:3]], errors, atol=1e-6)
    equal = res.wald_test("kind[basal]:dfmo = kind[squamous]:dfmo")
    assert equal.statistic == pytest.approx(0.888124, abs=1e-6)
    common = pcm.gee("N ~ np.log(years) + dfmo + prior", data, **design).fit()
    assert_allclose(common.params[["dfmo", "prior"]], [-0.108006, 0.813515], atol=1e-6)
    assert_allclose(common.bse[["dfmo", "prior"]], [0.170129, 0.101953], atol=1e-6)


def test_rows_can_be_confirmed_as_visits_but_not_as_event_times(study):
    assert pcm.gee("N ~ np.log(t)", study, observed="panel").fit().converged
    with pytest.raises(ValueError, match="cox or nhpp"):
        pcm.gee("N ~ np.log(t)", study, observed="exact")
