"""Measure the size of the summary's tests for smooths, when every curve is really level.

Run: python benchmarks/smooth_size.py [data sets for each size, default 500] [seed, default 0]
"""

import sys

import numpy as np
import pandas as pd

import panelcount as pcm
from panelcount.fitted.effects import smooth_test
from panelcount.formula.smooths import smooth_curves

FORMULA = "N ~ ps(t) + ps(t, by=arm) + ps(x, df=10)"


def one_study(subjects: int, rng: np.random.Generator) -> list[dict]:
    data = pcm.simulate.panel(
        subjects,
        lambda t: t,
        np.arange(1, 13),
        covariates={"arm": np.resize([0, 1], subjects), "x": lambda rng, n: rng.random(n)},
        effects={"arm": 0.5},
        frailty="gamma",
        dispersion=0.5,
        seed=rng,
    )
    res = pcm.nhpp(FORMULA, data, cumulative=False).fit()
    fits = {
        "sandwich": res._fit,
        "one-step jackknife": res.get_robustcov_results("jackknife", one_step=True)._fit,
        "naive": res.get_robustcov_results("naive")._fit,
    }
    return [
        {"subjects": subjects, "covariance": name}
        | {
            curve.name: smooth_test(fit, curve)[3] < 0.05
            for curve in smooth_curves(fit.coefficients)
        }
        for name, fit in fits.items()
    ]


def main(studies: int = 500, seed: int = 0) -> None:
    rng = np.random.default_rng(seed)
    rows = [row for subjects in (20, 100) * studies for row in one_study(subjects, rng)]
    print(pd.DataFrame(rows).groupby(["subjects", "covariance"]).mean().round(3).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
