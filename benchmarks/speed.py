"""Processor time against the fastest peer for each model, with a check that the estimates agree.

Set OMP_NUM_THREADS=1 and OPENBLAS_NUM_THREADS=1 first. Each time runs from the formula to the standard
errors, on a table in memory. A peer that is not installed is skipped.
"""

import importlib
import sys
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import panelcount as pcm
from benchmarks.timing import Absent, by_turns, in_python, in_r

NAMES = ["z1", "z2", "z3"]
Z = " + ".join(NAMES)
SPLINE = f"N ~ bs(t, df=6) + {Z}"
OFFSET = "offset(log(length))"
EFFECTS = "coef(summary(fit)){}[c('z1', 'z2', 'z3'), 1]"


@dataclass(frozen=True)
class Race:
    """Our fit and a peer's, each a function of the `table`; the peer's opens a stopwatch.

    The peer must take `target` times as long. Both give numbers that must agree `within` some
    distance: for one model, the precision of the searches; otherwise what the models' difference allows.
    """

    work: str
    peer: str
    target: float
    within: float
    table: Callable
    ours: Callable
    theirs: Callable


def visits(subjects):
    """Simulate Hua and Zhang's first scenario, with the columns that the peers need."""
    data = pcm.simulate.hua_zhang(1, subjects, seed=0)
    start, total = data.groupby("id")["t"].shift(fill_value=0), data.groupby("id")["N"].cumsum()
    return data.assign(length=data["t"] - start, middle=(data["t"] + start) / 2, total=total)


def exact_times(subjects):
    """Simulate a gamma frailty and a little over four events a subject, none tied."""
    rng = np.random.default_rng(0)
    z = pd.DataFrame(rng.normal(size=(subjects, 3)), columns=NAMES)
    z["z1"], end = np.arange(subjects) % 2, rng.uniform(1, 3, subjects)
    rate = 2.4 * rng.gamma(2, 0.5, subjects) * np.exp(z @ [-0.4, 0.1, 0.2])
    who = np.repeat(np.arange(subjects), rng.poisson(rate * end))
    events = pd.DataFrame({"id": who, "t": end[who] * rng.uniform(size=len(who)), "event": 1})
    rows = pd.concat([events, pd.DataFrame({"id": np.arange(subjects), "t": end, "event": 0})])
    rows = rows.sort_values(["id", "t"], ignore_index=True)
    return rows.assign(start=rows.groupby("id")["t"].shift(fill_value=0)).join(z, on="id")


def three_classes(subjects):
    """Simulate 12 periods, in classes with different quadratic log rates."""
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 12)
    curves = np.array([[0.0, -1.0, 0.3], [0.5, 0.2, -1.0], [0.2, 1.0, 0.2]])
    counts = rng.poisson(np.exp(curves[rng.integers(3, size=subjects)] @ [x**0, x, x**2]))
    periods = {"t": np.tile(np.arange(1, 13), subjects), "x": np.tile(x, subjects)}
    return pd.DataFrame({"id": np.repeat(range(subjects), 12), "N": counts.ravel(), **periods})


def effects(model, formula, errors=False, **settings):
    """Give a function that fits one of our models, for its effects and perhaps their `errors`."""

    def fit(data):
        res = model(formula, data, **settings).fit()
        both = np.append(res.params[NAMES], res.bse[NAMES])
        return both if errors else both[:3]

    return fit


def timed(fit):
    return lambda data: nullcontext(in_python(fit, data))


def glm(data):
    model = smf.glm(SPLINE, data, family=sm.families.Poisson())
    res = model.fit(cov_type="cluster", cov_kwds={"groups": data["id"]})
    return pd.DataFrame({"estimate": res.params, "error": res.bse})["estimate"][NAMES]


def exchangeable(formula, data):
    settings = {"family": sm.families.Poisson(), "cov_struct": sm.cov_struct.Exchangeable()}
    res = smf.gee(formula, "id", data, **settings).fit()
    return pd.DataFrame({"estimate": res.params, "error": res.bse})["estimate"]


def surpyval(data):
    try:
        peer = importlib.import_module("surpyval.recurrent").PanelCountRegression
    except ImportError:
        raise Absent("surpyval") from None
    return timed(lambda d: peer.fit_from_df(d, "t", NAMES, "N", "id", how="MLE").params)(data)


def free_baseline(data):
    return pcm.gee(f"N ~ steps(t) + {Z}", data, cov="poisson").fit("none").params[NAMES]


def mixture(data):
    model = pcm.mixture("N ~ x + I(x**2)", data, 3, frailty=None)
    return model.fit(n_starts=5, seed=1, progress=False).llf


def r(package, call, value=None):
    value = value or EFFECTS.format("")
    return partial(in_r, package, f"fit <- {call}; {value}")


