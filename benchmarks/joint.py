"""The joint frailty model: recovery of its own model, and its bias under a drop-out it does not hold."""

import time

import numpy as np
import pandas as pd

import panelcount as pcm

SIZE = 400
ARMS = {"covariates": {"x": np.arange(SIZE) % 2}, "effects": {"x": -0.5}, "frailty": "gamma"}
# What is observed, the frailty variance, and its power.
DESIGNS = [("exact", 1.0, 1.0), ("exact", 3.0, -0.5), ("panel", 1.0, 0.5)]


def own_model(observed: str, variance: float, power: float, seed: int) -> pd.DataFrame:
    """The mean is ``t**0.8`` and the cumulative hazard ``0.08 t**1.3``, for up to 5 units of time."""
    death = {"terminal": lambda t: 0.104 * t**0.3, "terminal_effects": {"x": 0.4}, "power": power}
    design = ARMS | death | {"dispersion": variance, "seed": seed}
    if observed == "panel":
        return pcm.simulate.panel(SIZE, lambda t: t**0.8, range(1, 6), **design)
    data = pcm.simulate.events(
        SIZE, lambda t: 0.8 * t**-0.2, lambda rng, n: rng.uniform(3, 5, n), **design
    )
    return data.rename(columns={"event": "N"})


def scored(fits: list[pd.Series], truth: float) -> dict[str, float]:
    table = pd.DataFrame(fits)
    return {
        "Bias": table["estimate"].mean() - truth,
        "SD": table["estimate"].std(),
        "Mean SE": table["se"].mean(),
        "Coverage": ((table["lower"] <= truth) & (truth <= table["upper"])).mean(),
    }


def recovery(sets: int = 200) -> pd.DataFrame:
    rows = {}
    for observed, variance, power in DESIGNS:
        tables, converged = [], 0
        for seed in range(sets):
            data = own_model(observed, variance, power, seed)
            res = pcm.joint(
                "N ~ np.log(t) + x", data, "death ~ np.log(t) + x", observed=observed
            ).fit()
            tables.append(pd.concat([res.tidy(), res.frailty_params()]))
            converged += res.converged
        for name, truth in {
            "x": -0.5,
            "death:x": 0.4,
            "variance": variance,
            "power": power,
        }.items():
            found = scored([table.loc[name] for table in tables], truth)
            rows[f"{observed}, variance {variance:g}, power {power:g}", name] = found | {
                "Converged": str(converged)
            }
    return pd.DataFrame(
        rows.values(), pd.MultiIndex.from_tuples(rows, names=["Design", "Parameter"])
    )


def leaves(subjects: pd.DataFrame, z: np.ndarray) -> np.ndarray:
    return np.where((subjects["x"] == 1) & (z > 1), 0.25, 0.02)


def dropout(sets: int = 200) -> pd.DataFrame:
    """Only treated subjects with a frailty above 1 leave early, which no power of it describes."""
    rate = "N ~ np.log(t) + x"
    models = {
        "nhpp": lambda data: pcm.nhpp(rate, data),
        "joint": lambda data: pcm.joint(rate, data, "dropout ~ np.log(t) + x"),
        "joint, power=1": lambda data: pcm.joint(rate, data, "dropout ~ np.log(t) + x", power=1),
    }
    found: dict[str, list[pd.Series]] = {name: [] for name in models}
    for seed in range(sets):
        data = pcm.simulate.panel(
            SIZE, lambda t: 0.3 * t, range(1, 13), dispersion=1.0, dropout=leaves, seed=seed, **ARMS
        )
        for name, model in models.items():
            found[name].append(model(data).fit().tidy().loc["x"])
    return pd.DataFrame({name: scored(fits, -0.5) for name, fits in found.items()}).T.rename_axis(
        "Model"
    )


def speed() -> pd.DataFrame:
    rows = []
    for copies in (1, 50):
        tables = [own_model("exact", 1.0, 1.0, seed).assign(copy=seed) for seed in range(copies)]
        data, began = pd.concat(tables), time.process_time()
        formulas = "N ~ np.log(t) + x", data, "death ~ np.log(t) + x"
        pcm.joint(*formulas, observed="exact", groups=["copy", "id"]).fit()
        rows.append([f"{SIZE * copies:,}", f"{len(data):,}", f"{time.process_time() - began:.2f}"])
    return pd.DataFrame(rows, columns=["Subjects", "Rows", "Seconds"])


TABLES = {"recovery": recovery, "dropout": dropout, "speed": speed}
