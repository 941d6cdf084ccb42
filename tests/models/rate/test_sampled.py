"""Sampled covariates, in every model that takes them."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from scipy import special, stats

import panelcount as pcm

SAMPLED = {"observed": "sampled", "density": "density", "event_prob": "p"}
INTEGRALS = ["horvitz_thompson", "waagepetersen"]
MOOD = {"x": lambda rng, t: rng.normal(size=t.shape)}
plain = partial(pcm.nhpp, frailty=None, **SAMPLED)


@pytest.fixture(scope="module")
def _diary():
    return pcm.simulate.diary(
        30,
        0.3,
        days=3,
        active=lambda rng, size: rng.uniform(12, 18, size),
        prompts=8,
        assessed=12,
        varying=MOOD,
        classes=[(0.5, {"x": -0.4}), (0.5, {"Intercept": 1.5, "x": 0.5})],
        seed=0,
    )


@pytest.fixture
def diary(_diary):
    return _diary.copy()


def test_horvitz_thompson_by_hand():
    data = pd.DataFrame(
        {
            "id": [1, 1, 1, 2, 2, 2, 2],
            "event": [1, 0, 0, 1, 1, 0, 1],
            "x": [0, 0, 1, 1, 1, 1, 0],
            "density": [np.nan, 0.5, 0.25, np.nan, 1, 0.1, 1],
            "p": [1, 0.5, 1, np.nan, 1, 0.2, 1],
        }
    )
    res = plain("event ~ x", data).fit("naive")
    # The prompts stand for 1 unit of assessed time without x, and for 4 + 2 with it.
    assert_allclose(np.exp(res.params), [2, (2 / 6) / 2])
    assert res.llf == pytest.approx(2 * np.log(2) + 2 * np.log(2 / 6) - 4)
    # A log rate's variance is one over its events, plus its prompts' squared shares of the time.
    without, with_x = 1 / 2 + 1, 1 / 2 + (4**2 + 2**2) / 6**2
    assert_allclose(res.bse**2, [without, without + with_x], rtol=1e-6)


def test_horvitz_thompson_is_a_weighted_poisson_glm(diary):
    res = plain("event ~ x + t", diary).fit()
    # An event is a row with next to no weight, and a response that makes up for it.
    weights = np.where(diary["event"], 1e-9, diary["p"] / diary["density"])
    x = sm.add_constant(diary[["x", "t"]]).to_numpy()
    glm = sm.GLM(diary["event"] / weights, x, sm.families.Poisson(), var_weights=weights)
    assert_allclose(res.params, glm.fit(np.zeros(3), tol=1e-12).params, atol=1e-6)
    means = weights * np.exp(x @ res.params)
    inverse = np.linalg.inv(x.T @ (means[:, None] * x))
    naive = inverse + inverse @ x.T @ (means[:, None] ** 2 * x) @ inverse
    assert_allclose(res.get_robustcov_results("naive").cov_params(), naive, rtol=1e-5)
    scores = (
        pd.DataFrame((diary["event"].to_numpy() - means)[:, None] * x).groupby(diary["id"]).sum()
    )
    assert_allclose(res.cov_params(), inverse @ (scores.T @ scores).to_numpy() @ inverse, rtol=1e-5)


def test_waagepetersen_is_a_logistic_regression(diary):
    res = plain("event ~ x + np.cos(t / 4)", diary, integral="waagepetersen").fit("naive")
    x = np.column_stack([np.ones(len(diary)), diary["x"], np.cos(diary["t"] / 4)])
    offset = np.log(diary["p"] / diary["density"])
    glm = sm.GLM(diary["event"], x, sm.families.Binomial(), offset=offset).fit(tol=1e-12)
    assert_allclose([*res.params, *res.bse, res.llf], [*glm.params, *glm.bse, glm.llf], rtol=1e-6)
    assert_allclose(res.fittedvalues, glm.fittedvalues, rtol=1e-6)
    assert_allclose(res.resid_pearson, glm.resid_pearson, rtol=1e-6)


def test_waagepetersen_with_a_gamma_frailty_maximises_the_integral(diary):
    res = pcm.nhpp("event ~ x", diary, integral="waagepetersen", **SAMPLED).fit()
    s, sign = np.arange(-6, 4, 0.05), 2 * diary[["event"]].to_numpy() - 1

    def llf(point):
        odds = (point[0] + point[1] * diary["x"] + np.log(diary["p"] / diary["density"])).to_numpy()
        rows = pd.DataFrame(special.log_expit(sign * (odds[:, None] + s)))
        prior = stats.gamma.logpdf(np.exp(s), 1 / point[2], scale=point[2]) + s + np.log(0.05)
        return special.logsumexp(rows.groupby(diary["id"]).sum() + prior, axis=1).sum()

    point = np.append(res.params, res.dispersion)
    assert res.llf == pytest.approx(llf(point), abs=1e-6)
    slopes = [(llf(point + step) - llf(point - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    assert_allclose(slopes, 0, atol=1e-3)


def test_prompt_noise_with_a_frailty_by_algebra(diary):
    res = pcm.nhpp("event ~ 1", diary, dispersion=0.5, **SAMPLED).fit("naive")
    means = (1 - diary["event"]) * diary["p"] / diary["density"] * np.exp(res.params.item())
    n, total, squares = (v.groupby(diary["id"]).sum() for v in (diary["event"], means, means**2))
    slope = (1 + 0.5 * n) / (1 + 0.5 * total) ** 2
    information = slope @ total
    expected = 1 / information + slope**2 @ squares / information**2
    assert res.bse.item() ** 2 == pytest.approx(expected, rel=1e-4)


def test_prompt_noise_with_very_many_prompts():
    data = pcm.simulate.diary(40, days=1, prompts=600, assessed=None, seed=1)
    res = plain("event ~ 1", data).fit("naive")
    assert res.bse.item() ** 2 == pytest.approx(1 / data["event"].sum() + 1 / 24_000, rel=1e-3)


@pytest.mark.parametrize("integral", INTEGRALS)
def test_naive_errors_match_the_spread_of_simulated_estimates(integral):
    design = {"varying": MOOD, "effects": {"x": 0.4}, "assessed": None, "schedule": "poisson"}
    data = pcm.simulate.diary(100 * 10, 2.0, days=1, prompts=16, seed=2, **design)
    fits = [
        plain("event ~ x", study, integral=integral).fit("naive")
        for _, study in data.groupby((data["id"] - 1) // 10)
    ]
    ratio = np.std([fit.params for fit in fits], axis=0) / np.mean([f.bse for f in fits], axis=0)
    # Three Monte Carlo errors. Without the prompts' noise the ratio would be about 1.8.
    assert_allclose(ratio, 1, atol=3 / np.sqrt(200))


@pytest.mark.parametrize("integral", INTEGRALS)
def test_a_smooth_in_time_recovers_the_rate(integral):
    def rate(t):
        return np.exp(np.sin(t / 4))

    data = pcm.simulate.diary(120, rate, days=1, active=24, prompts=15, assessed=15, seed=3)
    curve = plain("event ~ ps(t)", data, integral=integral).fit().baseline([3, 9, 15, 21], "rate")
    assert (abs(curve["estimate"] - rate(curve.index.to_numpy())) < 3 * curve["se"]).all()
    assert (curve["se"] < 0.15 * curve["estimate"]).all()


@pytest.fixture(scope="module", params=["nhpp", "mixture", "mixed"])
def call(request):
    return request.param


@pytest.fixture(scope="module", params=INTEGRALS)
def fit(request, call):
    def run(data, cov_type=None, formula="event ~ x", **options):
        options = {**SAMPLED, "integral": request.param, **options}
        if call != "mixture":
            return getattr(pcm, call)(formula, data, **options).fit(cov_type)
        return pcm.mixture(formula, data, 2, frailty=None, **options).fit(cov_type, n_starts=1)

    return run


@pytest.fixture(scope="module")
def res(fit, _diary):
    return fit(_diary)


def test_event_prob_and_the_unit_of_time_only_move_the_intercept(fit, res, diary):
    other = fit(diary.assign(p=diary["p"] / 2, density=diary["density"] / 3600))
    level = res.params.index.str.contains("Intercept") & ~res.params.index.str.contains("member")
    assert_allclose(other.params, res.params + level * np.log(2 / 3600), atol=1e-5)
    assert_allclose(other.bse, res.bse, rtol=1e-4)


def test_shuffled_rows_text_ids_and_nullable_columns(fit, res, diary):
    messy = diary.assign(id="P" + diary["id"].astype(str), event=diary["event"].astype("boolean"))
    messy = messy.convert_dtypes().sample(frac=1, random_state=0)
    order, messy.index = messy.index, messy.index % 7
    before, other = messy.copy(), fit(messy)
    assert_allclose(other.params, res.params, atol=1e-6)
    assert_allclose(other.resid_response, res.resid_response[order], atol=1e-6)
    assert other.fittedvalues.index.equals(messy.index)
    assert messy.equals(before)


def test_predictions_residuals_summary_and_plots(res, diary):
    rates = res.predict({"x": [0.0, 1.0]})
    assert rates[0] == pytest.approx(res.baseline([5], "rate")["estimate"].item())
    odds = res.predict(diary) * diary["p"] / diary["density"]
    assert_allclose(res.resid_response, diary["event"] - odds / (1 + odds))
    busy = res.frailties().groupby(diary.groupby("id")["true_class"].first()).mean()
    assert busy[1] > 2 * busy[0]
    assert "sampled covariates" in str(res.summary())
    assert max(map(len, str(res.summary()).splitlines())) <= 80
    with pytest.raises(ValueError, match="rate"):
        res.predict(diary, "count")
    with pytest.raises(ValueError, match="unknown between assessments"):
        res.forecast(until=100)
    assert isinstance(res.plot(), Figure)
    assert isinstance(res.plot_diagnostics(), Figure)


def test_other_covariances_and_saving(res):
    again = pickle.loads(pickle.dumps(res))
    assert_series_equal(again.resid_pearson, res.resid_pearson)
    assert_allclose(again.get_robustcov_results("jackknife", one_step=True).bse, res.bse, rtol=0.3)
    # The number of prompts is fixed here, so naive errors may be too large but not too small.
    assert again.get_robustcov_results("naive").bse.iloc[0] > 0.7 * res.bse.iloc[0]
    again.remove_data()
    assert str(pickle.loads(pickle.dumps(again)).summary()) == str(res.summary())


@pytest.mark.parametrize("integral", INTEGRALS)
def test_one_class_is_nhpp(diary, integral):
    options = {**SAMPLED, "integral": integral}
    one = pcm.mixture("event ~ x", diary, 1, **options).fit("naive")
    same = pcm.nhpp("event ~ x", diary, **options).fit("naive")
    assert_allclose([*one.params, *one.bse, one.llf], [*same.params, *same.bse, same.llf], 1e-6)


def test_random_slopes_use_waagepetersen_unless_told_otherwise(diary):
    slopes = partial(pcm.mixed, "event ~ x", diary, "~ 1 + x", **SAMPLED)
    assert "Waagepetersen estimate" in str(slopes().fit().summary())
    assert "Horvitz" in str(pcm.mixed("event ~ x", diary, **SAMPLED).fit().summary())
    with pytest.warns(pcm.DataWarning, match="noise of the prompts"):
        slopes(integral="horvitz_thompson").fit()


@pytest.mark.parametrize("event", [0, 1])
@pytest.mark.parametrize(
    ("column", "value"),
    [("density", 0), ("density", -1), ("density", np.inf), ("p", 0), ("p", 1.2)],
)
def test_densities_and_probabilities_out_of_range(call, diary, column, value, event):
    diary.loc[diary["event"].eq(event).idxmax(), column] = value
    with pytest.raises(pcm.DataError, match=f"'{column}'"):
        getattr(pcm, call)("event ~ x", diary, **SAMPLED)


def test_the_variance_that_waagepetersen_misses_with_fixed_prompts():
    data = pcm.simulate.diary(
        600, 2.0, days=2, prompts=10, assessed=None, cov_re={"Intercept": 0.15}, seed=5
    )
    res = pcm.mixed("event ~ 1", data, integral="waagepetersen", **SAMPLED).fit()
    variance, error = res.random_params().iloc[0][["estimate", "se"]]
    assert variance == pytest.approx(0.15 - 1 / 20, abs=3 * error)
    assert "too low by about 0.05" in " ".join(str(res.summary()).split())


def test_missing_densities(diary):
    whole = plain("event ~ x", diary).fit()
    diary["density"] = diary["density"].where(diary["event"] == 0)
    res = plain("event ~ x", diary).fit()
    assert_series_equal(res.params, whole.params)
    assert res.fittedvalues.isna().equals(diary["event"] == 1)
    assert isinstance(res.plot_diagnostics(), Figure)
    with pytest.raises(pcm.DataError, match="'density' is missing"):
        plain("event ~ x", diary, integral="waagepetersen")


def test_a_missing_covariate_drops_the_assessment(diary):
    diary.loc[3, "x"] = np.nan
    with pytest.warns(pcm.DataWarning, match="density and event_prob should allow"):
        res = plain("event ~ x", diary).fit()
    assert_series_equal(res.params, plain("event ~ x", diary.dropna()).fit().params)


@pytest.mark.parametrize("integral", INTEGRALS)
def test_an_arm_with_no_events(diary, integral):
    diary = diary[(diary["id"] > 4) | (diary["event"] == 0)]
    with pytest.warns(pcm.DataWarning, match="infinite"):
        res = plain("event ~ I(id <= 4)", diary, integral=integral).fit()
    rest = plain("event ~ 1", diary[diary["id"] > 4], integral=integral).fit()
    assert res.params.iloc[0] == pytest.approx(rest.params.item())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[(d["id"] != 7) | (d["event"] == 1)], "no prompts.*subject 7"),
        (lambda d: d.assign(event=2 * d["event"]), "above 1"),
        (lambda d: d.assign(event=-d["event"]), "event"),
        (lambda d: d.assign(event=0), "no events"),
        (lambda d: d.assign(id=d["id"].where(d.index > 0)), "missing"),
        (lambda d: d.drop(columns="density"), "density"),
        (lambda d: d.assign(x=1.0), "collinear"),
    ],
)
def test_tables_that_are_refused(fit, diary, change, message):
    with pytest.raises(pcm.DataError, match=message):
        fit(change(diary))


@pytest.mark.parametrize(
    "options",
    [
        {"density": None},
        {"density": -1},
        {"density": pd.Series([1.0, 2.0])},
        {"event_prob": 2},
        {"integral": "simpson"},
        {"observed": "panel"},
        {"cumulative": True},
    ],
)
def test_arguments_that_are_refused(diary, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        plain("event ~ x", diary, **options)


def test_prompt_density(diary):
    diary = diary.sample(frac=1, random_state=0).set_axis(diary.index % 5)
    assert_series_equal(pcm.prompt_density(diary, ["id", "day"], "active"), diary["density"])
    with pytest.raises(pcm.DataError, match="changes within a stratum"):
        pcm.prompt_density(diary, "id", "active")
    with pytest.raises(pcm.DataError, match="no prompts"):
        pcm.prompt_density(diary.query("day > 1 or event == 1"), ["id", "day"], "active")
