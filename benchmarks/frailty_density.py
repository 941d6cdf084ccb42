"""Check that a mixture of gammas recovers the frailty density in the design of Dehghani (2018).

The design is 200 subjects and 40 visits. The thesis's text gives no true values, so the rate and
the mixture are our own.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy import integrate, stats

import panelcount as pcm

SHARES, VARIANCES, EFFECT = np.array([0.6, 0.4]), np.array([0.05, 0.8]), 0.5
TRUTH = {"variance": SHARES @ VARIANCES, "share 1": 0.6, "variance 1": 0.05, "variance 2": 0.8}
GRID = np.linspace(0, 6, 1201)[1:]
DENSITY = stats.gamma.pdf(GRID[:, None], 1 / VARIANCES, scale=VARIANCES) @ SHARES
LARGEST_DISTANCE = 0.03


def frailties(rng: np.random.Generator, size: int) -> np.ndarray:
    variance = rng.choice(VARIANCES, size, p=SHARES)
    return rng.gamma(1 / variance, variance)


def distance(densities: np.ndarray) -> np.ndarray:
    """Give the total variation distance from the true distribution."""
    return integrate.trapezoid(np.abs(densities - DENSITY), GRID) / 2


@cache
def fitted(studies: int) -> tuple[dict[str, list[np.ndarray]], pd.DataFrame, int]:
    """Give the fitted densities, the mixtures' parameters, and how many mixtures converged."""
    rng = np.random.default_rng(0)
    densities, tables, converged = {"gamma_mixture": [], "gamma": []}, [], 0
    for _ in range(studies):
        data = pcm.simulate.panel(
            200,
            lambda t: t + 3 * np.sin(t / 6),
            np.arange(1, 41),
            covariates={"x": np.resize([0, 1], 200)},
            effects={"x": EFFECT},
            frailty=frailties,
            seed=rng,
        )
        for frailty, found in densities.items():
            res = pcm.nhpp("N ~ ps(t) + x", data, frailty=frailty, cumulative=False).fit()
            found.append(res.frailty_density(GRID))
            if frailty == "gamma_mixture":
                tables.append(res.frailty_params().loc[list(TRUTH)].assign(truth=TRUTH))
                converged += res.converged
    return densities, pd.concat(tables), converged


def distances(sets: int = 100) -> pd.DataFrame:
    densities, _, converged = fitted(sets)
    rows = [
        [f'`"{frailty}"`', distance(np.mean(found, axis=0)), np.median(distance(np.array(found)))]
        for frailty, found in densities.items()
    ]
    table = pd.DataFrame(
        rows,
        columns=[
            "Fitted frailty",
            "Distance of the mean fitted density",
            "Median distance of one fit",
        ],
    )
    if rows[0][1] >= LARGEST_DISTANCE or converged < sets:
        table.attrs["missed"] = [f"distance {rows[0][1]:.3f}; {converged} of {sets} converged"]
    return table


def coverage(sets: int = 100) -> pd.DataFrame:
    table = fitted(sets)[1].eval("covered = lower <= truth <= upper").rename_axis("Parameter")
    return table.groupby(level=0).agg({"truth": "first", "estimate": "median", "covered": "mean"})


TABLES = {"distances": distances, "coverage": coverage}
