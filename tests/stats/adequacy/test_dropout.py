"""The test for informative drop-out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import panelcount as pcm
from panelcount.numerics.frailty import dispersion


def simulate(dropout, n=400):
    design = {"covariates": {"x": np.arange(n) % 2}, "effects": {"x": -0.5}, "seed": 0}
    return pcm.simulate.panel(
        n, lambda t: 0.3 * t, range(1, 13), frailty="gamma", dispersion=1, dropout=dropout, **design
    )


@pytest.fixture(scope="module")
def unrelated():
    return simulate(lambda s, z: np.where(s["x"] == 1, 0.15, 0.03))


def test_the_statistic_is_the_robust_score_of_follow_up(unrelated):
    res = pcm.nhpp("N ~ x", unrelated, frailty=None).fit()
    people = unrelated.groupby("id").agg({"N": "sum", "x": "first", "t": "max"})
    glm = smf.glm("N ~ x", people, family=sm.families.Poisson(), exposure=people["t"]).fit()
    y, mean, x = people["N"].to_numpy(float), glm.mu, glm.model.exog
    precision = 1 / (1 + dispersion.maximum_likelihood(y, mean, np.ones(400)) * mean)
    # Net of the covariates in this metric, the estimates have no influence on the score.
    terms = sm.WLS(people["t"], x, mean * precision).fit().resid * precision * (y - mean)
    found = res.test_dropout()
    assert found.df == 1
    assert found.statistic == pytest.approx(terms.sum() ** 2 / (terms @ terms), rel=1e-6)


def test_the_estimated_shape_is_allowed_for(unrelated):
    """The score is nearly the same function of the data whichever estimator gave the mean."""
    fits = [pcm.gee("N ~ np.log(t) + x", unrelated, cov=c) for c in ("frailty", "independence")]
    fits += [pcm.gee("N ~ np.log(t) + x", unrelated, dropout="informative")]
    roots = np.sqrt([model.fit().test_dropout().statistic for model in fits])
    assert roots.max() < 2.5
    assert np.ptp(roots) < 0.5


@pytest.mark.parametrize(("call", "baseline"), [("gee", "steps(t)"), ("nhpp", "ps(t, df=5)")])
def test_it_finds_frail_leavers(call, baseline):
    data = simulate(lambda s, z: np.where(z > 1, 0.2, 0.02))
    found = getattr(pcm, call)(f"N ~ {baseline} + x", data).fit().test_dropout()
    assert found.pvalue < 1e-4
    (table,) = found._blocks
    assert float(table.rows[0][-1]) > 1 > float(table.rows[-1][-1])
    assert sum(int(row[1]) for row in table.rows) == 400


def test_by_finds_opposite_tendencies():
    data = simulate(lambda s, z: np.where((z > 1) == (s["x"] == 1), 0.2, 0.02))
    res = pcm.gee("N ~ np.log(t) + C(x)", data).fit()
    within = res.test_dropout(by="x")
    assert within.df == 2
    assert within.pvalue < min(1e-4, res.test_dropout().pvalue)
    with pytest.raises(ValueError, match="not a covariate"):
        res.test_dropout(by="arm")


def test_exact_times():
    data = pcm.simulate.events(
        300, 0.5, 10.0, frailty="gamma", dispersion=1, dropout=lambda s, z: 0.1 * z, seed=0
    )
    assert pcm.nhpp("event ~ 1", data, observed="exact").fit().test_dropout().pvalue < 1e-4
    with pytest.raises(ValueError, match="carryover"):
        pcm.nhpp("event ~ carryover(1)", data, observed="exact").fit().test_dropout()


def test_a_cluster_of_copies_counts_once(unrelated):
    copies = pd.concat([unrelated, unrelated.assign(id=-unrelated["id"])])
    copies["pair"] = copies["id"].abs()
    once = pcm.gee("N ~ np.log(t) + x", unrelated).fit().test_dropout()
    twice = pcm.gee("N ~ np.log(t) + x", copies, cluster="pair").fit().test_dropout()
    assert_allclose(twice.statistic, once.statistic, rtol=1e-6)


def test_data_that_cannot_tell_are_refused(unrelated):
    with pytest.raises(pcm.DataError, match="equally long"):
        pcm.gee("N ~ np.log(t) + x", simulate(0.0, 40)).fit().test_dropout()
    totals = unrelated.groupby("id", as_index=False).agg({"N": "sum", "x": "first", "t": "max"})
    with pytest.raises(pcm.DataError, match="one visit"):
        pcm.gee("N ~ np.log(t) + x", totals).fit().test_dropout()


def test_time_at_risk_that_events_shorten_is_named_as_a_cause():
    rows = pcm.datasets.load_rhdnase().eval("days = t - start")
    totals = rows.groupby("id")[["event", "days"]].sum()
    text = " ".join(
        str(pcm.nhpp("event ~ 1", totals, exposure="days").fit().test_dropout()).split()
    )
    assert "'days' is taken as the length of follow-up. If it leaves out time after" in text
    assert "e-02" not in text
