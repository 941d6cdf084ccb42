"""Coverage of adjusted means and fleet forecasts, and the size of the test of interaction."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import panelcount as pcm

EFFECT, SLOPE = -0.4, 0.8


def _covers(row: pd.Series, truth: float) -> bool:
    return bool(row["lower"] <= truth <= row["upper"])


def _with_misses(table: pd.DataFrame, columns: list[str], low: float, high: float) -> pd.DataFrame:
    cells = table[columns].stack()
    table.attrs["missed"] = [f"{k}: {v:.3f}" for k, v in cells.items() if not low <= v <= high]
    return table


def adjusted(sets: int = 400) -> pd.DataFrame:
    """Cover the population's means in trials of 200 whose treatment depends on a strong covariate."""
    control, found = 3**0.8 * np.exp(SLOPE**2 / 2), []
    for seed in range(sets):
        rng = np.random.default_rng([seed, 1])
        x = rng.normal(size=200)
        columns = {"treat": 1 * (rng.random(200) < special.expit(x)), "x": x}
        data = pcm.simulate.panel(
            200,
            lambda t: t**0.8,
            [1, 2, 3],
            covariates=columns | {"sex": np.arange(200) % 2},
            effects={"treat": EFFECT, "x": SLOPE},
            frailty="gamma",
            dispersion=0.5,
            seed=rng,
        )
        res = pcm.gee("N ~ np.log(t) + treat + x + sex", data).fit()
        difference = control * np.expm1(EFFECT)
        found.append(
            {
                "mean": _covers(res.standardize("treat", 3).iloc[0], control),
                "difference": _covers(res.contrast("treat", 3).iloc[0], difference),
                "mean, covariates taken as fixed": _covers(
                    res.standardize("treat", 3, data=data).iloc[0], control
                ),
                "interaction rejected": res.rate_ratios(by="sex")["interaction_pvalue"].iloc[0]
                < 0.05,
            }
        )
    return _with_misses(pd.DataFrame(found).mean().to_frame().T, ["mean", "difference"], 0.92, 0.98)


def fleet(sets: int = 400) -> pd.DataFrame:
    """Cover a fleet's failures between times 5 and 8, from a power law fitted up to time 5."""
    rows = {}
    for size, variance in [(1, 0.0), (15, 0.5), (100, 0.5)]:
        found, level = [], 3.0 if size == 1 else 0.5
        for seed in range(sets):
            data = pcm.simulate.events(
                size,
                lambda t, level=level: level * 1.5 * np.sqrt(t),
                8,
                breaks=[5],
                frailty="gamma" if variance else None,
                dispersion=variance or None,
                seed=np.random.default_rng([seed, size]),
            )
            past, count = data[data["t"] <= 5], data.loc[data["t"] > 5, "event"].sum()
            frailty = "gamma" if variance else None
            res = pcm.nhpp("event ~ np.log(t)", past, observed="exact", frailty=frailty).fit()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pcm.ExtrapolationWarning)
                total, each = res.forecast(horizon=3, total=True), res.forecast(horizon=3)
            reach, law = 1.96 * np.linalg.norm(each["se"]), res.weibull()
            found.append(
                {
                    "total": _covers(total.iloc[0], count),
                    "total, machines taken as independent": abs(count - each["estimate"].sum())
                    <= reach,
                    "shape": _covers(law.loc["shape"], 1.5),
                    "mtbf": _covers(law.loc["mtbf"], 1 / (level * 1.5 * np.sqrt(5))),
                }
            )
        rows[size] = pd.DataFrame(found).mean()
    return _with_misses(pd.DataFrame(rows).T.rename_axis("machines"), ["total"], 0.92, 0.98)


TABLES = {"adjusted": adjusted, "fleet": fleet}
