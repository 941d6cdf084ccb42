"""Check the coverage of gee's sandwich intervals with a step baseline, beside a spline's.

Run: python benchmarks/steps.py [data sets, default 300]
"""

import sys
from itertools import product

import numpy as np

import panelcount as pcm

FORMULA = "N ~ steps(t) + z1 + z2 + z3"
TRUTH = {"z1": -1.0, "z2": 0.5, "z3": 1.5}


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
    coverage(int(sys.argv[1]) if len(sys.argv) > 1 else 300)
