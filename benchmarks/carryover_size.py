"""Compare the gamma-frailty carryover test with Tables 3.4 and 3.5 of Cigsar (2010).

The m processes have gamma rates with mean 1 and variance 0.3, and are observed until tau. A share
agrees if it is within three standard errors of the difference between two simulations. "fixed"
gives the size of the fixed-effects test, with normal and with simulated p-values.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import panelcount as pcm
from benchmarks.published import beside, disagreement

DELTAS, CRITICAL = [0.0202, 0.0513, 0.1054], np.array([1.645, 1.960, 2.326])
# In ten-thousandths: for each m, the shares above each critical value at each delta.
SIZE = {
    10: [(479, 303, 171), (627, 357, 192), (534, 291, 126)],
    20: [(625, 370, 196), (562, 312, 146), (523, 285, 110)],
    50: [(573, 326, 159), (554, 289, 120), (497, 280, 105)],
    100: [(561, 284, 124), (515, 268, 111), (479, 238, 107)],
}
# The first share for this m cannot be right: its row puts the 95% point at 1.835, above 1.645.
MISPRINTED = 10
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


def size(sets: int = 2500) -> pd.DataFrame:
    """Show the shares above 1.645; those above the other critical values must agree too."""
    rows, missed = [], []
    for m, counts in SIZE.items():
        tests = [
            pcm.carryover_test("event ~ 1", study, DELTAS, alternative="greater", origin=0)
            for study in studies(m, 10, sets, seed=m)
        ]
        statistics = np.array([test.table["statistic"] for test in tests])
        ours, printed = (statistics[:, :, None] > CRITICAL).mean(axis=0), np.array(counts) / 1e4
        search = np.mean([test.pvalue < 0.05 for test in tests])
        rows.append([m, *map(beside, ours[:, 0], printed[:, 0]), search])
        z = np.abs(disagreement(ours, sets, printed, 10_000)).ravel()[int(m == MISPRINTED) :].max()
        if z >= 3:
            missed.append(f"m = {m}: {z:.1f} standard errors from Table 3.4")
    table = pd.DataFrame(rows, columns=["m", *(f"delta {delta}" for delta in DELTAS), "search"])
    table.attrs["missed"] = missed
    return table


def power(sets: int = 1000) -> pd.DataFrame:
    rows, missed = [], []
    for seed, (m, tau, delta, multiple, ratio, printed) in enumerate(POWER):
        drawn = studies(m, tau, sets, seed, carryover={multiple * delta: np.log(ratio)})
        statistics = [pcm.carryover_test("event ~ 1", s, delta, origin=0).statistic for s in drawn]
        ours, stricter = np.mean(np.array(statistics)[:, None] > POINTS[delta], axis=0)
        rows.append([str(delta), f"{multiple * delta:.4f}", ratio, ours, stricter, printed])
        if (z := abs(disagreement(stricter, sets, printed, 1000))) >= 3:
            missed.append(f"row {seed + 1}: {z:.1f} standard errors from Table 3.5")
    columns = ["delta", "True window", "Rate ratio", "One-sided 5%", "One-sided 2.5%", "Table 3.5"]
    table = pd.DataFrame(rows, columns=columns)
    table.attrs["missed"] = missed
    return table


def fixed(sets: int = 400) -> pd.DataFrame:
    settings = {"frailty": "fixed", "reps": 39, "progress": False, "origin": 0}
    tests = [
        pcm.carryover_test("event ~ 1", study, DELTAS[2], seed=seed, **settings)
        for seed, study in enumerate(studies(100, 5, sets, seed=1))
    ]
    normal = np.mean([abs(test.statistic) > 1.96 for test in tests])
    simulated = np.mean([test.pvalue <= 0.05 for test in tests])
    table = pd.DataFrame({"P-value": ["normal", "simulated"], "Size": [normal, simulated]})
    if abs(simulated - 0.05) >= 3 * np.sqrt(0.0475 / sets):
        table.attrs["missed"] = [f"the simulated p-value rejects {simulated:.3f}"]
    return table


TABLES = {"size": size, "power": power, "fixed": fixed}
