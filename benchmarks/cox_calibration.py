"""Coverage of cox's intervals, and the size and power of its test of proportionality.

Subjects are followed for 1 to 3 units of time. They have events at the rate z exp(-0.5 x), with half
of them at x = 1 and a gamma frailty z of variance 1.
"""

import numpy as np
import pandas as pd

import panelcount as pcm

EFFECT, HAZARD = -0.5, 0.3
TIMES = np.linspace(0.25, 2.5, 10)


def trial(n, seed, rate=1.0, effect=EFFECT, **more):
    return pcm.simulate.events(
        n,
        rate,
        lambda rng, size: rng.uniform(1, 3, size),
        covariates={"x": np.arange(n) % 2},
        effects={"x": effect},
        frailty="gamma",
        dispersion=1.0,
        seed=seed,
        **more,
    )


def covers(table, truth):
    return bool(((table["lower"] <= truth) & (truth <= table["upper"])).all())


def outcomes(result, mean):
    found = {
        "rate ratio": covers(result.rate_ratios(), np.exp(EFFECT)),
        "baseline at 2": covers(result.baseline([2]), mean(2)),
        "band": covers(result.baseline(TIMES, simultaneous=True), mean(TIMES)),
        "difference at 2": covers(result.contrast("x", [2]), mean(2) * np.expm1(EFFECT)),
    }
    if len(variance := result.frailty_params()):
        found["frailty variance"] = covers(variance, 1.0)
    return found


def coverage(sets=400):
    """Give the share of 95% intervals that hold the truth. Death has the hazard 0.3 z."""
    rows = []
    for seed in range(sets):
        data, few, mortal = trial(200, seed), trial(40, seed), trial(200, seed, terminal=HAZARD)
        plain, small = (pcm.cox("event ~ x", table).fit("sandwich") for table in (data, few))
        fits = {
            "200 subjects, sandwich": plain,
            "200 subjects, naive": plain.get_robustcov_results("naive"),
            "200 subjects, gamma frailty": pcm.cox("event ~ x", data, frailty="gamma").fit(),
            "40 subjects, sandwich": small,
            "40 subjects, small-sample": small.get_robustcov_results("small_sample"),
        }
        rows += [{"fit": name} | outcomes(fit, lambda t: t) for name, fit in fits.items()]
        marginal = pcm.cox("event ~ x", mortal, terminal="death").fit()
        rows.append(
            {"fit": "200 subjects, with deaths"}
            | outcomes(marginal, lambda t: t / (1 + HAZARD * t))
        )
    table = pd.DataFrame(rows).set_index("fit").astype(float).groupby("fit", sort=False).mean()
    return table.astype(object).where(table.notna(), "")


def proportionality(sets=400):
    """Give the share of tests at the 5% level that reject, with 200 subjects."""
    rows = []
    for seed in range(sets):
        control = trial(100, sets + seed, effect=0.0).assign(x=0)
        fading = trial(100, 2 * sets + seed, lambda t: np.exp(EFFECT + 0.4 * (t - 1)), 0.0)
        tables = {
            "constant": trial(200, seed),
            "constant, five times the events": trial(200, seed, 5.0),
            "fading by 0.4 a unit": pd.concat([control, fading.assign(id=fading["id"] + 100, x=1)]),
        }
        for name, data in tables.items():
            test = pcm.cox("event ~ x", data).fit().test_proportionality
            found = {"robust": test(), "as cox.zph": test(transform="km", robust=False)}
            rows.append({"log rate ratio": name} | {k: v.pvalue < 0.05 for k, v in found.items()})
    return pd.DataFrame(rows).groupby("log rate ratio", sort=False).mean()


TABLES = {"coverage": coverage, "proportionality": proportionality}
