"""Compare the size of the trend tests with Table 5.1 of Cigsar (2010).

Run: python benchmarks/trend_size.py [method, default robust] [samples for each cell, default 5000]

The m processes are Poisson, with rates spread evenly from 0.5 to 1.5, and are observed until tau.
A share agrees if it is within three standard errors of the difference between two simulations.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import panelcount as pcm
from panelcount.stats.trend.procedure import trend_test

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
        warnings.filterwarnings("ignore", "Only . processes")
        return np.array(
            [trend_test("event ~ 1", s, method, origin=0).statistic for _, s in studies]
        )


def main(method: str, samples: int) -> bool:
    tables = []
    for (tau, m), thousandths in zip(CELLS, PRINTED[method], strict=True):
        ours = (statistics(method, tau, m, samples)[:, None] > CRITICAL).mean(axis=0)
        printed = np.array(thousandths) / 1000
        pooled = (ours * samples + printed * PRINTED_SAMPLES) / (samples + PRINTED_SAMPLES)
        error = np.sqrt(pooled * (1 - pooled) * (1 / samples + 1 / PRINTED_SAMPLES))
        shares = {"printed": printed, "ours": ours, "z": (ours - printed) / error}
        tables.append(pd.DataFrame({"tau": tau, "m": m, "above": CRITICAL, **shares}))
    table = pd.concat(tables)
    print(table.round(4).to_string(index=False))
    return bool((table["z"].abs() < 3).all())


if __name__ == "__main__":
    method, samples = [*sys.argv[1:], *["robust", 5000][len(sys.argv) - 1 :]]
    sys.exit(0 if main(method, int(samples)) else 1)
