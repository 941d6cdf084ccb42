"""The likelihood of a mixture, and its derivatives."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

import panelcount as pcm
from panelcount.numerics.likelihoods.mixture import ClassIndex

MODELS = {
    "constant-poisson": ("N ~ x", {"frailty": None}),
    "shared-membership-gamma": ("N ~ np.log(t) + x", {"shared": "~ arm", "membership": "~ x"}),
    "smooth": ("N ~ ps(t, df=5)", {"shared": "~ x", "dispersion": 0.3}),
    "exact": ("N ~ t", {"observed": "exact", "membership": "~ arm"}),
}


@pytest.mark.parametrize(("formula", "options"), MODELS.values(), ids=MODELS)
def test_derivatives(trial, formula, options):
    estimator = pcm.mixture(formula, trial, k=3, **options)._model.estimator
    loglik, rng = estimator.loglik, np.random.default_rng(0)
    params = rng.normal(0, 0.3, loglik.index.size) + 1.5 * estimator.nuisance
    weights, direction = rng.uniform(0, 2, 40), rng.normal(size=len(params))

    def slopes(function):
        return approx_fprime(params, function, 1e-4, centered=True)

    # Derivatives in a frailty variance are themselves differences, good to about six digits.
    close = {"rtol": 1e-4, "atol": 1e-4}
    for objective in (loglik, replace(loglik, labels=rng.dirichlet(np.ones(3), 40), complete=True)):
        at = objective.evaluate(params)
        assert_allclose(at.scores, slopes(objective.values), **close)
        assert_allclose(at.gradient(weights), weights @ at.scores, atol=1e-9)
        hessian = slopes(lambda p, objective=objective: objective.evaluate(p).gradient(weights))
        assert_allclose(at.information(weights), -hessian, **close)
    below, above = (loglik.evaluate(params + step * direction).scores for step in (-1e-4, 1e-4))
    assert_allclose(
        loglik.evaluate(params).hessian_product(direction), (below - above) / 2e-4, **close
    )


def test_likelihood_of_a_tiny_table_by_hand():
    table = pd.DataFrame(
        {
            "id": [1, 1, 2, 3, 3],
            "t": [1.0, 3, 2, 1, 1.5],
            "N": [2, 0, 5, 1, 0],
            "x": [0.0, 1, 2, -1, 0],
            "z": [1.0, 1, 0, 3, 3],
        }
    )
    model = pcm.mixture("N ~ 1", table, k=2, shared="~ x", membership="~ z", cumulative=False)
    assert model.data.param_names == [
        *["class0:Intercept", "class1:Intercept", "x"],
        *["membership[class1]:Intercept", "membership[class1]:z"],
    ]
    variances, estimator = np.array([0.5, 2.0]), model._model.estimator
    params = np.append([-0.5, 0.7, 0.2, 0.3, -0.4], model._model.family.held_as(variances))
    joint = np.empty((3, 2))
    for subject, rows in table.groupby("id"):
        second = special.expit(0.3 - 0.4 * rows["z"].iloc[0])
        for number, share in enumerate([1 - second, second]):
            lengths, x = np.diff(rows["t"], prepend=0), rows["x"].to_numpy()
            means = lengths * np.exp(params[number] + 0.2 * x)
            total, shape = rows["N"].sum(), 1 / variances[number]
            joint[subject - 1, number] = (
                share
                * stats.nbinom.pmf(total, shape, shape / (shape + means.sum()))
                * stats.multinomial.pmf(rows["N"].to_numpy(), total, means / means.sum())
            )
    working = estimator.coordinates.working(params)
    assert_allclose(estimator.loglik.values(working), np.log(joint.sum(axis=1)))
    assert_allclose(estimator.loglik.posterior(working), joint / joint.sum(axis=1, keepdims=True))


def test_relabelling_keeps_each_class_and_its_share():
    index, rng = ClassIndex(3, np.array([True, False, True]), 2, 2), np.random.default_rng(0)
    params, predictors = rng.normal(size=index.size), rng.normal(size=(4, 2))
    order = np.array([2, 0, 1])
    moved = index.reorder(params, order)
    assert_allclose(moved[index.places], params[index.places][order])
    assert_allclose(
        index.log_shares(moved, predictors), index.log_shares(params, predictors)[:, order]
    )
