"""Coverage and test size of mean cumulative functions, with deaths and clusters, and their speed."""

import io
import time

import matplotlib
import numpy as np
import pandas as pd

import panelcount as pcm

TIME, VARIANCE, HAZARD = 5.0, 0.5, 0.1
ESTIMATORS = {
    "Nelson-Aalen": {"observed": "exact"},
    "isotonic": {"observed": "panel", "method": "isotonic", "cumulative": False},
    "ml": {"observed": "panel", "method": "ml", "cumulative": False},
}


def study(name: str, size: int, seed: int, **changes) -> pd.DataFrame:
    """Two like arms at rate 1 with a gamma frailty; five uniform visits, or a uniform end."""
    arms = {"arm": np.arange(size) % 2}
    shared = {
        "covariates": arms,
        "frailty": "gamma",
        "dispersion": VARIANCE,
        "seed": seed,
    } | changes
    if name == "Nelson-Aalen":
        return pcm.simulate.events(size, 1.0, lambda rng, n: rng.uniform(1, 9, n), **shared)
    return pcm.simulate.panel(
        size, lambda t: t, lambda rng, n: rng.uniform(0, 10, (n, 5)), **shared
    )


def covers(table: pd.DataFrame, truth: float) -> float:
    return float(((table["lower"] <= truth) & (truth <= table["upper"])).mean())


def accuracy(sets: int = 400) -> pd.DataFrame:
    rows = {}
    for name, settings in ESTIMATORS.items():
        found = []
        for seed in range(sets):
            data = study(name, 100, seed)
            formula = f"{data.columns[2]} ~ arm"
            res = pcm.mcf(formula, data, reps=49, seed=seed + sets, progress=False, **settings)
            ratio = res.contrast(TIME, "ratio")
            found.append([covers(res.at(TIME), TIME), covers(ratio, 1), res.test.pvalue < 0.05])
        rows[name] = np.mean(found, axis=0)
    columns = ["Coverage of the mean", "Coverage of the ratio", "Size of the 5% test"]
    return pd.DataFrame(rows, columns).T.rename_axis("Estimator")


def death(sets: int = 1000) -> pd.DataFrame:
    """200 subjects die at the hazard 0.1 z, so survival is ``(1 + 0.05 t)**-2``."""
    alive = (1 + VARIANCE * HAZARD * TIME) ** -2
    mean, lived = (1 - alive) / HAZARD, TIME * np.sqrt(alive)
    truths = {
        "cumulative": mean,
        "area": (TIME - lived) / HAZARD,
        "while_alive": mean / lived,
        "survival": alive,
    }
    found, rejected = [], []
    for seed in range(sets):
        data = study("Nelson-Aalen", 200, seed, terminal=HAZARD)
        res = pcm.mcf("event ~ arm", data, "exact", terminal="death")
        tables = res.at(TIME), res.area(TIME), res.while_alive(TIME), res.survival(TIME)
        found.append([
            [t["estimate"].mean(), covers(t, truth), covers(res.contrast(TIME, "ratio", kind=kind), 1)]
            for t, (kind, truth) in zip(tables, truths.items(), strict=True)
        ])  # fmt: skip
        rejected.append(res.test.pvalue < 0.05)
    columns = ["Mean estimate", "Coverage", "Coverage of the ratio"]
    table = pd.DataFrame(np.mean(found, axis=0), pd.Index(truths, name="Quantity"), columns)
    table.insert(0, "Truth", list(truths.values()))
    return table.assign(**{"Size of the 5% test": [np.mean(rejected), "", "", ""]})


def clusters(sets: int = 500) -> pd.DataFrame:
    """200 subjects in centres of one size, each with both arms and a gamma frailty of variance 0.2."""
    rows = {}
    for count in (5, 20):
        centre, found = np.arange(200) // (200 // count), []

        def frailty(rng, size, centre=centre):
            return rng.gamma(5, 0.2, size)[centre] * rng.gamma(1 / VARIANCE, VARIANCE, size)

        for seed in range(sets):
            data = study("Nelson-Aalen", 200, seed, frailty=frailty, dispersion=None)
            res = pcm.mcf("event ~ arm", data, "exact", cluster=centre[data["id"] - 1])
            ratio = res.contrast(TIME, "ratio")
            found.append([covers(res.at(TIME), TIME), covers(ratio, 1), res.test.pvalue < 0.05])
        rows[count] = np.mean(found, axis=0)
    columns = ["Coverage of the mean", "Coverage of the ratio", "Size of the 5% test"]
    return pd.DataFrame(rows, columns).T.rename_axis("Centres")


def speed() -> pd.DataFrame:
    matplotlib.use("Agg")
    rows = {}
    for name, settings in ESTIMATORS.items():
        data, began = study(name, 20_000, 0), time.process_time()
        formula = f"{data.columns[2]} ~ arm"
        pcm.mcf(formula, data, reps=99, seed=0, progress=False, **settings).summary()
        fitted = time.process_time()
        pcm.plot_events(data, by="arm", cumulative=False).savefig(io.BytesIO())
        rows[name] = [
            f"{len(data):,}",
            f"{fitted - began:.1f}",
            f"{time.process_time() - fitted:.1f}",
        ]
    return pd.DataFrame(rows, ["Rows", "mcf, s", "plot_events, s"]).T.rename_axis("Estimator")


TABLES = {"accuracy": accuracy, "death": death, "clusters": clusters, "speed": speed}
