"""gee against recomputed and published values, statsmodels, and a general-purpose optimiser."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize

import panelcount as pcm

FORMULA = "N ~ bs(t) + number + size + treat"
NAMES = ["number", "size", "treat[T.pyridoxine]", "treat[T.thiotepa]"]
# Coefficients, sandwich errors and the baseline at 12, 24 and 48, from an independent optimiser.
RECOMPUTED = {
    "independence": (
        [0.1458, -0.0477, 0.1824, -0.6927],
        [0.0511, 0.0493, 0.2250, 0.2390],
        [4.373, 6.394, 8.072],
    ),
    "poisson": (
        [0.2081, -0.0345, 0.0629, -0.7982],
        [0.0677, 0.0731, 0.3520, 0.2955],
        [1.716, 3.170, 5.767],
    ),
    "frailty": (
        [0.3183, 0.0032, 0.0106, -1.0841],
        [0.0680, 0.0734, 0.3838, 0.3112],
        [1.336, 2.469, 4.529],
    ),
}


@pytest.mark.parametrize("cov", RECOMPUTED)
def test_bladder_values(bladder, cov):
    res = pcm.gee(FORMULA, bladder, cov=cov).fit()
    params, errors, baseline = RECOMPUTED[cov]
    assert res.converged
    assert_allclose(res.params[NAMES], params, atol=1e-4)
    assert_allclose(res.bse[NAMES], errors, atol=1e-4)
    assert_allclose(res.baseline([12, 24, 48])["estimate"], baseline, atol=1e-3)


@pytest.mark.parametrize(("rule", "value"), [("zeger", 0.6318), ("breslow", 0.796), ("ml", 2.872)])
def test_bladder_dispersion(bladder, rule, value):
    assert pcm.gee(FORMULA, bladder, dispersion=rule).fit().dispersion == pytest.approx(
        value, abs=1e-3
    )


def test_bladder_maximum_likelihood(bladder):
    res = pcm.gee(FORMULA, bladder, dispersion="ml").fit()
    assert_allclose(res.params[NAMES], [0.3431, 0.0078, -0.0287, -1.1623], atol=1e-4)
    assert res.llf == pytest.approx(-734.307, abs=1e-3)
    assert res.aic == pytest.approx(2 * 734.307 + 2 * 13, abs=2e-3)


def test_bundled_bladder_equals_the_copy_in_spef(bladder, reference):
    other = reference("bladder_panel")
    assert_allclose(
        bladder[["t", "N", "number", "size"]], other[["time", "count", "number", "size"]]
    )
    assert_allclose(pd.get_dummies(bladder["treat"]).iloc[:, 1:], other[["pyridoxine", "thiotepa"]])
    assert_allclose(pd.factorize(bladder["id"])[0], pd.factorize(other["id"])[0])


def test_rat_tumours_pseudo_likelihood(reference):
    rats = (
        reference("rat_tumors").groupby("id").agg(N=("event", "sum"), retinoid=("retinoid", "max"))
    )
    rats = rats.assign(t=122, control=1 - rats["retinoid"])
    formula = "N ~ offset(np.log(t)) + control"
    res = pcm.gee(formula, rats, dispersion="pseudo").fit()
    assert_allclose(res.params, [-3.8286, 0.8230], atol=1e-4)
    assert_allclose(res.bse, [0.150, 0.197], atol=1e-3)
    assert res.dispersion == pytest.approx(0.232, abs=1e-3)
    assert pcm.gee(formula, rats, dispersion="ml").fit().dispersion == pytest.approx(
        0.266, abs=1e-3
    )


@pytest.mark.parametrize("cov_type", ["robust", "naive"])
@pytest.mark.parametrize(
    "terms", ["bs(t, df=6) + treat + number", "np.log(t) * treat + offset(np.log(size))"]
)
def test_independence_is_statsmodels_gee_on_running_totals(bladder, terms, cov_type):
    res = pcm.gee(f"N ~ {terms}", bladder, cov="independence", monotone=False).fit(cov_type)
    bladder["total"] = bladder.groupby("id")["N"].cumsum()
    terms, _, offset = terms.partition(" + offset")
    theirs = smf.gee(
        f"total ~ {terms}",
        "id",
        bladder,
        family=sm.families.Poisson(),
        offset=np.log(bladder["size"]) if offset else None,
    ).fit(cov_type=cov_type, ctol=1e-10)
    assert list(res.params.index) == list(theirs.params.index)
    assert_allclose(res.params, theirs.params, atol=1e-8)
    assert_allclose(res.cov_params(), theirs.cov_params(), atol=1e-8)


def test_one_row_a_subject_is_the_negative_binomial(bladder):
    totals = bladder.groupby("id").agg(N=("N", "sum"), t=("t", "max"), number=("number", "max"))
    res = pcm.gee("N ~ np.log(t) + number", totals, dispersion="ml").fit()
    theirs = smf.negativebinomial("N ~ np.log(t) + number", totals).fit(
        disp=0, method="newton", start_params=[0, 0.3, 0.2, 3]
    )
    assert_allclose([*res.params, res.dispersion], theirs.params, atol=1e-6)
    assert_allclose([res.llf, res.aic, res.bic], [theirs.llf, theirs.aic, theirs.bic], rtol=1e-10)


def irregular(seed):
    """Simulate a curve with a flat middle, late entry, gaps, a changing covariate and an offset."""
    rng = np.random.default_rng(seed)
    data = pcm.simulate.panel(
        60,
        lambda t: np.minimum(t, 3) + np.maximum(t - 7, 0),
        lambda rng, n: np.arange(1, 11, 1.5) + rng.uniform(0, 1, (n, 7)),
        row_covariates={"x": lambda start, stop: rng.normal(size=len(stop))},
        effects={"x": 0.4},
        frailty="gamma",
        dispersion=0.8,
        seed=rng,
    )
    data["start"] = data.groupby("id")["t"].shift(fill_value=0)
    data["w"] = rng.uniform(-0.2, 0.2, len(data))
    return data[rng.uniform(size=len(data)) > 0.2].reset_index(drop=True)


SPLINE = "bs(t, knots=[3, 4.5, 6, 8], lower_bound=1, upper_bound=11)"


def dense_means(params, data):
    def cumulative(times):
        basis = np.asarray(patsy.dmatrix(SPLINE, {"t": np.maximum(times, 1)}))
        return np.exp(basis @ params[:-1]) * (times > 0)

    growth = cumulative(data["t"].to_numpy()) - cumulative(data["start"].to_numpy())
    return growth * np.exp(params[-1] * data["x"] + data["w"])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("cov", "variance"), [("independence", 0), ("poisson", 0), ("frailty", 0.8)]
)
def test_constrained_optimum_with_gaps_and_changing_covariates(cov, variance, seed):
    data = irregular(seed)
    res = pcm.gee(f"N ~ {SPLINE} + x + offset(w)", data, cov=cov, dispersion=variance).fit()
    assert_allclose(res.fittedvalues, dense_means(res.params.to_numpy(), data), atol=1e-12)
    start, stop = (
        np.asarray(patsy.dmatrix(SPLINE, {"t": data[c].clip(1)})) for c in ("start", "t")
    )
    same = data["id"].to_numpy()[:, None] == data["id"].to_numpy()
    running, totals = np.tril(same), same[~data["id"].duplicated()]
    y, x, w, begun = (data[c].to_numpy() for c in ("N", "x", "w", "start"))

    def from_steps(steps):
        return np.concatenate([steps[:1], np.cumsum(steps[1:-1]), steps[-1:]])

    def loss(params):
        growth = np.exp(stop @ params[:-1]) - np.exp(start @ params[:-1]) * (begun > 0)
        mu = np.maximum(growth * np.exp(params[-1] * x + w), 1e-300)
        if cov == "independence":
            return np.sum(running @ mu - running @ y * np.log(running @ mu))
        if cov == "poisson":
            return np.sum(mu - y * np.log(mu))
        return (totals @ y + 1 / variance) @ np.log1p(variance * totals @ mu) - y @ np.log(mu)

    best = optimize.minimize(
        lambda steps: loss(from_steps(steps)),
        np.full(9, 0.2),
        method="SLSQP",
        bounds=[(-9, 9)] + [(0, 9)] * 7 + [(-9, 9)],
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert (np.diff(res.params.iloc[1:-1]) < 1e-12).any(), "a constraint should be active"
    assert loss(res.params.to_numpy()) <= best.fun + 1e-8
    assert_allclose(res.params, from_steps(best.x), atol=2e-3)


@pytest.mark.parametrize("scenario", [1, 2, 3, 4])
def test_recovers_simulated_truth(scenario):
    data = pcm.simulate.hua_zhang(scenario, 2000, seed=scenario)
    res = pcm.gee("N ~ bs(t) + z1 + z2 + z3", data).fit()
    errors = (res.params[["z1", "z2", "z3"]] - [-1, 0.5, 1.5]) / res.bse[["z1", "z2", "z3"]]
    assert errors.abs().max() < 3.5
    curve = res.baseline([2, 4, 6, 8, 10], simultaneous=True, alpha=0.001)
    assert (curve["lower"] < 2 * np.sqrt(curve.index)).all()
    assert (curve["upper"] > 2 * np.sqrt(curve.index)).all()
