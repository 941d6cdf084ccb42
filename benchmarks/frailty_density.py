"""Check that a mixture of gammas recovers the frailty density in the design of Dehghani (2018).

The design is 200 subjects and 40 panels. The thesis's text gives no true values, so the rate and
the mixture are this script's own.

Run: python benchmarks/frailty_density.py [data sets, default 100] [seed, default 0]
"""

import sys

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
    """Give the total variation distance from the true law."""
    return integrate.trapezoid(np.abs(densities - DENSITY), GRID) / 2


def main(studies: int = 100, seed: int = 0) -> bool:
    rng = np.random.default_rng(seed)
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
    for frailty, found in densities.items():
        print(
            f"{frailty}: distance of the mean density {distance(np.mean(found, axis=0)):.3f}, "
            f"median distance of one fit {np.median(distance(np.array(found))):.3f}"
        )
    table = pd.concat(tables).eval("covered = lower <= truth <= upper").groupby(level=0)
    print(table.agg({"truth": "first", "estimate": "median", "covered": "mean"}).round(3))
    print(f"{converged} of {studies} converged")
    recovered = distance(np.mean(densities["gamma_mixture"], axis=0)) < LARGEST_DISTANCE
    return bool(recovered and converged == studies)


if __name__ == "__main__":
    sys.exit(0 if main(*map(int, sys.argv[1:])) else 1)
