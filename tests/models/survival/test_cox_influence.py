"""The errors of cox are those of derivatives in the units' weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import panelcount as pcm

CLUSTERS = 6
RAW = pcm.simulate.events(
    48,
    0.6,
    end=lambda rng, n: rng.uniform(3, 8, n),
    covariates={"x": lambda rng, n: rng.normal(size=n), "arm": np.arange(48) // 24},
    effects={"x": 0.3},
    frailty="gamma",
    dispersion=0.7,
    terminal=0.1,
    seed=0,
)
# Rounding up ties events within and between subjects, and with deaths and censorings.
DATA = RAW.drop(columns="start", errors="ignore").assign(
    t=np.ceil(RAW["t"] * 4) / 4,
    site=RAW["id"] % CLUSTERS,
    wing=RAW["id"] // CLUSTERS % 2,
    w=1 + RAW["id"] % 5 / 2,
)
FORMULA = "event ~ x + arm + arm:steps(t, breaks=[2])"
NEW = pd.DataFrame(
    {
        "id": [1, 1, 2, 3],
        "t": [1.5, 4, 5, 3],
        "x": [1.0, 0, -1, 2],
        "arm": [1, 1, 0, 1],
        "wing": [0, 0, 1, 1],
    }
)


def fit(data, cov_type, **arguments):
    arguments |= {"strata": "wing", "weights": "w", "cluster": "site"}
    return pcm.cox(FORMULA, data, **arguments).fit(cov_type, tol=1e-14)


def spread(quantities):
    """Give the root sum of squared derivatives in the clusters' weights."""
    changes = 1e-4 * np.eye(CLUSTERS)[:, DATA["site"]]
    slopes = [quantities(DATA["w"] * (1 + c)) - quantities(DATA["w"] * (1 - c)) for c in changes]
    return np.linalg.norm(slopes, axis=0) / 2e-4


@pytest.mark.parametrize("arguments", [{}, {"frailty": "gamma"}], ids=str)
def test_coefficients_predictions_and_contrasts(arguments):
    def quantities(weights):
        res = fit(DATA.assign(w=weights), "none", **arguments)
        tables = res.frailty_params(), res.contrast("arm", [3])
        return np.hstack([res.params, res.predict(NEW), *(table["estimate"] for table in tables)])

    res = fit(DATA, "sandwich", **arguments)
    tables = res.frailty_params(), res.contrast("arm", [3])
    errors = np.hstack([res.bse, res.get_prediction(NEW).se_mean, *(t["se"] for t in tables)])
    assert_allclose(errors, spread(quantities), rtol=1e-5)


def test_few_bins_serve_the_baseline_of_a_frailty(monkeypatch):
    def errors():
        model = pcm.cox("event ~ x", RAW, frailty="gamma")
        return [model.fit(kind).baseline([0.5, 2, 4, 6])["se"] for kind in ("sandwich", "naive")]

    assert 100 < RAW["event"].sum() < 300
    exact = errors()
    monkeypatch.setattr("panelcount.numerics.survival.shared_frailty._BINS", (24, 24))
    assert_allclose(errors(), exact, rtol=5e-3)


