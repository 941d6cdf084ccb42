"""Compare the adaptive penalty with the constant one, and check the coverage of their bands.

The design follows Nielsen (2007), section 3.5, with rates of this script's own. Much of the
error is in the rate's level, which the subjects' frailties set and no penalty can mend, so the error
in its shape is given too: that of the estimate rescaled to the true total.

Run: python benchmarks/adaptive.py [data sets for each design, default 100] [seed, default 0]
"""

import sys

import numpy as np
import pandas as pd
from scipy import integrate

import panelcount as pcm

GRID = (np.arange(200) + 0.5) / 200
RATES = {
    "peak": lambda t: 10 + 90 * np.exp(-(((t - 0.2) / 0.03) ** 2) / 2),
    "gentle": lambda t: 15 * np.exp(0.6 * np.sin(2 * np.pi * t)),
}
SIZES = [(30, 40), (50, 80)]
PENALTIES = {"constant": "N ~ ps(t, df=40)", "adaptive": "N ~ ps(t, df=40, adaptive=True)"}
LARGEST_RATIO = {"peak": 1.0, "gentle": 1.1}


def one_study(shape: str, subjects: int, panels: int, rng: np.random.Generator) -> list[dict]:
    fine = np.linspace(0, 1, 4001)
    mean = integrate.cumulative_trapezoid(RATES[shape](fine), fine, initial=0)
    data = pcm.simulate.panel(
        subjects,
        lambda t: np.interp(t, fine, mean),
        np.arange(1, panels + 1) / panels,
        frailty="gamma",
        dispersion=0.3,
        seed=rng,
    )
    truth, rows = RATES[shape](GRID), []
    for penalty, formula in PENALTIES.items():
        res = pcm.nhpp(formula, data, cumulative=False).fit()
        point = res.baseline(GRID, kind="rate")
        whole = res.baseline(GRID, kind="rate", simultaneous=True)
        rescaled = point.estimate * truth.sum() / point.estimate.sum()
        rows.append(
            {
                "rate": shape,
                "subjects": subjects,
                "penalty": penalty,
                "MISE": np.mean((point.estimate - truth) ** 2),
                "shape": np.mean((rescaled - truth) ** 2),
                "pointwise": np.mean((point.lower <= truth) & (truth <= point.upper)),
                "simultaneous": np.all((whole.lower <= truth) & (truth <= whole.upper)),
                "converged": res.converged,
            }
        )
    return rows


def main(studies: int = 100, seed: int = 0) -> bool:
    rng = np.random.default_rng(seed)
    designs = [(shape, *size) for shape in RATES for size in SIZES for _ in range(studies)]
    fits = pd.DataFrame([row for design in designs for row in one_study(*design, rng)])
    table = fits.groupby(["rate", "subjects", "penalty"], sort=False).mean()
    print(table.round(3).to_string())
    errors = table[["MISE", "shape"]]
    ratios = errors.xs("adaptive", level=2) / errors.xs("constant", level=2)
    print("\nAdaptive over constant", ratios.round(3).to_string(), sep="\n")
    met = all(row.max() < LARGEST_RATIO[shape] for (shape, _), row in ratios.iterrows())
    return met and bool(fits.converged.all())


if __name__ == "__main__":
    sys.exit(0 if main(*map(int, sys.argv[1:])) else 1)
