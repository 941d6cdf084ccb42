"""Informative drop-out: Huang, Wang and Zhang's estimator."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.numdiff import approx_fprime

import panelcount as pcm

BASELINES = ["np.log(t)", "bs(t, knots=[5])", "steps(t)", "steps(t, breaks=[2.5, 7])"]


def informative(formula, data, **arguments):
    return pcm.gee(formula, data, dropout="informative", **arguments)


def simulate(n, seed):
    return pcm.simulate.panel(
        n,
        lambda t: 0.3 * t,
        range(1, 13),
        covariates={"x": np.arange(n) % 2},
        effects={"x": -0.5},
        frailty="gamma",
        dispersion=1.0,
        dropout=lambda s, z: np.where((s["x"] == 1) & (z > 1), 0.25, 0.02),
        seed=seed,
    )


@pytest.fixture(scope="module")
def leavers():
    return simulate(200, 0)


@pytest.mark.parametrize(
    ("baseline", "expected", "errors"),
    [
        ("steps(time)", [1.483670, -0.601262, 0.284446, 0.033270], None),
        (
            "steps(time, breaks=[6, 12, 24])",
            [1.556436, -0.597883, 0.286750, 0.029406],
            [0.310796, 0.074696, 0.103909],
        ),
    ],
)
def test_bladder_visits(reference, baseline, expected, errors):
    """The first row is spef 1.0.9's; the second is from a separate script of the equations."""
    data, names = reference("bladder_visits"), ["thiotepa", "number", "size"]
    res = informative(f"count ~ {baseline} + {' + '.join(names)}", data).fit()
    level = np.log(res.baseline([data["time"].max()])["estimate"].item())
    assert_allclose([level, *res.params[names]], expected, atol=6e-7)
    if errors:
        assert_allclose(res.bse[names], errors, atol=6e-7)


def stacked_by_hand(data, share, start):
    """Solve and linearise both stages numerically, for a share of events F(shape, t)."""
    ids, begin = pd.factorize(data["id"])[0], data.groupby("id")["t"].shift(fill_value=0)
    last = data.groupby("id").agg({"t": "last", "x": "first", "N": "sum"})
    columns = np.column_stack([np.ones(len(last)), last["x"]])

    def loglik(shape):
        rows = data["N"] * np.log(share(shape, data["t"]) - share(shape, begin))
        return np.bincount(ids, rows) - last["N"].to_numpy() * np.log(share(shape, last["t"]))

    def scores(params):
        residuals = last["N"].to_numpy() / share(params[2:], last["t"]) - np.exp(
            columns @ params[:2]
        )
        shape = approx_fprime(params[2:], loglik, 1e-4, centered=True).reshape(len(last), -1)
        return np.column_stack([residuals[:, None] * columns, shape])

    def total(params):
        return scores(params).sum(axis=0)

    params = optimize.root(total, [1, 0, *start]).x
    bread = np.linalg.inv(approx_fprime(params, total, 1e-4, centered=True))
    return params, np.sqrt(np.diag(bread @ scores(params).T @ scores(params) @ bread.T))


def test_ramps_equal_the_equations_solved_numerically(leavers):
    def share(shape, t):
        levels = np.cumsum(np.exp([0, *shape]))
        return np.interp(t, [0, 2.5, 7, 12], [0, *levels / levels[-1]])

    params, errors = stacked_by_hand(leavers, share, [0.5, 0.5])
    res = informative("N ~ steps(t, breaks=[2.5, 7]) + x", leavers).fit()
    assert_allclose([res.params["x"], res.bse["x"]], [params[1], errors[1]], rtol=1e-5)
    times = np.array([0.5, 2.5, 4, 11, 12])
    curve = res.baseline(times)
    assert_allclose(curve["estimate"], np.exp(params[0]) * share(params[2:], times), rtol=1e-6)
    assert curve["se"].iloc[-1] / curve["estimate"].iloc[-1] == pytest.approx(errors[0], rel=1e-5)
    slope = (curve["estimate"][4] - curve["estimate"][2.5]) / 1.5
    assert res.baseline([5], kind="rate")["estimate"].item() == pytest.approx(slope)


