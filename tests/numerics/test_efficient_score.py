import numpy as np
from numpy.testing import assert_allclose

from panelcount.numerics.efficient_score import efficient_score


def test_efficient_scores_are_residuals_on_the_estimated_parameters_scores():
    scores = np.random.default_rng(0).normal(size=(30, 6))
    scores[:, 5] = scores[:, 2] - scores[:, 4]  # A redundant nuisance parameter changes nothing.
    estimated = np.array([True, False, True, True])
    projection, information = efficient_score(scores.T @ scores, estimated)
    nuisance = scores[:, [2, 4]]
    residuals = scores[:, :2] - nuisance @ np.linalg.lstsq(nuisance, scores[:, :2])[0]
    assert_allclose(scores @ projection, residuals, atol=1e-12)
    assert_allclose(information, residuals.T @ residuals)
