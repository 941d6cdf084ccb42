"""Time the package against its peers, and against itself at ten times the size.

Run: python benchmarks/speed.py [peers] [scale] [large]   (all three by default)
It prints the Markdown tables of docs/speed.md. Times are medians of CPU seconds on one thread, from
formula to standard errors, after a first run that is not counted. An absent peer is skipped.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import importlib
import multiprocessing
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import panelcount as pcm

Z = "z1 + z2 + z3"
SPLINE = f"N ~ bs(t, df=6) + {Z}"
MODELS = {
    "`gee`": lambda data: pcm.gee(SPLINE, data).fit(),
    "`gee`, `steps(t)`": lambda data: pcm.gee(f"N ~ steps(t) + {Z}", data, cov="poisson").fit(),
    "`nhpp`": lambda data: pcm.nhpp(f"N ~ ps(t) + {Z}", data).fit(),
    "`mixture`": lambda data: pcm.mixture(f"N ~ np.log(t) + {Z}", data, 2, frailty=None).fit(
        n_starts=2, progress=False
    ),
    "`mixed`": lambda data: pcm.mixed(f"N ~ np.log(t) + {Z}", data).fit(),
}


class Absent(Exception):
    """A peer, or its data, is not installed."""


def seconds(run: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats + 1):
        began = time.process_time()
        run()
        times.append(time.process_time() - began)
    return statistics.median(times[1:])


def in_turn(own: Callable[[], object], other: Callable[[], object], repeats: int) -> np.ndarray:
    """Time two close rivals by turns, so that a busy machine slows both alike."""
    return np.median([[seconds(run, 1) for run in (own, other)] for _ in range(repeats)], axis=0)


def in_r(package: str, call: str, data: pd.DataFrame, repeats: int) -> tuple[float, float]:
    """Time a call on the table `d` in R; also give the log likelihood of its fit."""
    if not shutil.which("Rscript"):
        raise Absent("R")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        script = f"""
            if (!suppressMessages(require({package}))) quit(status = 9)
            d <- read.csv("{path}"); set.seed(1)
            times <- sapply(1:{repeats}, function(i) sum(system.time(fit <<- {call})[1:2]))
            cat(median(times), sprintf("%.4f", as.numeric(logLik(fit))))"""
        run = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    if run.returncode == 9:
        raise Absent(f"R package {package}")
    run.check_returncode()
    elapsed, llf = map(float, run.stdout.split()[-2:])
    return elapsed, llf


def exchangeable(formula: str, data: pd.DataFrame) -> object:
    structure = sm.cov_struct.Exchangeable()
    return (
        smf.gee(formula, "id", data, family=sm.families.Poisson(), cov_struct=structure).fit().bse
    )


def three_classes() -> pd.DataFrame:
    """Simulate 5,000 subjects over 12 periods, in classes with different quadratic log rates."""
    rng = np.random.default_rng(0)
    curves = np.array([[0.0, -1.0, 0.3], [0.5, 0.2, -1.0], [0.2, 1.0, 0.2]])[
        rng.integers(3, size=5000)
    ]
    x = np.linspace(-1, 1, 12)
    counts = rng.poisson(np.exp(curves @ [x**0, x, x**2]))
    periods = {"t": np.tile(np.arange(1, 13), 5000), "x": np.tile(x, 5000)}
    return pd.DataFrame({"id": np.repeat(range(5000), 12), "N": counts.ravel(), **periods})


def comparisons() -> list[tuple[str, str, float, Callable[[], tuple[float, float]]]]:
    """List the work, its peer, the least ratio of the peer's time to ours, and how to time both."""
    data, bladder = pcm.simulate.hua_zhang(1, 10_000, seed=0), pcm.datasets.load_bladder()
    start = data.groupby("id")["t"].shift(fill_value=0)
    data = data.assign(length=data["t"] - start, middle=(data["t"] + start) / 2)
    times = {}

    def once(name: str, run: Callable[[], object], repeats: int = 5) -> float:
        if name not in times:
            times[name] = seconds(run, repeats)
        return times[name]

    def ours() -> float:
        return once("ours", lambda: MODELS["`gee`"](data))

    def theirs() -> float:
        return once("theirs", lambda: exchangeable(SPLINE, data), 3)

    def glm() -> tuple[float, float]:
        def run() -> object:
            fit = smf.glm(SPLINE, data, family=sm.families.Poisson()).fit
            return fit(cov_type="cluster", cov_kwds={"groups": data["id"]}).bse

        return in_turn(lambda: MODELS["`gee`"](data), run, 15)

    def steps() -> tuple[float, float]:
        try:
            peer = importlib.import_module("surpyval.recurrent").PanelCountRegression
        except ImportError:
            raise Absent("surpyval") from None
        own = seconds(lambda: pcm.gee(f"N ~ steps(t) + {Z}", data, cov="poisson").fit("none"))
        return own, seconds(
            lambda: peer.fit_from_df(data, "t", Z.split(" + "), "N", "id", how="MLE"), 3
        )

    def bootstrap() -> tuple[float, float]:
        formula = "N ~ bs(t, df=6) + treat"
        own = seconds(lambda: pcm.gee(formula, bladder).fit("bootstrap", seed=0, progress=False), 3)
        return own / 999, seconds(lambda: exchangeable(formula, bladder))

    def jackknife() -> tuple[float, float]:
        def run() -> object:
            return pcm.gee(SPLINE, data).fit("jackknife", one_step=True)

        return in_turn(run, lambda: MODELS["`gee`"](data), 5)

    def smooth() -> tuple[float, float]:
        call = f"gam(N ~ s(middle, bs='ps', k=21) + {Z} + offset(log(length)), poisson, d, method='REML')"
        return seconds(lambda: MODELS["`nhpp`"](data)), in_r("mgcv", call, data, 3)[0]

    def classes() -> tuple[float, float]:
        table = three_classes()

        def run() -> object:
            mixture = pcm.mixture("N ~ x + I(x**2)", table, 3, frailty=None)
            return mixture.fit(n_starts=5, seed=1, progress=False)

        call = "stepFlexmix(N ~ x + I(x^2) | id, data=d, k=3, nrep=5, verbose=FALSE,"
        call += "model=FLXMRglm(family='poisson'))"
        elapsed, llf = in_r("flexmix", call, table, 3)
        print(f"Log likelihoods: ours {run().llf:.4f}, flexmix {llf:.4f}", file=sys.stderr)
        return seconds(run, 3), elapsed

    def mixed() -> tuple[float, float]:
        call = f"glmmTMB(N ~ {Z} + offset(log(length)) + (1 | id), d, poisson)"
        return seconds(lambda: pcm.mixed(f"N ~ {Z}", data).fit()), in_r("glmmTMB", call, data, 3)[0]

    def carryover() -> tuple[float, float]:
        path = Path(os.environ.get("PANELCOUNT_REFERENCE_DATA", "")) / "asthma.csv"
        if not path.exists():
            raise Absent("asthma.csv in PANELCOUNT_REFERENCE_DATA")
        control = pd.read_csv(path).query("drug == 0")
        options = {"reps": 1000, "seed": 1, "progress": False}
        return seconds(lambda: pcm.carryover_test("event ~ 1", control, 14, **options), 3), theirs()

    return [
        (
            "`gee`, frailty, `bs(t, df=6)`",
            "statsmodels GEE, exchangeable",
            15,
            lambda: (ours(), theirs()),
        ),
        ("the same", "statsmodels Poisson GLM, clustered errors", 1, glm),
        ("`gee`, `steps(t)`, Poisson, estimates only", "surpyval panel count regression", 3, steps),
        (
            "one of 999 full bootstrap refits, bladder",
            "statsmodels GEE on those data",
            10,
            bootstrap,
        ),
        ("`gee` with a one-step jackknife", "our own fit", 0.5, jackknife),
        ("`nhpp`, `ps(t)`, gamma", "mgcv `gam`, one smooth, REML", 3, smooth),
        ("`mixture`, 3 classes, 5 starts, 5,000 by 12", "flexmix", 10, classes),
        ("`mixed`, random intercept", "glmmTMB", 5, mixed),
        (
            "carryover test, 1,000 samples, asthma controls",
            "the statsmodels GEE of the first row",
            0.5,
            carryover,
        ),
    ]


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def peers() -> None:
    heading("Work", "Peer", "Ours (s)", "Peer (s)", "Ratio", "Target")
    for work, peer, target, measure in comparisons():
        try:
            own, other = measure()
        except Absent as absent:
            print(f"Skipped {work}: {absent} is not installed.", file=sys.stderr)
            continue
        row(
            work,
            peer,
            f"{own:.3g}",
            f"{other:.3g}",
            f"{other / own:.2f}",
            f"{target:g}" + ", missed" * bool(other < target * own),
        )