BAM = r(
    "mgcv",
    f"bam(N ~ s(middle, bs='ps', k=21) + {Z} + {OFFSET}, poisson, d, discrete=TRUE)",
    "coef(fit)[2:4]",
)
GEEPACK = r(
    "geepack",
    f"geeglm(total ~ bs(t, df=6) + {Z}, poisson, d, id=id)",
    "c(tail(coef(fit), 3), tail(sqrt(diag(vcov(fit))), 3))",
)
GLMER = r("lme4", f"glmer(N ~ {Z} + {OFFSET} + (1 | id), d, poisson, nAGQ=0)")
GLMMTMB = r(
    "glmmTMB", f"glmmTMB(N ~ {Z} + {OFFSET} + (1 | id), d, poisson)", EFFECTS.format("$cond")
)
PHREG = r(
    "mets",
    f"phreg(Surv(start, t, event) ~ {Z} + cluster(id), d)",
    "c(coef(fit), sqrt(diag(vcov(fit))))",
)
FLEXMIX = r(
    "flexmix",
    "stepFlexmix(N ~ x + I(x^2) | id, data=d, k=3, nrep=5, verbose=FALSE, "
    "model=FLXMRglm(family='poisson'))",
    "as.numeric(logLik(fit))",
)
SMOOTH = partial(effects, pcm.nhpp, f"N ~ ps(t) + {Z}")
FREE = effects(pcm.gee, SPLINE, errors=True, cov="independence", monotone=False)
GEE, MIXED = effects(pcm.gee, SPLINE), effects(pcm.mixed, f"N ~ {Z}")
COX = effects(pcm.cox, f"event ~ {Z}", errors=True)
# Another estimator of the same effects may differ by 0.2: at 10,000 subjects, three errors of the worse.
MAIN = [
    Race("`nhpp`, `ps(t)`", "mgcv `bam`", 1, 0.01, visits, SMOOTH(frailty=None), BAM),
    Race("`nhpp`, `ps(t)`, gamma", "mgcv `bam`", 1, 0.2, visits, SMOOTH(), BAM),
    Race("`gee`, independence", "geepack", 10, 1e-5, visits, FREE, GEEPACK),
    Race("`gee`, frailty", "statsmodels GLM", 1.5, 0.2, visits, GEE, timed(glm)),
    Race("`mixed`", "lme4 `glmer`", 4, 0.2, visits, MIXED, GLMER),
    Race("`mixed`", "glmmTMB", 15, 0.02, visits, MIXED, GLMMTMB),
    Race("`cox`", "mets `phreg`", 4, 1e-6, exact_times, COX, PHREG),
]
SLOW_GEE = timed(lambda data: exchangeable(SPLINE, data)[NAMES])
OTHERS = [
    (Race("`gee`, frailty", "statsmodels GEE", 15, 0.2, visits, GEE, SLOW_GEE), 10_000),
    (Race("`gee`, `steps(t)`", "surpyval", 3, 1e-3, visits, free_baseline, surpyval), 10_000),
    (Race("`mixture`", "flexmix", 10, 0.1, three_classes, mixture, FLEXMIX), 5_000),
]


def run(entries):
    rows, missed = [], []
    for race, subjects in entries:
        data, name = race.table(subjects), f"{race.work} against {race.peer}, {subjects:,} subjects"
        try:
            with race.theirs(data) as theirs:
                (own, other), (found, expected) = by_turns(in_python(race.ours, data), theirs)
        except Absent as absent:
            print(f"Skipped {name}: {absent} is not installed.", file=sys.stderr)
            continue
        distance = np.abs(np.asarray(found) - np.asarray(expected)).max()
        figures = f"{own:.3g}", f"{other:.3g}", f"{other / own:.2f}", f"{distance:.1g}"
        rows.append([race.work, race.peer, f"{subjects:,}", *figures])
        print(*rows[-1], file=sys.stderr)
        if other < race.target * own:
            missed.append(f"{name}: {other / own:.2f} times as fast, not {race.target}")
        if not distance <= race.within:
            missed.append(f"{name}: the estimates differ by {distance:.2g}")
    names = ["Work", "Peer", "Subjects", "Ours (s)", "Peer (s)", "Ratio", "Difference"]
    table = pd.DataFrame(rows, columns=names)
    table.attrs["missed"] = missed
    return table


def peers():
    return run([(race, 10_000) for race in MAIN] + OTHERS)


def peers_large():
    return run([(race, 100_000) for race in MAIN])


def resampling():
    """Time work that refits or simulates, each against a single fit."""
    data, bladder, cgd = visits(10_000), pcm.datasets.load_bladder(), pcm.datasets.load_cgd()
    formula, quiet = "N ~ bs(t, df=6) + treat", {"seed": 0, "progress": False}
    # The work, the single fit, and the most single fits that the work may cost.
    pairs = {
        ("999 bootstrap refits of `gee`, bladder", "statsmodels GEE"): (
            lambda: pcm.gee(formula, bladder).fit("bootstrap", reps=999, **quiet),
            lambda: exchangeable(formula, bladder),
            999 / 10,
        ),
        ("`gee` with a one-step jackknife", "`gee`"): (
            lambda: pcm.gee(SPLINE, data).fit("jackknife", one_step=True),
            lambda: GEE(data),
            2,
        ),
        ("`carryover_test`, 1,000 samples, CGD", "`nhpp` with `carryover`"): (
            lambda: pcm.carryover_test("event ~ 1", cgd, 14, reps=1000, **quiet),
            lambda: pcm.nhpp("event ~ carryover(14)", cgd, observed="exact").fit(),
            1000,
        ),
    }
    rows, missed = [], []
    for names, (work, single, most) in pairs.items():
        own, one = by_turns(in_python(work), in_python(single))[0]
        rows.append([*names, f"{own:.3g}", f"{one:.3g}", f"{own / one:.1f}"])
        missed += [f"{names[0]} costs {own / one:.1f} fits, not {most:g}"] * bool(own > most * one)
    table = pd.DataFrame(
        rows, columns=["Work", "Single fit", "Work (s)", "Fit (s)", "Cost in fits"]
    )
    table.attrs["missed"] = missed
    return table


TABLES = {"peers": peers, "peers_large": peers_large, "resampling": resampling}
