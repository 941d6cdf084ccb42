"""In a diary, a subject's assessments themselves tell of its class."""

import numpy as np
import pytest

import panelcount as pcm


def test_membership_on_the_assessments_corrects_the_shares():
    classes = [(0.35, {"Intercept": -0.5, "x": -0.2}), (0.65, {"Intercept": -0.1, "x": 0.8})]
    design = {"classes": classes, "cov_re": {"Intercept": 0.05, "x": 0.02}, "prompts": 2}
    data = pcm.simulate.diary(
        800, varying={"x": lambda rng, t: rng.normal(size=t.shape)}, seed=0, **design
    )
    assessments = data.groupby("id")["x"]
    data = data.assign(usual=assessments.transform("mean"), n=np.log(assessments.transform("size")))
    true = (data.groupby("id")["true_class"].first() == 0).mean()
    options = {"observed": "sampled", "density": "density", "event_prob": "p", "method": "laplace"}
    start = [-0.5, -0.2, -0.1, 0.8, 0.6]

    with pytest.warns(pcm.DataWarning, match="what a subject's assessments say of its class"):
        plain = pcm.mixed("event ~ x", data, "~ x", k=2, **options).fit(start_params=start)
    model = pcm.mixed("event ~ x", data, "~ x", k=2, membership="~ usual + n", **options)
    corrected = model.fit(start_params=[*start, 0, 0])

    # The error of a share, less the part that comes from sampling the classes themselves.
    error = np.sqrt(corrected.shares()["se"][0] ** 2 - true * (1 - true) / 800)
    assert abs(corrected.weights[0] - true) < 3 * error < true - plain.weights[0]


def test_membership_needs_classes():
    data = pcm.simulate.diary(10, days=1, covariates={"x": np.arange(10)}, seed=0)
    with pytest.raises(ValueError, match="membership= needs classes"):
        pcm.mixed("event ~ 1", data, membership="~ x", observed="sampled", density="density")