class DenseGhoshLin:
    """Ghosh and Lin's estimator on arrays of subjects by times, with censoring by arm and wing."""

    times = np.arange(1, 33) / 4

    def __init__(self):
        last = DATA.groupby("id").last()
        self.last, self.followed = last, last[["t"]].to_numpy() >= self.times
        table = DATA.pivot_table("event", "id", "t", "sum")
        self.events = table.reindex(columns=self.times).fillna(0).to_numpy()
        self.censored = (last[["t"]].to_numpy() == self.times) & (last[["death"]].to_numpy() == 0)
        self.hazard = self.censoring(last["w"].to_numpy())

    def columns(self, rows):
        x, arm = (rows[[name]].to_numpy() + 0 * self.times for name in ("x", "arm"))
        return np.dstack([x, arm, arm * (self.times > 2)])

    def censoring(self, w):
        group = (2 * self.last["arm"] + self.last["wing"]).to_numpy()
        alike = (group == group[:, None]) * w
        return alike @ self.censored / np.maximum(alike @ self.followed, 1e-9)

    def quantities(self, weights):
        w, x = weights.groupby(DATA["id"]).last().to_numpy(), self.columns(self.last)
        # The paper's errors take the change in log G to be minus that in the cumulative hazard.
        staying = (1 - self.hazard) * np.exp(self.hazard - self.censoring(w))
        since = self.last[["t"]].to_numpy() <= self.times
        later = np.roll(np.cumprod(np.where(since, staying, 1), axis=1), 1, axis=1)
        at_risk = np.where(self.followed, 1, later * self.last[["death"]].to_numpy())
        wings = np.eye(2)[self.last["wing"]].T * w

        def expected(params):
            risk = at_risk * np.exp(x @ params)
            jumps = wings @ self.events / np.maximum(wings @ risk, 1e-9)
            return risk * jumps[self.last["wing"]], jumps

        def score(params):
            return np.einsum("i,it,itp->p", w, self.events - expected(params)[0], x)

        params = optimize.root(score, np.zeros(3), tol=1e-13).x
        start = NEW.groupby("id")["t"].shift(fill_value=0).to_numpy()[:, None]
        inside = (start < self.times) & (self.times <= NEW[["t"]].to_numpy())
        steps = np.exp(self.columns(NEW) @ params) * expected(params)[1][NEW["wing"]]
        return np.append(params, np.sum(steps * inside, axis=1))


def test_ghosh_and_lin():
    res, dense = fit(DATA, "sandwich", terminal="death", censoring="~ arm"), DenseGhoshLin()
    prediction = res.get_prediction(NEW)
    assert DATA["death"].sum() > 10
    assert_allclose([*res.params, *prediction.predicted_mean], dense.quantities(DATA["w"]), 1e-8)
    assert_allclose([*res.bse, *prediction.se_mean], spread(dense.quantities), rtol=1e-6)


@pytest.mark.parametrize("arguments", [{}, {"frailty": "gamma"}, {"terminal": "death"}], ids=str)
def test_subjects_information_adds_up_to_the_whole(arguments):
    whole = fit(DATA, "none", **arguments)._fit
    equations = whole.resampler().equations()
    ((_, matrices),) = equations.matrices()
    assert_allclose(matrices.sum(axis=0), equations.whole, atol=1e-8)
    # Each is also the derivative of the information in its cluster's count.
    change = 1e-5 * np.eye(CLUSTERS)[2]
    slope = (equations.information(1 + change) - equations.information(1 - change)) / 2e-5
    assert_allclose(matrices[2], slope, atol=1e-6)


@pytest.mark.parametrize("arguments", [{}, {"frailty": "gamma"}, {"terminal": "death"}], ids=str)
def test_the_jackknife_refits_without_each_cluster(arguments):
    replicates = fit(DATA, "jackknife", **arguments).replicates
    without = fit(DATA[DATA["site"] != 2], "none", **arguments)
    assert_allclose(replicates.loc[2], without.params, atol=1e-6)


@pytest.mark.parametrize("arguments", [{}, {"frailty": "gamma"}, {"terminal": "death"}], ids=str)
def test_errors_by_pairs_of_times_are_those_of_a_pass_over_subjects(arguments, monkeypatch):
    monkeypatch.setattr("panelcount.numerics.influence._BLOCK_PAIRS", 2000)
    whole = pcm.cox(FORMULA, DATA, strata="wing", **arguments).fit()._fit
    own = whole.covariance.baseline.influence
    first, second = np.random.default_rng(0).integers(len(own.shapes), size=(2, 50))
    each = np.vstack([*own.on(sparse.eye_array(len(own.shapes), format="csr"))])
    assert_allclose(own._covariance(first, second), (each.T @ each)[first, second], atol=1e-9)


def test_many_counts_have_the_errors_that_each_has_alone():
    data = pcm.simulate.events(1500, 0.5, 4, covariates={"x": np.arange(1500) % 2}, seed=0)
    res = pcm.cox("event ~ x", data).fit()
    assert_allclose(res.get_prediction().se_mean[:9], res.get_prediction(data[:9]).se_mean, 1e-6)
