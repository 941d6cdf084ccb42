"""Check that gee converges, to a non-decreasing mean, on every small simulated study.

Run: python benchmarks/convergence.py [data sets for each scenario, default 1000]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import panelcount as pcm

FORMULA = "N ~ bs(t) + z1 + z2 + z3"
SUBJECTS = 50
SETTINGS = [{"cov": "independence"}, {"cov": "poisson"}] + [
    {"cov": "frailty", "dispersion": rule} for rule in ("zeger", "breslow", "pseudo", "ml")
]


def one_study(scenario: int, number: int) -> list[dict]:
    data = pcm.simulate.hua_zhang(
        scenario, SUBJECTS, seed=np.random.default_rng([scenario, number])
    )
    rows = []
    for settings in SETTINGS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res = pcm.gee(FORMULA, data, cumulative=False, **settings).fit()
        rows.append(
            {
                "scenario": scenario,
                "estimator": " ".join(settings.values()),
                "fits": 1,
                "converged": res.converged,
                # A cubic B-spline cannot fall if its coefficients do not; the first is 0.
                "non-decreasing": np.diff(res.params.filter(like="bs("), prepend=0).min() > -1e-12,
                "finite errors": np.isfinite(res.bse).all(),
                "no warning": not caught,
            }
        )
    return rows


def main(studies: int) -> bool:
    jobs = (delayed(one_study)(s, number) for s in (1, 2, 3, 4) for number in range(studies))
    fits = pd.DataFrame([row for rows in Parallel(n_jobs=-1)(jobs) for row in rows])
    table = fits.groupby(["scenario", "estimator"], sort=False).sum()
    print(table.to_string())
    return bool((table == studies).all(axis=None))


if __name__ == "__main__":
    sys.exit(0 if main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000) else 1)
