"""Measure the size and power of the checks of a model, at the 5% level.

A test should not reject a true null more than three standard errors too often.
"""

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
exact = exact_proportionality
# For each table, its rows: the design, the number of studies, whether the null holds, and the test.
DESIGNS = {
    "proportionality": [
        ("gamma frailty, six shared visits", 1700, True, proportionality),
        ("the same, 20 subjects", 200, True, partial(proportionality, n=20)),
        ("lognormal frailty, rough, uneven", 200, True, partial(hard, frailty="lognormal", variance=2)),
        ("two-point frailty, rough, uneven", 1200, True, partial(hard, frailty=two_point)),
        ("the same, model-based variance", 200, True, partial(hard, cov_type="naive", frailty=two_point)),
        ("exact times, lognormal frailty, rough", 200, True, partial(exact, frailty="lognormal")),
        ("exact times with carryover", 200, True, partial(
            exact, terms="x + carryover(0.2)", frailty="gamma", carryover={0.2: 0.3}
        )),
        ("the log rate ratio moves by 1", 200, False, partial(proportionality, change=1.0)),
    ],
    "ratio": [
        ("a line against `bs(t, df=5)`", 300, True, partial(ratio, full="bs(t, df=5)")),
        ("the same, with no frailty in the data or the smaller model", 300, True, partial(
            ratio, full="bs(t, df=5)", frailty=None
        )),
        ("a line against `ps(t)`", 300, True, partial(ratio, full="ps(t)")),
        ("the same, a wave of 30% in the rate", 300, False, partial(ratio, full="ps(t)", rate=wavy)),
    ],
    "frailty": [
        ("overdispersion by score, no frailty", 200, True, partial(
            overdispersion, method="score", frailty=None
        )),
        ("overdispersion by likelihood ratio, no frailty", 200, True, partial(
            overdispersion, method="lr", frailty=None
        )),
        ("by score, frailty variance 0.05", 200, False, partial(
            overdispersion, method="score", variance=0.05
        )),
        ("by likelihood ratio, frailty variance 0.05", 200, False, partial(
            overdispersion, method="lr", variance=0.05
        )),
        ("`test_gamma`, gamma of variance 0.5", 200, True, partial(gamma, n=200)),
        ("`test_gamma`, gamma of variance 2", 200, True, partial(gamma, n=200, variance=2)),
        ("`test_gamma`, inverse Gaussian of variance 2", 200, False, partial(
            gamma, n=200, frailty="inverse_gaussian", variance=2
        )),
    ],
}  # fmt: skip


def rejections(name: str, sets: int | None = None) -> pd.DataFrame:
    rows, missed = [], []
    for design, default, null, test in DESIGNS[name]:
        studies = sets or default
        with warnings.catch_warnings(action="ignore"):
            share = np.mean([test(seed) < LEVEL for seed in range(studies)])
        rows.append([design, f"{studies:,}", *((share, "") if null else ("", share))])
        if null and share > LEVEL + 3 * np.sqrt(LEVEL * (1 - LEVEL) / studies):
            missed.append(f"{design}: size {share:.3f}")
    table = pd.DataFrame(rows, columns=["Design", "Studies", "Size", "Power"])
    table.attrs["missed"] = missed
    return table


TABLES = {name: partial(rejections, name) for name in DESIGNS}
