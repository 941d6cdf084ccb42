"""How often k="auto" finds the number of classes, in the designs of Nielsen (2007), section 4.5.

Run: python benchmarks/mixture_selection.py [data sets for each design, default 200] [design ...]

Each of 60 subjects is in one of the classes with equal chance, and is seen at 25 even visits. Its
rate is exp(3 sin(3 pi t + shift) + lift) times a gamma frailty of variance 0.2.
"""

import sys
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
TARGETS = {"one": 0.95, "three": 0.9}
# Table 4.4: the shares that chose 1, 2, 3, and 4 or more classes.
PRINTED = {"a": [0, 0.159, 0.490, 0.351], "b": [0, 0.451, 0.347, 0.202]}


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


def chosen(design: str, number: int) -> int:
    data = simulate(design, np.random.default_rng([list(DESIGNS).index(design), number]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pcm.mixture("N ~ ps(t)", data, k="auto").fit("none", seed=number, progress=False).k


def main(count: int, designs: list[str]) -> bool:
    met = True
    for design in designs:
        found = np.array([chosen(design, number) for number in range(count)])
        shares = np.bincount(np.minimum(found, 4), minlength=5)[1:] / count
        table = {"ours": shares, "error": np.sqrt(shares * (1 - shares) / count)}
        table |= {"printed": PRINTED[design]} if design in PRINTED else {}
        print(f"Design {design}, {count} data sets")
        print(pd.DataFrame(table, ["1", "2", "3", "4+"]).T.round(3), flush=True)
        met &= shares[len(DESIGNS[design]) - 1] >= TARGETS.get(design, 0)
    return bool(met)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    sys.exit(0 if main(count, sys.argv[2:] or list(DESIGNS)) else 1)
