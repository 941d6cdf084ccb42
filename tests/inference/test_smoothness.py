"""Simultaneous bands allow for the smoothness having been estimated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import panelcount as pcm
from panelcount.inference import smoothness


def test_the_lower_limit_is_where_a_normal_likelihood_has_fallen_enough():
    rng = np.random.default_rng(0)
    design, shape = rng.normal(size=(30, 5)), rng.uniform(1, 3, 5)
    y = design @ rng.normal(0, 0.3, 5) + rng.normal(size=30)

    def loglik(multiple):
        covariance = np.eye(30) + design / (multiple * shape) @ design.T
        return stats.multivariate_normal(cov=covariance).logpdf(y)

    limit, _ = smoothness._lower_limit(design.T @ design, design.T @ y, shape)
    best = max(map(loglik, limit * np.geomspace(1, 1e4, 100)))
    assert best - loglik(limit) <= 1.645**2 / 2 < best - loglik(limit / 1.06)


def test_a_curve_that_has_shrunk_away_still_has_a_band_that_can_bend():
    covariates = {"x": np.arange(60) % 2}
    data = pcm.simulate.panel(60, lambda t: 2 * t, range(1, 9), covariates=covariates, seed=0)
    res = pcm.nhpp("N ~ ps(t, by=x, df=6)", data).fit()
    assert np.isinf(res.log_penalty()).all(axis=None)
    point, whole = (res.effect("x", [1, 4, 8], simultaneous=flag) for flag in (False, True))
    assert_allclose(whole[["estimate", "se"]], point[["estimate", "se"]])
    # The band of a constant would be its pointwise interval.
    assert np.ptp(point["se"]) < 1e-12 < np.ptp(whole["upper"])
    assert (whole["upper"] - whole["lower"] > 1.1 * (point["upper"] - point["lower"])).all()
    res.remove_data()
    assert_allclose(res.effect("x", [1, 4, 8], simultaneous=True), whole)


def test_the_allowance_is_the_gap_to_a_fit_with_the_lower_penalty(monkeypatch):
    data = pcm.simulate.panel(200, lambda t: 5 * t + 3 * np.sin(t), range(1, 11), seed=0)

    def fit(more):
        return pcm.nhpp(f"N ~ ps(t, df=8{more})", data, frailty=None).fit("naive")

    res = fit("")
    rougher = fit(f", smoothing={np.exp(res.log_penalty().iloc[0, 0]) / 3}")
    assert rougher._fit.smoothness is None
    monkeypatch.setattr(smoothness, "_lower_limit", lambda *_: (1 / 3, 1))
    step = rougher._fit.params - res._fit.params
    expected = rougher._fit.matrix - res._fit.matrix + np.outer(step, step)
    # The allowance takes one Newton step, which is right to about the change in the rates.
    assert res._fit.smoothness == pytest.approx(expected, abs=0.03 * expected.max())
