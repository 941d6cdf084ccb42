"""Several types of event, strata, and a machine with no id."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelcount as pcm


@pytest.fixture
def kinds(trial):
    first = np.random.default_rng(0).binomial(trial["N"], 0.6)
    both = [trial.assign(kind="p", N=first), trial.assign(kind="q", N=trial["N"] - first)]
    return pd.concat(both, ignore_index=True).sample(frac=1, random_state=0)


@pytest.fixture
def skin(reference):
    data = reference("skin_cancer").assign(t=lambda d: d["time"] / 365.25).drop(columns="time")
    both = [data.assign(kind=kind, N=data[f"count_{kind}"]) for kind in ("basal", "squamous")]
    return pd.concat(both, ignore_index=True).assign(prior=lambda d: np.log(d["prior_tumors"]))


def by_kind(res):
    return [
        res.params[f"kind[{k}]{x}"] for k in ("basal", "squamous") for x in ("", ":dfmo", ":prior")
    ]


def test_skin_cancer_with_a_shared_frailty(skin):
    """The values come from maximising the closed-form likelihood with a general optimiser."""
    res = pcm.nhpp("N ~ kind:(dfmo + prior)", skin, types="kind").fit()
    expected = [-1.990064, -0.156007, 0.739266, -3.320346, 0.193318, 1.027924, 0.585494]
    assert_allclose([*by_kind(res), res.dispersion], expected, atol=2e-6)
    assert res.llf == pytest.approx(-1807.1070, abs=1e-4)


def test_skin_cancer_with_correlated_effects(skin):
    """The values come from a general optimiser, with 31 by 31 adaptive nodes."""
    res = pcm.mixed("N ~ kind:(dfmo + prior)", skin, "~ 0 + kind", types="kind").fit()
    expected = [-2.53134, -0.12091, 0.84252, -3.73383, -0.06816, 0.92540]
    assert_allclose(by_kind(res), expected, atol=2e-5)
    spread = res.random_params()["estimate"] ** [0.5, 0.5, 1]
    assert_allclose(spread, [0.90102, 1.17226, -0.05346], atol=2e-5)
    assert res.llf == pytest.approx(-1744.0052, abs=5e-4)  # the error that the nodes may leave


def test_skin_cancer_with_correlated_effects_equals_glmmtmb(skin):
    model = pcm.mixed("N ~ kind:(dfmo + prior)", skin, "~ 0 + kind", types="kind", method="laplace")
    with pytest.warns(pcm.DataWarning, match="sparse counts"):
        res = model.fit()
    assert_allclose(
        by_kind(res), [-2.54190, -0.12238, 0.84277, -3.77698, -0.08110, 0.91885], atol=1e-4
    )
    assert res.llf == pytest.approx(-1738.7282, abs=1e-4)


@pytest.mark.parametrize("observed", ["panel", "exact"])
def test_types_with_no_frailty_are_fitted_as_if_apart(kinds, observed):
    options = {"frailty": None, "observed": observed}
    res = pcm.nhpp("N ~ np.log(t) + kind:x", kinds, types="kind", **options).fit()
    assert res.n_subjects == 40
    for kind, rows in kinds.groupby("kind"):
        alone = pcm.nhpp("N ~ np.log(t) + x", rows, **options).fit()
        names = [f"kind[{kind}]{term}" for term in ("", ":np.log(t)", ":x")]
        assert_allclose([res.params[names], res.bse[names]], [alone.params, alone.bse], atol=1e-6)
        assert_allclose(res.baseline([3, 9]).loc[kind], alone.baseline([3, 9]), rtol=1e-5)
        for data in (None, kinds):
            running = res.predict(data, which="cumulative")[rows.index]
            assert_allclose(running, alone.predict(which="cumulative"), rtol=1e-5)


def test_equal_effects_are_tested_by_the_interaction(kinds):
    apart, together = (
        pcm.nhpp(f"N ~ t + {x}", kinds, types="kind").fit() for x in ("kind:x", "kind*x")
    )
    contrast = apart.t_test("kind[q]:x - kind[p]:x")
    assert together.pvalues["kind[T.q]:x"] == pytest.approx(float(contrast.pvalue), rel=1e-5)


@pytest.mark.parametrize("options", [{"cumulative": True}, {"observed": "exact"}])
def test_a_fit_of_types_is_saved_and_simulated(kinds, options):
    data = kinds.sort_values("t")
    if "cumulative" in options:
        data["N"] = data.groupby(["id", "kind"])["N"].cumsum()
    res = pickle.loads(pickle.dumps(pcm.nhpp("N ~ t + x", data, types="kind", **options).fit()))
    drawn = res.simulate(seed=0)
    assert "start" not in drawn
    ends = [rows.groupby(["id", "kind"])["t"].max() for rows in (drawn, data)]
    assert ends[0].equals(ends[1])
    again = pcm.nhpp("N ~ t + x", drawn, types="kind", **options).fit()
    assert (np.abs(again.params - res.params) < 4 * res.bse).all()


@pytest.mark.parametrize("time", ["np.log(t)", "ps(t, df=6)"])
def test_strata_have_their_own_baselines(trial, time):
    res = pcm.nhpp(f"N ~ {time} + x", trial, strata="arm").fit()
    same = pcm.nhpp(f"N ~ 0 + arm + arm:{time} + x", trial).fit()
    assert_allclose(res.fittedvalues, same.fittedvalues, rtol=1e-6)
    assert res.bse["x"] == pytest.approx(same.bse["x"], rel=1e-6)


def test_each_stratum_is_extrapolated_from_its_own_end(trial):
    data = trial[(trial["arm"] != "a") | (trial["t"] < 7)]
    res = pcm.nhpp("N ~ np.log(t)", data, strata="arm").fit()
    res.baseline([9], stratum="b")
    with pytest.warns(pcm.ExtrapolationWarning, match="at 6.5"):
        res.baseline([9], stratum="a")


def test_a_constant_rate_is_not_extrapolated(trial):
    res = pcm.nhpp("N ~ x", trial).fit()
    assert res.baseline([100])["estimate"].item() == pytest.approx(
        100 * np.exp(res.params["Intercept"])
    )


@pytest.mark.filterwarnings("ignore:These coefficients are infinite", "ignore:Stratum")
@pytest.mark.parametrize("empty", [0, 2])
def test_a_centre_with_no_events_leaves_the_others_to_be_tested(trial, empty):
    data = trial.assign(centre=trial["id"] % 4).assign(N=lambda d: d["N"] * (d["centre"] != empty))
    res, rest = (
        pcm.nhpp("N ~ C(centre) + x", d).fit() for d in (data, data[data["centre"] != empty])
    )
    tables = [fit.wald_test_terms().table.loc["C(centre)"] for fit in (res, rest)]
    assert_allclose(*(np.ravel(table["pvalue"]) for table in tables), rtol=1e-4)
    by_stratum = pcm.nhpp("N ~ x", data, strata="centre").fit()
    assert by_stratum.bse["x"] == pytest.approx(rest.bse["x"], rel=1e-4)


def test_one_machine_needs_no_id():
    data = pcm.datasets.load_grampus()
    options = {"observed": "exact", "frailty": None}
    res, same = (
        pcm.nhpp("event ~ np.log(t)", d, **options).fit() for d in (data[["t", "event"]], data)
    )
    assert_allclose([res.params, res.bse], [same.params, same.bse])
    early = data[["t", "event"]].head(20)
    assert len(res.forecast(early, until=data["t"].max())) == 1
    tests = [pcm.trend_test("event ~ 1", d, method="laplace") for d in (data[["t", "event"]], data)]
    assert tests[0].statistic == tests[1].statistic


def test_many_subjects_are_never_taken_for_one_in_silence(trial):
    with pytest.raises(pcm.DataError, match="their times must rise"):
        pcm.nhpp("N ~ x", trial.drop(columns="id"))
    events = pcm.datasets.load_valve_seats()[["id", "t", "event"]].sort_values("t")
    with pytest.raises(pcm.DataError, match="Is it 'Engine no'"):
        pcm.nhpp("event ~ 1", events.rename(columns={"id": "Engine no"}), observed="exact")
    with pytest.warns(pcm.DataWarning, match="'who' varies"):
        pcm.nhpp("event ~ 1", events.rename(columns={"id": "who"}), observed="exact")
    with pytest.warns(pcm.DataWarning, match="end with no event"):
        pcm.nhpp("event ~ 1", events.drop(columns="id"), observed="exact")


@pytest.mark.filterwarnings("error")
def test_a_column_that_marks_the_events_is_no_sign_of_several_machines():
    log = pd.DataFrame({"t": [0, 2, 5, 6, 9], "what": ["start", *["repair"] * 3, "end"]})
    log["event"] = 1 * (log["what"] == "repair")
    assert pcm.nhpp("event ~ 1", log, observed="exact", frailty=None).fit().n_subjects == 1
    with pytest.warns(pcm.DataWarning, match="'what' varies"):
        pcm.nhpp("event ~ 1", log.assign(what=[*"aabbb"]), observed="exact")
