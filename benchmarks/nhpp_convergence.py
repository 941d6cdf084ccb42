"""Whether nhpp converges, with finite errors, on small and varied simulated studies."""

import warnings

import numpy as np
import pandas as pd

import panelcount as pcm

MEANS = [
    lambda t: t,
    lambda t: t**0.4,
    lambda t: t**3,
    lambda t: t + np.sin(4 * np.pi * t) / 14,
    lambda t: 0.2 * t + 0.8 / (1 + np.exp(12 - 40 * t)),
    lambda t: np.minimum(2 * t, 1),
]
FRAILTIES = [None, "gamma", "inverse_gaussian", "lognormal", "gig", "gamma_mixture"]
MODELS = [
    *((rate, frailty) for rate in ("np.log(t) + x", "ps(t) + x") for frailty in FRAILTIES),
    ("ps(t)", "fixed"),
    ("ps(t, adaptive=True) + x", "gamma"),
    ("ps(t) + ps(t, by=x)", "gamma"),
    ("ps(t, order=1) + ps(x, df=6)", "gamma"),
]


def simulate(rng: np.random.Generator) -> pd.DataFrame:
    size, shape = rng.choice([2, 10, 300]), MEANS[rng.integers(len(MEANS))]
    visits, jitter = rng.choice([3, 6, 15]), rng.choice([0, 0.9])
    return pcm.simulate.panel(
        int(rng.choice([12, 25, 60])),
        lambda t: size * shape(t),
        lambda rng, n: (np.arange(1, visits + 1) - jitter * rng.random((n, visits))) / visits,
        covariates={"x": lambda rng, n: rng.normal(size=n)},
        effects={"x": 0.4},
        frailty=str(rng.choice(["gamma", "lognormal", "inverse_gaussian"])),
        dispersion=float(rng.choice([1e-6, 0.1, 0.5, 2])),
        seed=rng,
    )


def one_fit(data: pd.DataFrame, rate: str, frailty: str | None) -> dict:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = pcm.nhpp(f"N ~ {rate}", data, frailty=frailty, cumulative=False).fit()
        res.summary()
    return {
        "model": f"{rate}, {frailty}",
        "fits": 1,
        "converged": res.converged,
        "finite errors": np.isfinite(res.bse).all(),
        "no warning": not caught,
    }


def convergence(sets: int = 100) -> pd.DataFrame:
    tables = (simulate(np.random.default_rng([0, number])) for number in range(sets))
    fits = pd.DataFrame([one_fit(data, *model) for data in tables for model in MODELS])
    table = fits.groupby("model", sort=False).sum()
    failed = (table["fits"] - table["converged"]).loc[lambda count: count > 0]
    table.attrs["missed"] = [f"{n} fits of {model} did not converge" for model, n in failed.items()]
    return table


TABLES = {"convergence": convergence}
