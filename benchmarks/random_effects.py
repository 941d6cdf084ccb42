"""Measure the bias of Laplace's method on sparse counts, and the errors of the one-step bootstrap."""

import warnings

import numpy as np
import pandas as pd

import panelcount as pcm


def with_error(values: list[float]) -> str:
    return f"{np.mean(values):.2f} ({np.std(values, ddof=1) / np.sqrt(len(values)):.2f})"


def sparse(sets: int = 20) -> pd.DataFrame:
    """Estimate a random intercept's variance of 1 from one count for each of 1,000 subjects."""
    table = {}
    for events in (0.3, 1, 3, 10):
        found = []
        for seed in range(sets):
            rng = np.random.default_rng(seed)
            counts = rng.poisson(events * np.exp(rng.normal(-0.5, 1, 1000)))
            data = pd.DataFrame({"id": range(1000), "t": 1, "N": counts})
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fits = [pcm.mixed("N ~ 1", data, method=m).fit("none") for m in ("auto", "laplace")]
            warned = any("sparse counts" in str(warning.message) for warning in caught)
            variances = (fit.cov_re.iloc[0, 0] for fit in fits)
            found.append([*variances, fits[1].aic - fits[0].aic, warned])
        *figures, warned = np.transpose(found)
        table[f"{events:g}"] = [*map(with_error, figures), f"{warned.mean():.0%}"]
    columns = ["Quadrature", "Laplace", "Error of Laplace's AIC", "Laplace warns"]
    return pd.DataFrame(table, columns).T.rename_axis("Mean events a subject")


def one_step(sets: int = 12) -> pd.DataFrame:
    """Divide the one-step bootstrap's errors by the sandwich's, with a random intercept and slope."""
    table = {}
    for n in (25, 300):
        ratios = []
        for seed in range(sets):
            rng = np.random.default_rng(seed)
            data = pd.DataFrame({"id": np.repeat(range(n), 6), "t": np.tile(range(1, 7), n)})
            level, slope = (rng.normal(size=(n, 2)) @ [[0.6, 0.15], [0, 0.3]])[data["id"]].T
            data["x"] = rng.normal(0.5, 1, len(data))
            data["N"] = rng.poisson(np.exp(1 + level + (0.3 + slope) * data["x"]))
            res = pcm.mixed("N ~ x", data, "~ 1 + x").fit()
            boot = res.get_robustcov_results(
                "bootstrap", one_step=True, reps=200, seed=seed, progress=False
            )
            found, sandwich = ([*r.bse, *r.random_params()["se"][:2]] for r in (boot, res))
            ratios.append(np.divide(found, sandwich))
        table[n] = [with_error(own[np.isfinite(own)]) for own in np.transpose(ratios)]
    columns = ["Intercept", "Slope", "Intercept's variance", "Slope's variance"]
    return pd.DataFrame(table, columns).T.rename_axis("Subjects")


TABLES = {"sparse": sparse, "one_step": one_step}
