"""Measure what the models recover from diaries like Kulvanich's: 304 subjects over 7 days.

mixture, mixed: bias, and the coverage of 95% sandwich intervals, with two classes.
mixed_poisson: the same as mixed, with a Poisson number of prompts in place of a fixed one.
shares: the bias of the class share in `mixed`, its cause and its correction.
prompts: how few prompts for each subject bias class membership.
variances: how each estimator, under each schedule of prompts, biases the random effects' variances.
Each figure is a mean over data sets, with its Monte Carlo standard error in brackets. Subjects have
some 40 events each, so `mixed` uses Laplace's method, which is quicker.
"""

import runpy
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import panelcount as pcm

BUNDLED = runpy.run_path(str(Path(__file__).parents[1] / "datasets" / "build_smoking_diary.py"))
DESIGN = BUNDLED["DESIGN"]
SAMPLED = {"observed": "sampled", "density": "density", "event_prob": "p"}
MIXED = {**SAMPLED, "method": "laplace"}
FORMULA, RANDOM = "event ~ age + restless", ("Intercept", "restless")
SLOPES = [(share, {t: effects[t] for t in RANDOM}) for share, effects in DESIGN["classes"]]
INTEGRALS = ("horvitz_thompson", "waagepetersen")
FIT = {"n_starts": 2, "progress": False}
Records = Iterator[tuple[tuple, dict]]


def against_truth(res, label: str, classes: list, terms: tuple[str, ...]) -> Records:
    truth = {"age": DESIGN["effects"]["age"], "class0:share": classes[0][0]}
    for number, (_, effects) in enumerate(classes):
        truth |= {f"class{number}:{term}": effects.get(term, 0.0) for term in terms}
    table = pd.concat([res.params, res.conf_int()], axis=1)
    table.loc["class0:share"] = res.shares().loc[0, ["estimate", "lower", "upper"]].to_numpy()
    for name, value in truth.items():
        estimate, lower, upper = table.loc[name]
        yield (label, name, value), {"bias": estimate - value, "cover": lower <= value <= upper}


def fit_mixture(data: pd.DataFrame, integral: str):
    options = {"shared": "~ age", "frailty": None, "integral": integral, **SAMPLED}
    return pcm.mixture("event ~ restless + others", data, 2, **options).fit(**FIT)


def mixture(seed: int) -> Records:
    data = pcm.simulate.diary(seed=seed, **DESIGN | {"cov_re": None})
    for integral in INTEGRALS:
        res = fit_mixture(data, integral)
        yield from against_truth(
            res, integral, DESIGN["classes"], ("Intercept", "restless", "others")
        )


def mixed(seed: int, schedule: str = "fixed") -> Records:
    data = pcm.simulate.diary(schedule=schedule, seed=seed, **DESIGN | {"classes": SLOPES})
    res = pcm.mixed(FORMULA, data, "~ 1 + restless", k=2, **MIXED).fit(**FIT)
    yield from against_truth(res, "waagepetersen", SLOPES, RANDOM)


def prompts(seed: int) -> Records:
    for daily in (1, 2, 5, 20):
        data = pcm.simulate.diary(prompts=daily, seed=seed, **DESIGN | {"cov_re": None})
        true = data.groupby("id")["true_class"].first()
        for integral in INTEGRALS:
            res = fit_mixture(data, integral)
            if res.k < 2:  # The model warns of this, so it is counted with the warnings.
                continue
            slopes = res.params[["class0:restless", "class1:restless"]].to_numpy()
            steep = np.argmax(slopes)
            chance = res.posterior[steep]
            figures = {
                "share": res.weights[steep],
                "slope": slopes[steep],
                "misplaced": ((chance > 0.5) != true).mean(),
                "claimed": np.minimum(chance, 1 - chance).mean(),
            }
            yield (integral, 7 * daily), figures