def cost(fit: Callable[[pd.DataFrame], object], data: pd.DataFrame) -> np.ndarray:
    """Give the seconds and the peak of allocated memory that a fit takes."""
    elapsed = seconds(lambda: fit(data), 3)
    tracemalloc.start()
    fit(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([elapsed, peak])


def with_visits(count: int) -> pd.DataFrame:
    """Simulate 1,000 subjects of scenario 1, seen at some random times."""
    subjects = pcm.simulate.hua_zhang(1, 1000, seed=0).groupby("id")[Z.split(" + ")].first()
    return pcm.simulate.panel(
        len(subjects),
        lambda t: 2 * np.sqrt(t),
        lambda rng, n: rng.uniform(1, 12, (n, count)),
        covariates=subjects,
        effects={"z1": -1.0, "z2": 0.5, "z3": 1.5},
        frailty="gamma",
        dispersion=2.0,
        seed=0,
    )


def scale() -> None:
    heading("Model", "Subjects: time", "Subjects: memory", "Visits: time", "Visits: memory")
    subjects = [pcm.simulate.hua_zhang(1, size, seed=0) for size in (3_000, 30_000)]
    for name, fit in MODELS.items():
        pairs = subjects, [with_visits(count) for count in (10, 100)]
        ratios = np.concatenate([cost(fit, large) / cost(fit, small) for small, large in pairs])
        row(name, *(f"{ratio:.1f}" + ", missed" * bool(ratio > 12) for ratio in ratios))


def measure_large(name: str, path: Path) -> tuple[int, float, float]:
    """Fit in a fresh process; give the rows, the seconds, and the whole process's peak in GB."""
    data, began = pd.read_pickle(path), time.process_time()
    if name in MODELS:
        res = MODELS[name](data)
    else:
        res = pcm.nhpp("event ~ ps(t) + carryover(0.5)", data, observed="exact", frailty=None).fit()
    assert res.converged
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return len(data), time.process_time() - began, peak / 1e9


def large() -> None:
    heading("Work", "Rows", "Seconds", "Peak memory (GB)")
    with tempfile.TemporaryDirectory() as folder:
        panel, events = Path(folder) / "panel.pickle", Path(folder) / "events.pickle"
        pcm.simulate.hua_zhang(1, 1_000_000, seed=0).to_pickle(panel)
        times = np.cumsum(np.random.default_rng(0).exponential(size=100_000))
        pd.DataFrame({"id": 1, "t": times, "event": 1}).to_pickle(events)
        for name, what, path in (
            ("`gee`", "a million subjects", panel),
            ("`nhpp`", "a million subjects", panel),
            ("`nhpp` with `carryover`", "one process", events),
        ):
            with multiprocessing.get_context("forkserver").Pool(1) as pool:
                rows, elapsed, peak = pool.apply(measure_large, (name, path))
            row(f"{name}, {what}", f"{rows:,}", f"{elapsed:.0f}", f"{peak:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pcm.DataWarning)
    for part in sys.argv[1:] or ("peers", "scale", "large"):
        {"peers": peers, "scale": scale, "large": large}[part]()
