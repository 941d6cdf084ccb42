import numpy as np
import pytest
from scipy import optimize

import panelcount as pcm
from panelcount.numerics.estimators import panel_mean
from panelcount.numerics.estimators.panel_mean import PanelCounts
from panelcount.numerics.segments import Segments


def panel(size, seed, rate=1.0, kept=1.0):
    rng = np.random.default_rng(seed)
    visits = rng.uniform(0, 10, (size, 4))
    data = pcm.simulate.panel(size, lambda t: rate * t, visits, seed=rng)
    data["start"] = data.groupby("id")["t"].shift(fill_value=0)
    data = data[rng.random(len(data)) < kept]
    times, place = np.unique([data["start"], data["t"]], return_inverse=True)
    subjects = Segments(np.unique(data["id"], return_inverse=True)[1])
    rows = PanelCounts(subjects, times, *place.reshape(2, -1), data["N"].to_numpy(float))
    return rows, rng.poisson(1.0, len(subjects)).astype(float)


def cover(rows):
    cells = np.arange(len(rows.times) - 1)
    return 1.0 * ((rows.start[:, None] <= cells) & (cells < rows.stop[:, None]))


@pytest.mark.parametrize("seed", range(4))
def test_isotonic_is_weighted_least_squares_with_non_negative_steps(seed):
    rows, weights = panel(12, seed)
    root = np.sqrt(weights[rows.subjects.owner])
    reached = 1.0 * (np.arange(len(rows.times) - 1) < rows.stop[:, None])
    totals = rows.subjects.cumsum(rows.counts)
    steps = optimize.nnls(reached * root[:, None], totals * root)[0]
    ours = rows.isotonic(weights)(rows.times[rows.stop])
    np.testing.assert_allclose(ours[root > 0], (reached @ steps)[root > 0], atol=1e-8)


@pytest.mark.parametrize(
    ("size", "rate", "kept"), [(6, 0.3, 0.6), (15, 1, 1), (40, 0.1, 0.5), (200, 1e4, 0.8)]
)
@pytest.mark.parametrize("seed", range(5))
def test_likelihood_meets_the_conditions_for_a_maximum(size, rate, kept, seed):
    rows, weights = panel(size, seed, rate, kept)
    fit, matrix, weight = rows.likelihood(weights), cover(rows), weights[rows.subjects.owner]
    steps = np.diff(fit(rows.times))
    ratio = np.divide(rows.counts, matrix @ steps, where=rows.counts * weight > 0, out=0 * weight)
    gradient = (weight * (ratio - 1)) @ matrix
    assert fit.converged
    assert steps.min() >= -1e-9
    assert gradient.max() < 1e-6 * weights.sum()
    assert np.abs(gradient @ steps) <= 1e-8 * (weight @ rows.counts)
    assert np.abs(steps[weight @ matrix == 0]).max(initial=0) < 1e-9


def test_an_unfinished_search_says_so(monkeypatch):
    monkeypatch.setattr(panel_mean, "_MAXITER", 1)
    rows, weights = panel(30, 0)
    assert not rows.likelihood(weights).converged
