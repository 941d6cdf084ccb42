"""Compare the gamma-frailty carryover test with Tables 3.4 and 3.5 of Cigsar (2010).

Run: python benchmarks/carryover_size.py size|power|fixed [samples for each cell]

The m processes have gamma rates with mean 1 and variance 0.3, and are observed until tau. A share
agrees if it is within three standard errors of the difference between two simulations. "fixed"
gives the size of the fixed-effects test, with the normal law and with simulated p-values.
"""

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd

import panelcount as pcm
from panelcount.stats.carryover.procedure import carryover_test

DELTAS, CRITICAL = [0.0202, 0.0513, 0.1054], np.array([1.645, 1.960, 2.326])
# In ten-thousandths: for each m, the shares above each critical value at each delta. The first
# is printed as 479, which cannot be: the same row puts the 95% point at 1.835, above 1.645.
SIZE = {
    10: [(np.nan, 303, 171), (627, 357, 192), (534, 291, 126)],
    20: [(625, 370, 196), (562, 312, 146), (523, 285, 110)],
    50: [(573, 326, 159), (554, 289, 120), (497, 280, 105)],
    100: [(561, 284, 124), (515, 268, 111), (479, 238, 107)],
}
# m, tau, delta, the true window as a multiple of delta, the rate ratio, and the printed power.
POWER = [
    (20, 10, 0.0202, 1, 2, 0.437),
    (20, 10, 0.0202, 2 / 3, 3, 0.693),
    (20, 10, 0.0513, 1, 2, 0.828),
    (20, 10, 0.0513, 4 / 3, 2, 0.776),
    (20, 10, 0.1054, 2 / 3, 2, 0.785),
    (20, 10, 0.1054, 1, 2, 0.968),
]
# The thesis does not say which critical values gave its power. These are the 95% and 97.5% points
# of Table 3.4 for m = 20; only the second, as in a two-sided 5% test, gives the printed power.
POINTS = dict(zip(DELTAS, [(1.785, 2.177), (1.694, 2.080), (1.669, 2.016)], strict=True))


def studies(m: int, tau: int, samples: int, seed: int, **model: object) -> Iterator[pd.DataFrame]:
    data = pcm.simulate.events(
        m * samples, 1.0, tau, frailty="gamma", dispersion=0.3, seed=seed, **model
    )
    return (study for _, study in data.groupby((data["id"] - 1) // m))


def compared(ours: np.ndarray, samples: int, printed: np.ndarray, theirs: int) -> dict:
    pooled = (ours * samples + printed * theirs) / (samples + theirs)
    error = np.sqrt(pooled * (1 - pooled) * (1 / samples + 1 / theirs))
    return {"printed": printed, "ours": ours, "z": (ours - printed) / error}


def size(samples: int = 2500) -> pd.DataFrame:
    tables = []
    for m, printed in SIZE.items():
        tests = [
            carryover_test("event ~ 1", study, DELTAS, alternative="greater", origin=0)
            for study in studies(m, 10, samples, seed=m)
        ]
        print(f"m = {m}: the search rejects {np.mean([t.pvalue < 0.05 for t in tests]):.4f} at 5%")
        statistics = np.array([test.table["statistic"] for test in tests])
        ours = (statistics[:, :, None] > CRITICAL).mean(axis=0).ravel()
        cells = {"m": m, "delta": np.repeat(DELTAS, 3), "above": np.tile(CRITICAL, 3)}
        tables.append(pd.DataFrame(cells | compared(ours, samples, np.ravel(printed) / 1e4, 10**4)))
    return pd.concat(tables)


def power(samples: int = 1000) -> pd.DataFrame:
    rows = []
    for seed, (m, tau, delta, multiple, ratio, printed) in enumerate(POWER):
        drawn = studies(m, tau, samples, seed, carryover={multiple * delta: np.log(ratio)})
        statistics = [carryover_test("event ~ 1", s, delta, origin=0).statistic for s in drawn]
        ours, stricter = np.mean(np.array(statistics)[:, None] > POINTS[delta], axis=0)
        cell = {"m": m, "tau": tau, "delta": delta, "true": multiple * delta, "ratio": ratio}
        loose = {"at 5%": ours, "z at 5%": compared(ours, samples, printed, 1000)["z"]}
        rows.append(cell | compared(stricter, samples, printed, 1000) | loose)
    return pd.DataFrame(rows)


def fixed(samples: int = 400) -> pd.DataFrame:
    settings = {"frailty": "fixed", "reps": 39, "progress": False, "origin": 0}
    tests = [
        carryover_test("event ~ 1", study, DELTAS[2], seed=seed, **settings)
        for seed, study in enumerate(studies(100, 5, samples, seed=1))
    ]
    print(f"The normal law rejects {np.mean([abs(t.statistic) > 1.96 for t in tests]):.3f} at 5%")
    ours = np.mean([test.pvalue <= 0.05 for test in tests])
    return pd.DataFrame(
        [{"nominal": 0.05, "ours": ours, "z": (ours - 0.05) / (0.0475 / samples) ** 0.5}]
    )


if __name__ == "__main__":
    part, *count = sys.argv[1:] or ["size"]
    table = {"size": size, "power": power, "fixed": fixed}[part](*map(int, count))
    print(table.round(4).to_string(index=False))
    sys.exit(0 if not (table["z"].abs() >= 3).any() else 1)
