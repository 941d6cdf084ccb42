"""Rebuild the simulated diary from the design in Kulvanich (2013), sections 1.2 and 2.7.

The 304 smokers, the 5 prompts and 5 assessed cigarettes a day, the shares and the effect of age follow
the thesis. Everything else is this script's choice, with classes further apart than those found there.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

import panelcount as pcm

TARGET = Path(__file__).parents[1] / "panelcount" / "datasets" / "smoking_diary.csv"
SEED = 2013


def restless(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    """Draw standard scores with a correlation of 0.6 from one spell to the next."""
    return signal.lfilter([0.8], [1, -0.6], rng.normal(size=t.shape)).round(1) + 0.0


DESIGN = {
    "active": lambda rng, size: rng.integers(12, 19, size),
    "covariates": {"age": lambda rng, n: rng.integers(21, 66, n)},
    "varying": {"restless": restless, "others": lambda rng, t: rng.binomial(1, 0.25, t.shape)},
    "effects": {"age": 0.006},
    "classes": [
        (0.35, {"Intercept": -0.8, "restless": -0.2, "others": 0.6}),
        (0.65, {"Intercept": -0.4, "restless": 0.8}),
    ],
    "cov_re": {"Intercept": 0.05, "restless": 0.02},
}


def build(seed: int = SEED) -> pd.DataFrame:
    data = pcm.simulate.diary(304, seed=seed, **DESIGN).drop(columns="true_class")
    return data.astype({"active": int}).round({"t": 2, "density": 4, "p": 4})


if __name__ == "__main__":
    build().to_csv(TARGET, index=False, lineterminator="\n")
