"""Time gee's nonparametric baseline, beside surpyval's if it is installed, and check its coverage.

Run: python benchmarks/steps.py [data sets for coverage, default 300]
"""

import importlib.util
import sys
import time
from collections.abc import Callable
from itertools import product

import numpy as np

import panelcount as pcm

FORMULA = "N ~ steps(t) + z1 + z2 + z3"
TRUTH = {"z1": -1.0, "z2": 0.5, "z3": 1.5}


def seconds(run: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        began = time.process_time()
        run()
        times.append(time.process_time() - began)
    return min(times)


def speed() -> None:
    data = pcm.simulate.hua_zhang(1, 10_000, seed=0)
    ours = seconds(lambda: pcm.gee(FORMULA, data, cov="poisson").fit("none"))
    whole = seconds(lambda: pcm.gee(FORMULA, data, cov="poisson").fit())
    print(f"{data['t'].nunique():,} times: {ours:.2f} s, and {whole:.2f} s with the sandwich")
    if importlib.util.find_spec("surpyval"):
        other = importlib.import_module("surpyval.recurrent").PanelCountRegression
        theirs = seconds(lambda: other.fit_from_df(data, "t", list(TRUTH), "N", "id", how="MLE"))
        print(f"surpyval: {theirs:.2f} s, {theirs / ours:.1f} times as long")


def coverage(studies: int) -> None:
    spline = FORMULA.replace("steps", "bs")
    for cov, formula in product(("independence", "poisson", "frailty"), (FORMULA, spline)):
        covered, converged = np.zeros(len(TRUTH)), 0
        for number in range(studies):
            data = pcm.simulate.hua_zhang(1, 200, seed=number)
            res = pcm.gee(formula, data, cov=cov, cumulative=False).fit()
            limits, truth = res.conf_int().loc[list(TRUTH)].to_numpy(), list(TRUTH.values())
            covered += (limits[:, 0] < truth) & (truth < limits[:, 1])
            converged += res.converged
        print(f"{formula}, {cov}: {converged} converge; coverage {(covered / studies).round(3)}")


if __name__ == "__main__":
    speed()
    coverage(int(sys.argv[1]) if len(sys.argv) > 1 else 300)
