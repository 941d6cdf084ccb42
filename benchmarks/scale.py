"""What ten times the subjects, or ten times the visits, costs in time and memory."""

import sys
import tracemalloc

import numpy as np
import pandas as pd

import panelcount as pcm
from benchmarks.speed import NAMES, SPLINE, Z, exact_times
from benchmarks.timing import in_python

WEIBULL = f"N ~ np.log(t) + {Z}"
MOST, MOST_FOR_STEPS = 12, 15  # times the cost; a step baseline gains jumps, and may take longer


def panel(subjects, visits, dying=False, immune=0.0):
    """Simulate the mean and covariates of Hua and Zhang's first scenario, at random times."""
    covariates = pcm.simulate.hua_zhang(1, subjects, seed=0).groupby("id")[NAMES].first()
    return pcm.simulate.panel(
        subjects,
        lambda t: 2 * np.sqrt(t),
        lambda rng, n: rng.uniform(1, 12, (n, visits)),
        covariates=covariates,
        effects={"z1": -1.0, "z2": 0.5, "z3": 1.5},
        seed=0,
        **(
            {"frailty": lambda rng, n: rng.gamma(2, 0.5, n) * (rng.random(n) > immune)}
            if immune
            else {"frailty": "gamma", "dispersion": 2.0}
        ),
        **({"terminal": lambda t: 0.03 + 0 * t} if dying else {}),
    )


def tables(**design):
    """Give a function of the number of subjects, and one of the number of visits."""
    by_subjects = (lambda n: panel(n, 4, **design)) if design else scenario
    return by_subjects, lambda visits: panel(1000, visits, **design)


def scenario(subjects):
    return pcm.simulate.hua_zhang(1, subjects, seed=0)


MODELS = {
    "`gee`": (lambda d: pcm.gee(SPLINE, d).fit(), tables()),
    "`gee`, `steps(t)`": (
        lambda d: pcm.gee(f"N ~ steps(t) + {Z}", d, cov="poisson").fit(),
        tables(),
    ),
    "`gee`, informative drop-out": (
        lambda d: pcm.gee(SPLINE, d, dropout="informative").fit(),
        tables(),
    ),
    "`nhpp`": (lambda d: pcm.nhpp(f"N ~ ps(t) + {Z}", d).fit(), tables()),
    "`nhpp`, zero inflation": (
        lambda d: pcm.nhpp(WEIBULL, d, inflation="~ 1").fit(),
        tables(immune=0.3),
    ),
    "`mixture`": (
        lambda d: pcm.mixture(WEIBULL, d, 2, frailty=None).fit(n_starts=2, seed=0, progress=False),
        tables(),
    ),
    "`mixed`": (lambda d: pcm.mixed(WEIBULL, d).fit(), tables()),
    "`joint`": (lambda d: pcm.joint(WEIBULL, d, f"death ~ {Z}").fit(), tables(dying=True)),
    "`cox`": (lambda d: pcm.cox(f"event ~ {Z}", d).fit(), (exact_times, None)),
}


def cost(fit, data):
    """Give the least seconds of a few fits, and the peak of memory that one allocates."""
    stopwatch, times = in_python(fit, data), []
    while len(times) < 7 and sum(times) < 1.5:
        seconds, res = stopwatch()
        assert res.converged
        times.append(seconds)
    tracemalloc.start()
    fit(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(times), peak])


def ten_times():
    rows, missed = {}, []
    names = ["Subjects: time", "Subjects: memory", "Visits: time", "Visits: memory"]
    for model, (fit, makers) in MODELS.items():
        ratios = np.concatenate(
            [
                cost(fit, make(10 * size)) / cost(fit, make(size)) if make else [np.nan] * 2
                for make, size in zip(makers, (3_000, 10), strict=True)
            ]
        )
        rows[model] = ["" if np.isnan(ratio) else f"{ratio:.1f}" for ratio in ratios]
        print(model, *rows[model], file=sys.stderr)
        most = [MOST_FOR_STEPS if "steps" in model else MOST, MOST] * 2
        missed += [f"{model}, {names[i]}: {ratios[i]:.1f}" for i in np.flatnonzero(ratios > most)]
    table = pd.DataFrame.from_dict(rows, "index", columns=names).rename_axis("Model")
    table.attrs["missed"] = missed
    return table


TABLES = {"ten_times": ten_times}
