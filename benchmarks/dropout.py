"""Bias and coverage of gee when follow-up or visits depend on the events, and test_dropout's errors.

Each study has 400 subjects, half of them treated, with an exponential frailty z and a rate of
0.3 z exp(-0.5 x) a month for 12 months.
"""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import panelcount as pcm

EFFECT = -0.5
INFORMATIVE = {"dropout": "informative"}
Leaving = Callable[[pd.DataFrame, np.ndarray], np.ndarray]


def frail_treated(subjects: pd.DataFrame, z: np.ndarray) -> np.ndarray:
    return np.where((subjects["x"] == 1) & (z > 1), 0.25, 0.02)


def study(
    seed: list[int], leaving: Leaving | None, n: int = 400, jitter: float = 0
) -> pd.DataFrame:
    """Simulate monthly visits, after each of which a subject leaves with some chance."""
    return pcm.simulate.panel(
        n,
        lambda t: 0.3 * t,
        lambda rng, n: np.arange(1, 13) + rng.uniform(-jitter, jitter, (n, 12)),
        covariates={"x": np.arange(n) % 2},
        effects={"x": EFFECT},
        frailty="gamma",
        dispersion=1.0,
        dropout=leaving,
        seed=np.random.default_rng(seed),
    )


def with_chosen_visits(seed: list[int], recorded: bool) -> pd.DataFrame:
    """Keep a month's visit with chance 0.2, or 0.8 if treated and with an event (not) yet recorded."""
    data, rng = study(seed, None), np.random.default_rng([*seed, 1])
    totals = data["N"].to_numpy().reshape(-1, 12).cumsum(axis=1)
    treated, seen = data["x"].to_numpy()[::12] == 1, np.zeros(len(totals))
    visited = np.zeros(totals.shape, dtype=bool)
    for month in range(12):
        prompted = seen > 0 if recorded else totals[:, month] > seen
        visited[:, month] = rng.uniform(size=len(seen)) < np.where(treated & prompted, 0.8, 0.2)
        seen = np.where(visited[:, month], totals[:, month], seen)
    data = data.assign(N=totals.ravel())[visited.ravel()]
    return data.assign(N=data["N"] - data.groupby("id")["N"].shift(fill_value=0))


def compare(simulate: Callable[[int], pd.DataFrame], fits: dict, sets: int) -> pd.DataFrame:
    """Tabulate the treatment effect's estimates, for fits given as a baseline and settings."""
    rows = []
    for number in range(sets):
        data = simulate(number)
        for name, (baseline, settings) in fits.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    res = pcm.gee(f"N ~ {baseline} + x", data, cumulative=False, **settings).fit()
                except pcm.DataError:
                    continue
            rows.append((name, res.params["x"] - EFFECT, res.bse["x"], bool(caught)))
    found = pd.DataFrame(rows, columns=["Fit", "error", "se", "warned"])
    groups = found.assign(covered=found["error"].abs() < 1.96 * found["se"]).groupby(
        "Fit", sort=False
    )
    columns = {"Bias": ("error", "mean"), "SD": ("error", "std"), "Mean SE": ("se", "mean")}
    table = groups.agg(**columns, Coverage=("covered", "mean"), Warned=("warned", "sum"))
    return table.assign(Refused=sets - groups.size()).astype({"Warned": str, "Refused": str})


def leavers(sets: int = 1000) -> pd.DataFrame:
    fits = {"default, `np.log(t)`": ("np.log(t)", {})}
    for baseline in ("np.log(t)", "bs(t)", "steps(t)", "steps(t, breaks=[3, 6])"):
        fits[f"informative, `{baseline}`"] = (baseline, INFORMATIVE)
    table = compare(lambda number: study([1, number], frail_treated), fits, sets)
    own = table.iloc[1:]
    good = (own["Bias"].abs() < 0.03) & own["Coverage"].between(0.92, 0.97)
    table.attrs["missed"] = [f"{name}: bias or coverage" for name in own.index[~good]]
    return table


def irregular(sets: int = 200) -> pd.DataFrame:
    fits = {f"informative, `{b}`": (b, INFORMATIVE) for b in ("bs(t)", "steps(t)")}
    return compare(lambda number: study([4, number], frail_treated, jitter=0.45), fits, sets)


def visits(sets: int = 100) -> pd.DataFrame:
    fits = {cov: ("np.log(t)", {"cov": cov}) for cov in ("independence", "poisson", "frailty")}
    fits["informative"] = ("np.log(t)", INFORMATIVE)
    tables = {
        label: compare(
            lambda number, r=recorded: with_chosen_visits([2 + r, number], r), fits, sets
        )
        for label, recorded in [("a recorded event", True), ("an unrecorded event", False)]
    }
    return pd.concat(tables, names=["Visits follow"])[["Bias", "SD", "Coverage"]]


def rejections(sets: int = 600) -> pd.DataFrame:
    designs: dict[str, Leaving] = {
        "by arm alone": lambda subjects, z: np.where(subjects["x"] == 1, 0.1, 0.02),
        "frail and treated": frail_treated,
    }
    rows = []
    for place, (label, leaving) in enumerate(designs.items()):
        for n in (100, 400):
            pvalues = []
            for number in range(sets // 3 if place else sets):
                data = study([5 + place, n, number], leaving, n)
                res = pcm.gee("N ~ np.log(t) + x", data, cumulative=False).fit("none")
                pvalues.append([res.test_dropout(by).pvalue for by in (None, "x")])
            rows.append([label, n, len(pvalues), *np.mean(np.array(pvalues) < 0.05, axis=0)])
    columns = ["Who leaves", "Subjects", "Studies", "Rejected", 'With `by="x"`']
    return pd.DataFrame(rows, columns=columns)


TABLES = {"leavers": leavers, "irregular": irregular, "visits": visits, "rejections": rejections}
