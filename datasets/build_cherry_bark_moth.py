"""Rebuild the simulated moth table from the design in Nielsen (2007), section 2.2 and Table 2.2."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import panelcount as pcm

TARGET = Path(__file__).parents[1] / "panelcount" / "datasets" / "cherry_bark_moth.csv"
SEED = 2007
VISITS = np.array([5, 10, 15, *range(21, 127, 7)])
BAIT_DAYS = 21
EFFECTS = {"treat": {"control": 3.321}, "bait_age": -0.191 / 7}
PHEROMONE_MEAN = {10: 0.050, 50: 1.928, 90: 4.993, 126: 5.100}
# The shapes are this script's choice: a first trickle, the two waves, and a thin tail.
WAVES = [stats.norm(12, 6), stats.norm(30, 7), stats.norm(61, 9), stats.norm(95, 18)]


def waves(t: np.ndarray) -> np.ndarray:
    return np.column_stack([wave.cdf(t) - wave.cdf(0) for wave in WAVES])


def wave_sizes() -> np.ndarray:
    """Size the waves so that a pheromone tree, ageing bait included, has the published means."""
    days = np.arange(VISITS[-1] + 1)
    start = np.append(0, VISITS)[np.searchsorted(VISITS, days[1:])]
    daily = (
        np.diff(waves(days), axis=0) * np.exp(EFFECTS["bait_age"] * (start % BAIT_DAYS))[:, None]
    )
    reached = daily.cumsum(axis=0)[np.array(list(PHEROMONE_MEAN)) - 1]
    return np.linalg.solve(reached, list(PHEROMONE_MEAN.values()))


def build(n_trees: int = 20, seed: int = SEED) -> pd.DataFrame:
    sizes = wave_sizes()
    data = pcm.simulate.panel(
        n_trees,
        lambda t: waves(t) @ sizes,
        VISITS,
        covariates={"treat": np.repeat(["pheromone", "control"], n_trees // 2)},
        row_covariates={"bait_age": lambda start, stop: start % BAIT_DAYS},
        effects=EFFECTS,
        frailty="gamma",
        dispersion=0.62,
        seed=seed,
    )
    return data.astype({"t": int, "bait_age": int})


if __name__ == "__main__":
    build().to_csv(TARGET, index=False, lineterminator="\n")