def variances(seed: int) -> Records:
    design = DESIGN | {"classes": None, "effects": {"restless": 0.5}}
    for schedule in ("fixed", "poisson"):
        data = pcm.simulate.diary(schedule=schedule, seed=seed, **design)
        for integral in INTEGRALS:
            model = pcm.mixed(
                "event ~ restless", data, "~ 1 + restless", integral=integral, **MIXED
            )
            res = model.fit("none")
            spread = {f"var({name})": res.cov_re.loc[name, name] for name in res.cov_re}
            yield (integral, schedule), {**res.params, **spread}


def shares(seed: int) -> Records:
    """Compare with the share in the sample. Each search starts from the true coefficients."""
    by_class = np.array([[effects[t] for t in RANDOM] for _, effects in SLOPES])
    start = [*by_class.ravel(), DESIGN["effects"]["age"], special.logit(SLOPES[1][0])]
    for daily in (2, 5):
        data = pcm.simulate.diary(prompts=daily, seed=seed, **DESIGN | {"classes": SLOPES})
        assessments = data.groupby("id")["restless"]
        data["usual"], data["number"] = (assessments.transform(f) for f in ("mean", "size"))
        cases = [("as simulated", data, None), ("as simulated", data, "~ usual + np.log(number)")]
        cases += [("drawn again", drawn_again(data, by_class, seed), None)] * (daily == 2)
        for label, table, membership in cases:
            model = pcm.mixed(FORMULA, table, "~ restless", k=2, membership=membership, **MIXED)
            res = model.fit(start_params=start + [0, 0] * bool(membership), progress=False)
            share, true = res.shares().loc[0], table.groupby("id")["true_class"].first()
            figures = {
                "share's bias": share["estimate"] - (true == 0).mean(),
                "cover": share["lower"] <= SLOPES[0][0] <= share["upper"],
                "slope's bias": res.params["class1:restless"] - by_class[1, 1],
            }
            yield (7 * daily, label, membership or "none"), figures


def drawn_again(data: pd.DataFrame, by_class: np.ndarray, seed: int) -> pd.DataFrame:
    """Keep the assessments, but draw classes, effects and events anew, so that they tell nothing."""
    rng, owner = np.random.default_rng([seed, 1]), data["id"].to_numpy() - 1
    classes = rng.binomial(1, SLOPES[1][0], owner.max() + 1)
    spread = np.sqrt([DESIGN["cov_re"][term] for term in RANDOM])
    level, slope = rng.normal(by_class[classes], spread)[owner].T
    log_rate = level + slope * data["restless"] + DESIGN["effects"]["age"] * data["age"]
    events = rng.binomial(1, special.expit(log_rate + np.log(data["p"] / data["density"])))
    redrawn = data.assign(event=events, true_class=classes[owner])
    return redrawn[redrawn.groupby("id")["event"].transform("min") == 0]  # Each needs a prompt.


def tabulate(study: Callable[[int], Records], names: list[str], sets: int) -> pd.DataFrame:
    """Average a study's figures over data sets, and count its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        labels, rows = zip(*(pair for seed in range(sets) for pair in study(seed)), strict=True)
    for message, count in Counter(str(w.message)[:70] for w in caught).items():
        print(f"{count} warnings: {message}", file=sys.stderr)
    groups = pd.DataFrame(
        rows, pd.MultiIndex.from_tuples(labels, names=names), dtype=float
    ).groupby(names)
    return groups.mean().map("{:.3f}".format) + groups.sem().map(" ({:.3f})".format)


RECOVERED = ["estimator", "parameter", "truth"]
TABLES = {
    "mixture": partial(tabulate, mixture, RECOVERED, sets=100),
    "mixed": partial(tabulate, mixed, RECOVERED, sets=60),
    "mixed_poisson": partial(tabulate, partial(mixed, schedule="poisson"), RECOVERED, sets=50),
    "shares": partial(tabulate, shares, ["prompts", "classes", "membership"], sets=30),
    "prompts": partial(tabulate, prompts, ["estimator", "prompts"], sets=20),
    "variances": partial(tabulate, variances, ["estimator", "schedule"], sets=15),
}
