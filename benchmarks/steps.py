"""Coverage of gee's sandwich intervals with a step baseline, beside a spline's."""

from itertools import product

import pandas as pd

import panelcount as pcm

TRUTH = pd.Series({"z1": -1.0, "z2": 0.5, "z3": 1.5})


def coverage(sets: int = 300) -> pd.DataFrame:
    """Fit studies of 200 subjects from Hua and Zhang's first scenario."""
    rows = []
    for number in range(sets):
        data = pcm.simulate.hua_zhang(1, 200, seed=number)
        for cov, baseline in product(("independence", "poisson", "frailty"), ("steps(t)", "bs(t)")):
            res = pcm.gee(f"N ~ {baseline} + z1 + z2 + z3", data, cov=cov, cumulative=False).fit()
            limits = res.conf_int().loc[TRUTH.index]
            rows.append([cov, f"`{baseline}`", res.converged, *TRUTH.between(limits[0], limits[1])])
    fits = pd.DataFrame(rows, columns=["`cov`", "Baseline", "Converged", *TRUTH.index])
    return fits.groupby(["`cov`", "Baseline"], sort=False).mean()


TABLES = {"coverage": coverage}
