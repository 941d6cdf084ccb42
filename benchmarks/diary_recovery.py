"""Measure what the models recover from diaries like Kulvanich's: 304 subjects over 7 days.

Run: python benchmarks/diary_recovery.py STUDY [data sets, default 200]

mixture, mixed: bias, and the coverage of 95% sandwich intervals, with two classes.
mixed_poisson: the same as mixed, with a Poisson number of prompts in place of a fixed one.
prompts: how few prompts for each subject bias class membership.
variances: how each estimator, under each schedule of prompts, biases the random effects' variances.
Each figure is a mean over data sets, with its Monte Carlo standard error in brackets.
"""

import runpy
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import panelcount as pcm

BUNDLED = runpy.run_path(str(Path(__file__).parents[1] / "datasets" / "build_smoking_diary.py"))
DESIGN = BUNDLED["DESIGN"]
SAMPLED = {"observed": "sampled", "density": "density", "event_prob": "p"}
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
    terms = ("Intercept", "restless")
    classes = [(share, {t: effects[t] for t in terms}) for share, effects in DESIGN["classes"]]
    data = pcm.simulate.diary(schedule=schedule, seed=seed, **DESIGN | {"classes": classes})
    res = pcm.mixed("event ~ age + restless", data, "~ 1 + restless", k=2, **SAMPLED).fit(**FIT)
    yield from against_truth(res, "waagepetersen", classes, terms)


def prompts(seed: int) -> Records:
    for daily in (1, 2, 5, 20):
        data = pcm.simulate.diary(prompts=daily, seed=seed, **DESIGN | {"cov_re": None})
        true = data.groupby("id")["true_class"].first()
        for integral in INTEGRALS:
            res = fit_mixture(data, integral)
            if res.k < 2:  # The model warns of this, so it is counted below the table.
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
                "event ~ restless", data, "~ 1 + restless", integral=integral, **SAMPLED
            )
            res = model.fit("none")
            spread = {f"var({name})": res.cov_re.loc[name, name] for name in res.cov_re}
            yield (integral, schedule), {**res.params, **spread}


def main(study: str, data_sets: int) -> None:
    studies = {function.__name__: function for function in (mixture, mixed, prompts, variances)}
    run = {**studies, "mixed_poisson": partial(mixed, schedule="poisson")}[study]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        labels, rows = zip(*(pair for seed in range(data_sets) for pair in run(seed)), strict=True)
    table = pd.DataFrame(rows, pd.MultiIndex.from_tuples(labels), dtype=float)
    groups = table.groupby(level=list(range(table.index.nlevels)))
    print((groups.mean().map("{:.4f}".format) + groups.sem().map(" ({:.4f})".format)).to_string())
    for message, count in pd.Series([str(w.message)[:70] for w in caught]).value_counts().items():
        print(f"{count} warnings: {message}")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 200)
