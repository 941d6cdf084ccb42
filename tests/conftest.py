import os
import sys
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import panelcount as pcm

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(scope="session")
def reference():
    """Read a table of reference data, which is not part of the project, or skip the test."""

    def read(name):
        folder = os.environ.get("PANELCOUNT_REFERENCE_DATA")
        if not folder or not (Path(folder) / f"{name}.csv").exists():
            pytest.skip(f"needs {name}.csv in the folder named by PANELCOUNT_REFERENCE_DATA")
        return pd.read_csv(Path(folder) / f"{name}.csv")

    return read


@pytest.fixture
def bladder():
    return pcm.datasets.load_bladder()


@pytest.fixture
def moths():
    return pcm.datasets.load_cherry_bark_moth()


def simulate_trial(**frailty):
    return pcm.simulate.panel(
        40,
        lambda t: 1.5 * t**0.8,
        visits=lambda rng, n: np.arange(2, 12, 2) + rng.uniform(-0.5, 0.5, (n, 5)).round(1),
        covariates={"arm": np.resize(["a", "b", "c"], 40), "x": lambda rng, n: rng.normal(size=n)},
        effects={"arm": {"b": -0.5, "c": 0.3}, "x": 0.3},
        seed=0,
        **frailty,
    )


@pytest.fixture(scope="session")
def _trial():
    return simulate_trial(frailty="gamma", dispersion=0.5)


@pytest.fixture
def trial(request, _trial):
    """A simulated trial of 40 subjects with 5 visits each: id, t, N, arm, x.

    In a test of a family, it is that family's own.
    """
    if "family" in request.fixturenames:
        return request.getfixturevalue("family").trial.copy()
    return _trial.copy()


def two_classes(rng, n):
    return rng.permutation(np.resize([0.4, 2.4], n))


def with_deaths(data):
    """Let the last third of the subjects die at their last visit."""
    late = data["id"] > 2 / 3 * data["id"].max()
    return data.assign(death=(late & ~data["id"].duplicated(keep="last")).astype(int))


def some_immune(rng, n):
    return rng.permutation(np.resize([0, 1.3, 1.3, 1.3], n))


@dataclass(frozen=True)
class Family:
    """One model with its settings, as the suites that every model must pass make it."""

    call: str
    baseline: str
    settings: dict = field(default_factory=dict)

    @property
    def has_classes(self):
        return self.call == "mixture"

    @property
    def is_inflated(self):
        return "inflation" in self.settings

    @property
    def frailty(self):
        """The name of the law of the frailty, or None if the model has none."""
        if self.settings.get("cov", "frailty") != "frailty":
            return None
        return self.settings.get("frailty", "lognormal" if self.call == "mixed" else "gamma")

    @property
    def is_flat(self):
        """Whether the mean is level between jumps, and zero before the first."""
        return self.baseline == "steps(t)" or self.is_free

    @property
    def is_free(self):
        """Whether the baseline has no terms and no rate. The trial's counts are then tied events."""
        return self.call == "cox"

    @cached_property
    def trial(self):
        """The trial, with subjects in two real classes if the model looks for them."""
        if self.has_classes:
            return simulate_trial(frailty=two_classes)
        if self.call == "joint":
            return with_deaths(simulate_trial(frailty="gamma", dispersion=0.5))
        if self.is_inflated:
            return simulate_trial(frailty=some_immune)
        return simulate_trial(frailty="gamma", dispersion=0.5)

    def simulate(self, *args, **arguments):
        """Simulate panels of like subjects, or of two classes if the model looks for them."""
        frailty = two_classes if self.has_classes else some_immune if self.is_inflated else None
        return pcm.simulate.panel(*args, frailty=frailty, **arguments)

    def __call__(self, data, covariates="arm + x", baseline=None, **arguments):
        formula = f"N ~ {baseline or self.baseline} + {covariates}"
        arguments = self.settings | arguments
        if self.call == "joint" and isinstance(data, pd.DataFrame) and "death" not in data:
            data = with_deaths(data)
        if not self.has_classes:
            return getattr(pcm, self.call)(formula, data, **arguments)
        # Shared effects keep their plain names; two starts are enough for classes so far apart.
        model = pcm.mixture(formula, data, shared=covariates, **arguments)
        model.fit = partial(model.fit, n_starts=2)
        return model


# A new model joins the contract and input suites by adding a line here.
FAMILIES = {
    "gee-frailty": Family("gee", "bs(t, df=4)"),
    "gee-independence": Family("gee", "bs(t, df=4)", {"cov": "independence"}),
    "gee-weibull-ml": Family("gee", "np.log(t)", {"dispersion": "ml"}),
    "gee-steps": Family("gee", "steps(t)"),
    "gee-dropout": Family("gee", "bs(t, df=4)", {"dropout": "informative"}),
    "nhpp-smooth": Family("nhpp", "ps(t, df=8)"),
    "nhpp-weibull-lognormal": Family("nhpp", "np.log(t)", {"frailty": "lognormal"}),
    "nhpp-inflated": Family("nhpp", "np.log(t)", {"frailty": None, "inflation": "~ 1"}),
    "mixture": Family("mixture", "np.log(t)", {"k": 2, "frailty": None}),
    "mixed": Family("mixed", "np.log(t)"),
    "cox": Family("cox", "1", {"frailty": None, "confirm": "counts"}),
    "joint": Family("joint", "np.log(t)", {"terminal": "death ~ 1", "power": 1}),
}


@pytest.fixture(scope="session", params=FAMILIES.values(), ids=FAMILIES)
def family(request):
    return request.param


@pytest.fixture
def fitted_baseline(family):
    """Skip a family that has no terms in time, and takes no counts between visits."""
    if family.is_free:
        pytest.skip("needs panel counts and a baseline with parameters")
