"""Measure the size and power of the tests of a model's adequacy, at the 5% level.

Run: python benchmarks/adequacy_size.py proportionality|frailty|ratio [samples [row, from 1]]

It fails if a test rejects a true null more than three standard errors too often.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import panelcount as pcm

LEVEL, END = 0.05, 10.0
GRID = np.linspace(0, END, 1001)


def gentle(t):
    return 0.6 + 0.04 * t


def rough(t):
    return 0.15 + 3 * np.exp(-(((t - 2.5) / 0.4) ** 2)) + 2 * np.exp(-(((t - 7) / 0.6) ** 2))


def two_point(rng, n):
    return np.where(rng.random(n) < 0.8, 0.4, 3.4)


def integral(rate: Callable) -> Callable:
    totals = np.append(0, np.cumsum(rate(GRID[1:] - 0.005) * 0.01))
    return lambda t: np.interp(t, GRID, totals)


def panel(seed, n=100, rate=gentle, change=0.0, uneven=False, frailty="gamma", variance=0.5):
    """Two arms with a log rate ratio of -0.3 that moves by `change` over follow-up.

    If `uneven`, visits are irregular, and the second arm has half as many and leaves earlier.
    """
    rng, arms = np.random.default_rng(seed), []
    law = {"frailty": frailty, "dispersion": variance if isinstance(frailty, str) else None}
    for x in (0, 1):
        visits = np.linspace(0, END, 7)[1:]
        if uneven:
            visits = np.sort(rng.uniform(0, END - 2.5 * x, (n // 2, 8 - 4 * x)), axis=1)
        mean = integral(lambda t, x=x: rate(t) * np.exp(x * (change * (t / END - 0.5) - 0.3)))
        arm = pcm.simulate.panel(n // 2, mean, visits, **law, seed=rng)
        arms.append(arm.assign(id=arm["id"] + n * x, x=x))
    return pd.concat(arms, ignore_index=True)


def fitted(data, baseline="np.log(t)", cov_type="none", **settings):
    return pcm.nhpp(f"N ~ {baseline} + x", data, cumulative=False, **settings).fit(cov_type)


def proportionality(seed, cov_type="none", **design):
    return fitted(panel(seed, **design), cov_type=cov_type).test_proportionality("x").pvalue


def exact_proportionality(seed, terms="x", **process):
    x = np.arange(100) % 2
    data = pcm.simulate.events(
        100, rough, END - 2.8 * x, covariates={"x": x}, effects={"x": -0.3}, dispersion=0.5,
        seed=seed, **process,
    )  # fmt: skip
    formula = "event ~ ps(t) + " if "carryover" in process else "event ~ "
    fit = pcm.nhpp(formula + terms, data, observed="exact").fit("none")
    return fit.test_proportionality("x").pvalue


def overdispersion(seed, method, **design):
    return fitted(panel(seed, **design), "t", frailty=None).test_overdispersion(method).pvalue


def gamma(seed, **design):
    return fitted(panel(seed, **design), "t").test_gamma().pvalue


def ratio(seed, full, frailty="gamma", rate=np.ones_like):
    data = panel(seed, rate=rate, uneven=True, frailty=frailty)
    return fitted(data, full).compare_lr_test(fitted(data, "t", frailty=frailty)).pvalue


def wavy(t):
    return 1 + 0.3 * np.sin(t)


hard = partial(proportionality, rate=rough, uneven=True)
# For each study: its default samples, and rows of a description, whether the null holds, the test.
STUDIES = {
    "proportionality": (200, [
        ("gamma frailty, shared visits", True, proportionality),
        ("the same, 20 subjects", True, partial(proportionality, n=20)),
        ("lognormal, rough, uneven", True, partial(hard, frailty="lognormal", variance=2)),
        ("two-point, rough, uneven", True, partial(hard, frailty=two_point)),
        ("the same, model-based", True, partial(hard, cov_type="naive", frailty=two_point)),
        ("exact, lognormal, rough", True, partial(exact_proportionality, frailty="lognormal")),
        ("exact, carryover", True, partial(
            exact_proportionality, terms="x + carryover(0.2)", frailty="gamma", carryover={0.2: 0.3}
        )),
        ("log ratio moves by 1", False, partial(proportionality, change=1.0)),
    ]),
    "frailty": (200, [
        ("score, Poisson", True, partial(overdispersion, method="score", frailty=None)),
        ("lr, Poisson", True, partial(overdispersion, method="lr", frailty=None)),
        ("score, variance 0.05", False, partial(overdispersion, method="score", variance=0.05)),
        ("lr, variance 0.05", False, partial(overdispersion, method="lr", variance=0.05)),
        ("gamma, variance 0.5", True, partial(gamma, n=200)),
        ("gamma, variance 2", True, partial(gamma, n=200, variance=2)),
        ("inverse Gaussian, variance 2", False, partial(
            gamma, n=200, frailty="inverse_gaussian", variance=2
        )),
    ]),
    "ratio": (300, [
        ("bs(t, df=5)", True, partial(ratio, full="bs(t, df=5)")),
        ("bs(t, df=5), and a frailty", True, partial(ratio, full="bs(t, df=5)", frailty=None)),
        ("ps(t)", True, partial(ratio, full="ps(t)")),
        ("ps(t), wavy rate", False, partial(ratio, full="ps(t)", rate=wavy)),
    ]),
}  # fmt: skip


def main(study: str, samples: int = 0, row: int = 0) -> bool:
    samples, held = samples or STUDIES[study][0], True
    most = LEVEL + 3 * np.sqrt(LEVEL * (1 - LEVEL) / samples)
    for name, null, test in STUDIES[study][1][slice(row - 1, row) if row else slice(None)]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            share = np.mean([test(seed) < LEVEL for seed in range(samples)])
        kind = "size" if null else "power"
        print(f"{name:32}{kind:6}{share:6.3f}  ({len(caught)} warnings)", flush=True)
        held &= not null or share <= most
    return held


if __name__ == "__main__":
    sys.exit(0 if main(sys.argv[1], *map(int, sys.argv[2:])) else 1)