def test_a_weibull_equals_the_equations_solved_numerically(leavers):
    params, errors = stacked_by_hand(leavers, lambda s, t: (np.asarray(t) / 12) ** s[0], [1])
    res = informative("N ~ np.log(t) + x", leavers).fit()
    assert_allclose(res.params[["x", "np.log(t)"]], params[1:], rtol=1e-6)
    # The shape's information is the expected one, and by hand the observed.
    assert res.bse["x"] == pytest.approx(errors[1], rel=1e-3)
    assert res.bse["np.log(t)"] == pytest.approx(errors[2], rel=0.03)


def test_a_spline_that_can_take_any_shape_equals_free_steps(leavers):
    data = leavers[leavers["t"] <= 4]
    steps, spline = (
        informative(f"N ~ {b} + x", data).fit()
        for b in ("steps(t)", "bs(t, knots=[2, 3], degree=1)")
    )
    assert_allclose(spline.baseline([1, 2, 3, 4]), steps.baseline([1, 2, 3, 4]), rtol=0.02)
    assert spline.params["x"] == pytest.approx(steps.params["x"], abs=1e-6)


@pytest.mark.parametrize("baseline", BASELINES)
def test_with_no_dropout_it_is_a_poisson_regression_of_totals(leavers, baseline):
    data = leavers[leavers.groupby("id")["t"].transform("max") == 12]
    data = data.assign(w=1 + data["id"] % 3, centre=data["id"] // 4)
    totals = data.groupby("id").agg({"N": "sum", "x": "first", "w": "first", "centre": "first"})
    glm = smf.glm("N ~ x", totals, family=sm.families.Poisson(), var_weights=totals["w"]).fit()
    scores = (
        pd.DataFrame(glm.model.score_obs(glm.params)).groupby(totals["centre"].to_numpy()).sum()
    )
    errors = np.linalg.norm(scores @ glm.cov_params().to_numpy(), axis=0)
    res = informative(f"N ~ {baseline} + x", data, weights="w", cluster="centre").fit("sandwich")
    assert_allclose([res.params["x"], res.bse["x"]], [glm.params["x"], errors[1]], rtol=1e-6)


def test_it_mends_the_bias_of_the_default():
    data = simulate(6000, 1)
    res, default = informative("N ~ bs(t) + x", data).fit(), pcm.gee("N ~ bs(t) + x", data).fit()
    assert abs(res.params["x"] + 0.5) < 3 * res.bse["x"]
    assert default.params["x"] + 0.5 < -4 * default.bse["x"]
    variance, error = res.model._model.spread
    assert abs(variance - 1) < 3 * error < 0.5
    # The model behind the naive covariance is true here.
    assert_allclose(res.get_robustcov_results("naive").bse["x"], res.bse["x"], rtol=0.1)


@pytest.mark.parametrize("baseline", BASELINES[1:])
def test_strata_are_separate_fits(leavers, baseline):
    both = informative(f"N ~ {baseline}", leavers, strata="x").fit()
    alone = informative(f"N ~ {baseline}", leavers[leavers["x"] == 1]).fit()
    rows = pd.DataFrame({"t": [2.0, 6, 12], "x": 1})
    found, expected = (r.get_prediction(rows).summary_frame() for r in (both, alone))
    assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("baseline", BASELINES[2:])
def test_step_baselines_resample_and_save(leavers, baseline):
    res = informative(f"N ~ {baseline} + x", leavers).fit()
    for options in [
        {"cov_type": "naive"},
        {"cov_type": "small_sample"},
        {"cov_type": "jackknife", "one_step": True},
        {"cov_type": "bootstrap", "reps": 40, "seed": 0},
    ]:
        assert res.get_robustcov_results(**options).bse["x"] == pytest.approx(res.bse["x"], rel=0.3)
    again = pickle.loads(pickle.dumps(res))
    assert_allclose(again.get_robustcov_results("sandwich").bse, res.bse)
    assert_allclose(again.forecast(until=12), res.forecast(until=12))
    assert len(again.plot().axes) == 1


def test_late_entry_is_taken(leavers):
    data = leavers.assign(start=leavers["t"] - 1)
    data = data[(data["id"] % 3 > 0) | (data["t"] > 4)]
    res = informative("N ~ steps(t) + x", data).fit()
    people = data.groupby("id").agg({"N": "sum", "x": "first", "start": "min", "t": "max"})
    level = res.baseline(np.arange(13))["estimate"].to_numpy()
    shares = (level[people["t"].astype(int)] - level[people["start"].astype(int)]) / level[12]
    means = (people["N"] / shares).groupby(people["x"]).mean()
    assert_allclose([level[12], np.exp(res.params["x"])], [means[0], means[1] / means[0]], 1e-6)


def test_an_early_leaver_that_dominates_is_named_and_kept(leavers):
    data = pd.concat([leavers, pd.DataFrame({"id": [999], "t": 0.1, "N": 3, "x": 1})])
    with pytest.warns(pcm.DataWarning, match="Early leavers dominate.*subject 999,"):
        res = informative("N ~ np.log(t) + x", data).fit()
    assert res.n_subjects == 201
    assert res.params["x"] > 0
    assert "Early leavers" in str(res.summary())


def test_shares_that_the_data_do_not_tell_are_refused(leavers):
    early = pd.concat([leavers, pd.DataFrame({"id": [999], "t": 0.1, "N": 3, "x": 1})])
    quiet = pd.DataFrame({"id": 998, "t": [0.1, 5], "N": [0, 2], "x": 1})
    with pytest.raises(pcm.DataError, match=r"cannot scale up the events of subject 999\."):
        informative("N ~ steps(t) + x", pd.concat([early, quiet])).fit()
    one_visit = leavers.groupby("id", as_index=False).agg({"t": "max", "N": "sum", "x": "first"})
    with pytest.raises(pcm.DataError, match="one visit each"):
        informative("N ~ np.log(t) + x", one_visit)
    rates = (one_visit["N"] / one_visit["t"]).groupby(one_visit["x"]).mean()
    constant = informative("N ~ x", one_visit.rename(columns={"t": "span"}), exposure="span").fit()
    assert_allclose(np.exp(constant.params), [rates[0], rates[1] / rates[0]], rtol=1e-6)
    for baseline in BASELINES:
        with pytest.raises(pcm.DataError, match="cannot scale up"):
            informative(f"N ~ {baseline} + x", pd.concat([one_visit, quiet.assign(N=0)])).fit()


def test_what_it_cannot_take_is_refused(leavers):
    formula = "N ~ np.log(t) + x"
    with pytest.raises(
        pcm.DataError, match=r"fixed at entry, and x changes: subject \d+ at time 7"
    ):
        informative(formula, leavers.assign(x=leavers["x"] * (leavers["t"] > 6)))
    with pytest.raises(pcm.DataError, match=r"unbroken follow-up.*at time 6"):
        informative(formula, leavers.assign(start=leavers["t"] - 1).query("t != 5"))
    with pytest.raises(pcm.DataError, match="needs an intercept"):
        informative(formula + " - 1", leavers)
    for arguments in ({"cov": "poisson"}, {"dispersion": "ml"}, {"monotone": False}):
        with pytest.raises(ValueError, match=next(iter(arguments))):
            informative(formula, leavers, **arguments)
    with pytest.raises(ValueError, match="dropout"):
        pcm.gee(formula, leavers, dropout="yes")
    res = informative(formula, leavers).fit()
    assert np.isnan(res.aic)
    with pytest.raises(ValueError, match="needs a likelihood"):
        res.test_gamma()


def test_shards_give_the_same_fit(leavers, monkeypatch):
    whole = informative("N ~ bs(t, df=4) + x", leavers).fit()
    monkeypatch.setattr("panelcount.frame.model_frame._SHARD_ROWS", 500)
    cut = informative("N ~ bs(t, df=4) + x", leavers).fit()
    assert_allclose(cut.cov_params(), whole.cov_params(), atol=1e-9)
