"""How often gee's 95% forecast intervals hold the count that follows.

The Toronto table is read from the folder named by PANELCOUNT_REFERENCE_DATA, and is empty without it.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import panelcount as pcm

COVARIANCES = ("independence", "poisson", "frailty")


def covered(formula: str, early: pd.DataFrame, later: pd.Series, until: float, **roles) -> dict:
    """Give the share of `later` counts inside the forecasts, under each working covariance."""
    shares = {}
    for cov in COVARIANCES:
        res = pcm.gee(formula, early, cov=cov, cumulative=False, **roles).fit()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pcm.ExtrapolationWarning)
            limits = res.forecast(until=until)
        shares[cov] = later.between(limits["lower"], limits["upper"]).mean()
    return shares


def simulated(sets: int = 50) -> pd.DataFrame:
    """Fit four yearly visits at 3 events a year, and forecast the next four years."""
    rows = []
    for n, frailty in [(30, "gamma"), (200, "gamma"), (200, "lognormal")]:
        for number in range(sets):
            data = pcm.simulate.panel(
                n,
                lambda t: 3 * t,
                [1, 2, 3, 4, 8],
                covariates={"x": np.arange(n) % 2},
                effects={"x": -0.5},
                frailty=frailty,
                dispersion=1.0,
                seed=np.random.default_rng([n, number]),
            )
            early, later = data[data["t"] < 8], data[data["t"] == 8].set_index("id")["N"]
            shares = covered("N ~ np.log(t) + x", early, later, 8)
            rows.append({"Subjects": n, "Frailty": frailty, **shares})
    return pd.DataFrame(rows).groupby(["Subjects", "Frailty"]).mean()


def toronto() -> pd.DataFrame:
    """Fit offences up to an age, and forecast those of the next years."""
    path = Path(os.environ.get("PANELCOUNT_REFERENCE_DATA", "")) / "toronto_youth_1.csv"
    if not path.exists():
        return pd.DataFrame()
    data, rows = pd.read_csv(path), []
    data["t"] = data["age"] - data["age"].min() + 1
    for age, years in [(18, 5), (20, 1), (20, 5), (25, 5)]:
        early, ahead = data[data["age"] <= age], data["age"].between(age + 1, age + years)
        later, until = data[ahead].groupby("id")["count"].sum(), early["t"].max() + years
        shares = covered("count ~ bs(t)", early, later, until)
        rows.append({"Fitted to age": age, "Years ahead": years, **shares})
    return pd.DataFrame(rows).set_index(["Fitted to age", "Years ahead"])


TABLES = {"simulated": simulated, "toronto": toronto}
