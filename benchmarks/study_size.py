"""The power of simulated trials of the size that sample_size gives, analysed by nhpp."""

import numpy as np
import pandas as pd

import panelcount as pcm

BASE = {"rate": 0.6, "ratio": 0.7, "dispersion": 1.0, "follow_up": 2.0}
DESIGNS = {
    "Fixed follow-up": BASE,
    "Drop-out and accrual": BASE | {"follow_up": 4.0, "dropout": 0.2, "accrual": 2.0},
    "Two treated to one control": BASE | {"allocation": 2, "dropout": 0.2, "power": 0.9},
    "Non-inferiority": BASE | {"ratio": 1.0, "margin": 1.3, "dropout": 0.2},
}


def succeeds(design: dict, arms: list[int], rng: np.random.Generator) -> bool:
    treat, n = np.repeat([0, 1], arms), sum(arms)
    years = design["follow_up"] - rng.uniform(0, design.get("accrual", 0), n)
    if "dropout" in design:
        years = np.minimum(years, rng.exponential(1 / design["dropout"], n))
    frailty = rng.gamma(1 / design["dispersion"], design["dispersion"], n)
    counts = rng.poisson(frailty * design["rate"] * design["ratio"] ** treat * years)
    data = {"id": np.arange(n), "t": years, "N": counts, "treat": treat}
    upper = pcm.nhpp("N ~ treat", data, observed="panel").fit().conf_int().loc["treat", 1]
    return bool(upper < np.log(design.get("margin", 1)))


def power(sets: int = 1000) -> pd.DataFrame:
    rows, missed = [], []
    for number, (name, design) in enumerate(DESIGNS.items()):
        size, rng = pcm.sample_size(**design), np.random.default_rng(number)
        found = np.mean(
            [succeeds(design, [size.n_control, size.n_treated], rng) for _ in range(sets)]
        )
        error = np.sqrt(size.power * (1 - size.power) / sets)
        rows.append([name, size.n_total, size.power, found, error])
        missed += [f"{name}: power {found:.3f}"] * int(abs(found - size.power) > 2.5 * error)
    columns = ["Design", "Subjects", "Stated power", "Simulated", "Monte Carlo error"]
    table = pd.DataFrame(rows, columns=columns)
    table.attrs["missed"] = missed
    return table


TABLES = {"power": power}
