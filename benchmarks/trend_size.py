"""Compare the size of the trend tests with Table 5.1 of Cigsar (2010).

The m processes are Poisson, with rates spread evenly from 0.5 to 1.5, and are observed until tau.
A share agrees if it is within three standard errors of the difference between two simulations.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import panelcount as pcm
from benchmarks.published import beside, disagreement

CRITICAL = np.array([1.645, 1.960, 2.326])
PRINTED_SAMPLES = 10_000
# In thousandths: the shares above each critical value, for each (tau, m).
CELLS = [(5, 10), (5, 20), (5, 50), (20, 10), (20, 20), (20, 50)]
PRINTED = {
    "robust": [(49, 18, 4), (49, 25, 8), (52, 24, 10), (50, 21, 4), (48, 22, 7), (53, 26, 10)],
    "rank": [(48, 22, 7), (55, 28, 10), (49, 23, 11), (47, 22, 8), (47, 22, 9), (53, 27, 9)],
    "lewis_robinson": [
        (48, 22, 7), (50, 23, 9), (48, 23, 10), (55, 26, 9), (48, 26, 11), (52, 27, 10),
    ],
}  # fmt: skip


def statistics(method: str, tau: int, m: int, samples: int) -> np.ndarray:
    rates = np.tile(np.linspace(0.5, 1.5, m), samples)
    data = pcm.simulate.events(m * samples, 1.0, tau, frailty=lambda *_: rates, seed=100 * tau + m)
    studies = data.groupby((data["id"] - 1) // m)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Only . subjects")
        return np.array(
            [pcm.trend_test("event ~ 1", s, method, origin=0).statistic for _, s in studies]
        )


def size(method: str, sets: int = 5000) -> pd.DataFrame:
    rows, missed = [], []
    for (tau, m), thousandths in zip(CELLS, PRINTED[method], strict=True):
        ours = (statistics(method, tau, m, sets)[:, None] > CRITICAL).mean(axis=0)
        printed = np.array(thousandths) / 1000
        rows.append([tau, m, *map(beside, ours, printed)])
        if (z := np.abs(disagreement(ours, sets, printed, PRINTED_SAMPLES)).max()) >= 3:
            missed.append(f"{method}, tau {tau}, m {m}: {z:.1f} standard errors from Table 5.1")
    columns = ["tau", "m", "above 1.645 (0.05)", "above 1.960 (0.025)", "above 2.326 (0.01)"]
    table = pd.DataFrame(rows, columns=columns)
    table.attrs["missed"] = missed
    return table


TABLES = {method: partial(size, method) for method in PRINTED}
