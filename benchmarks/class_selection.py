"""How often each criterion finds the number of classes, in the designs of Nielsen (2007), section 4.5.

Each of 60 subjects is in one of the classes with equal chance, and is seen at 25 even visits. Its
rate is exp(3 sin(3 pi t + shift) + lift) times a gamma frailty of variance 0.2. All the criteria
come from one ladder of fits to each data set.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import integrate

import panelcount as pcm

VISITS = np.arange(1, 26) / 25
# Each class's (shift, lift).
DESIGNS = {
    "one": [(0, 0)],
    "three": [(0, 0), (np.pi / 2, 0), (np.pi, 0)],
    "a": [(0, 0), (np.pi / 2, 0), (0, 2)],
    "b": [(0, 0), (np.pi / 4, 0), (0, 1)],
}
CRITERIA = ["bic", "icl", "awe", "aic", "cv"]
LEAST_RIGHT = {"one": 0.95, "three": 0.9}  # by BIC
N_STARTS = 5


def simulate(design: str, rng: np.random.Generator) -> pd.DataFrame:
    shift, lift = np.array(DESIGNS[design]).T[:, :, None]
    grid = np.linspace(0, 1, 25 * 40 + 1)
    totals = integrate.cumulative_trapezoid(
        np.exp(3 * np.sin(3 * np.pi * grid + shift) + lift), grid
    )
    means = np.diff(totals[:, 39::40], prepend=0)[rng.integers(len(shift), size=60)]
    counts = rng.poisson(means * rng.gamma(5, 0.2, (60, 1)))
    return pd.DataFrame(
        {"id": np.repeat(range(60), 25), "t": np.tile(VISITS, 60), "N": counts.ravel()}
    )


def ladder(design: str, number: int) -> pd.DataFrame:
    """Give the selection table of one data set, up to one class more than there are."""
    data = simulate(design, np.random.default_rng([list(DESIGNS).index(design), number]))
    model = pcm.mixture("N ~ ps(t)", data, k=range(1, len(DESIGNS[design]) + 2), criterion="cv")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit("none", seed=number, n_starts=N_STARTS, progress=False).selection


def tabulate(ladders: dict[str, list[pd.DataFrame]]) -> pd.DataFrame:
    rows = {}
    for design, tables in ladders.items():
        chosen = pd.DataFrame([table[CRITERIA].idxmin() for table in tables])
        for name in CRITERIA:
            rows[design, name] = np.bincount(chosen[name], minlength=5)[1:]
    table = pd.DataFrame.from_dict(rows, "index", columns=["1", "2", "3", "4"])
    table.index = pd.MultiIndex.from_tuples(table.index, names=["design", "criterion"])
    table.attrs["missed"] = [
        f"BIC is right in under {least:.0%} of design {design}"
        for design, least in LEAST_RIGHT.items()
        if rows[design, "bic"][len(DESIGNS[design]) - 1] < least * len(ladders[design])
    ]
    return table


def selection(sets: int = 100) -> pd.DataFrame:
    """Count the data sets by the number of classes that each criterion prefers."""
    return tabulate({name: [ladder(name, number) for number in range(sets)] for name in DESIGNS})


TABLES = {"selection": selection}
