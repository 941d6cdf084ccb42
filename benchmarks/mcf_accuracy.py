"""Time mcf and plot_events on 100,000 rows, and measure coverage and the size of the group test.

Run: python benchmarks/mcf_accuracy.py [studies for each estimator, default 400]
"""

import io
import sys
import time

import matplotlib
import numpy as np

import panelcount as pcm
from panelcount.api.mcf import mcf
from panelcount.plotting.events import plot_events

TIME, TRUTH = 5.0, 5.0
ESTIMATORS = {
    "Nelson-Aalen": {"observed": "exact"},
    "isotonic": {"method": "isotonic", "cumulative": False},
    "ml": {"method": "ml", "cumulative": False},
}


def study(name: str, size: int, seed: int):
    """Two like arms at rate 1 with a gamma frailty; five uniform visits, or a uniform end."""
    arms = {"arm": np.arange(size) % 2}
    shared = {"covariates": arms, "frailty": "gamma", "dispersion": 0.5, "seed": seed}
    if name == "Nelson-Aalen":
        return pcm.simulate.events(size, 1.0, lambda rng, n: rng.uniform(1, 9, n), **shared)
    return pcm.simulate.panel(
        size, lambda t: t, lambda rng, n: rng.uniform(0, 10, (n, 5)), **shared
    )


def timings() -> None:
    matplotlib.use("Agg")
    for name, settings in ESTIMATORS.items():
        data, began = study(name, 20_000, 0), time.process_time()
        mcf(f"{data.columns[2]} ~ arm", data, reps=99, seed=0, progress=False, **settings).summary()
        fitted = time.process_time()
        plot_events(data, by="arm", cumulative=False).savefig(io.BytesIO())
        drawn = time.process_time() - fitted
        print(f"{name}: {len(data):,} rows; mcf {fitted - began:.2f} s; plot_events {drawn:.2f} s")


def accuracy(studies: int) -> None:
    for name, settings in ESTIMATORS.items():
        covered, rejected = [], []
        for seed in range(studies):
            data = study(name, 100, seed)
            formula = f"{data.columns[2]} ~ arm"
            res = mcf(formula, data, reps=49, seed=seed + studies, progress=False, **settings)
            covered.append(res.at(TIME).eval(f"lower <= {TRUTH} <= upper").mean())
            rejected.append(res.test.pvalue < 0.05)
        print(f"{name}: coverage {np.mean(covered):.3f}; size {np.mean(rejected):.3f}")


if __name__ == "__main__":
    timings()
    accuracy(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
