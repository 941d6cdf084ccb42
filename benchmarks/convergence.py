"""Whether gee converges, to a mean that does not fall, on every small simulated study."""

import warnings

import numpy as np
import pandas as pd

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


def convergence(sets: int = 1000) -> pd.DataFrame:
    """Count the good fits among `sets` studies of each of Hua and Zhang's four scenarios."""
    rows = [row for s in (1, 2, 3, 4) for number in range(sets) for row in one_study(s, number)]
    table = pd.DataFrame(rows).drop(columns="scenario").groupby("estimator", sort=False).sum()
    table.attrs["missed"] = list(table.index[(table < 4 * sets).any(axis=1)])
    return table


TABLES = {"convergence": convergence}
