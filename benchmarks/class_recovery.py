"""Bias and coverage of `mixture` in the two-class design of Nielsen (2007), section 4.5.

Shares, frailty variances and the 25 even visits are his. He shows his curves only in a figure, so
these follow his words: a falling rate with a constant treatment effect, and a rate with two peaks
whose treatment effect falls linearly.
"""

import warnings

import numpy as np
import pandas as pd

import panelcount as pcm

VISITS, TIMES = np.arange(1, 26) / 25, np.array([0.25, 0.5, 0.75])
SHARES, VARIANCES = np.array([0.4, 0.6]), np.array([0.2, 0.6])
SUBJECTS, LEAST_COVERAGE = 100, 0.92  # the second for the frailty variances


def log_rates(t: np.ndarray) -> np.ndarray:
    return np.array([3.6 - 2 * t, 3.4 - np.cos(4 * np.pi * t)])


def effects(t: np.ndarray) -> np.ndarray:
    return np.array([0 * t - 0.5, 0.3 - t])


def simulate(size: int, rng: np.random.Generator) -> pd.DataFrame:
    group, treat = rng.choice(2, size, p=SHARES), np.arange(size) % 2
    inside = VISITS[:, None] - np.arange(0.5, 40) / 1000
    rates = np.exp(log_rates(inside)[group] + treat[:, None, None] * effects(inside)[group])
    frailty = rng.gamma(1 / VARIANCES[group], VARIANCES[group])
    counts = rng.poisson(frailty[:, None] * rates.mean(axis=2) / 25)
    subject = np.repeat(np.arange(size), 25)
    return pd.DataFrame(
        {"id": subject, "t": np.tile(VISITS, size), "N": counts.ravel(), "treat": treat[subject]}
    )


def estimates(number: int) -> pd.DataFrame | None:
    model = pcm.mixture(
        "N ~ ps(t) + ps(t, by=treat)", simulate(SUBJECTS, np.random.default_rng(number)), k=2
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = model.fit(seed=number, n_starts=3, progress=False)
    if res.k != 2 or not res.converged:
        return None
    # The fit orders its classes by expected count; here the first is the one that falls.
    early = res.class_baselines([0.1, 1])["estimate"].unstack()
    tables = {}
    for true, fitted in enumerate(np.argsort(early[1] / early[0.1])):
        parts = {
            "share": (res.shares().iloc[[fitted]], SHARES[true]),
            "variance": (res.frailty_params().iloc[[fitted]], VARIANCES[true]),
            "rate": (
                res.class_baselines(TIMES, "rate").loc[fitted],
                np.exp(log_rates(TIMES)[true]),
            ),
            "effect": (res.effect(f"class{fitted}:treat", TIMES), effects(TIMES)[true]),
        }
        for name, (table, truth) in parts.items():
            times = TIMES if len(table) > 1 else [""]
            tables[true + 1, name] = table.set_axis(times).assign(truth=truth)
    return pd.concat(tables, names=["class", "what", "time"])


def tabulate(tables: list[pd.DataFrame | None]) -> pd.DataFrame:
    fits = pd.concat(tables)
    fits["covered"] = fits["truth"].between(fits["lower"], fits["upper"])
    table = fits.groupby(level=[0, 1, 2], sort=False).agg(
        sets=("truth", "size"),
        truth=("truth", "first"),
        mean=("estimate", "mean"),
        sd=("estimate", "std"),
        se=("se", "mean"),
        coverage=("covered", "mean"),
    )
    table.attrs["missed"] = [
        f"The variance of class {number} is covered in {coverage:.1%}"
        for (number, what, _), coverage in table["coverage"].items()
        if what == "variance" and coverage < LEAST_COVERAGE
    ]
    return table


def recovery(sets: int = 200) -> pd.DataFrame:
    """Summarise the fits that converged with two classes, which ``sets`` counts."""
    return tabulate([estimates(number) for number in range(sets)])


TABLES = {"recovery": recovery}
