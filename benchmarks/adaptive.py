"""Error of the adaptive penalty against the constant one, and the coverage of their bands.

The design follows Nielsen (2007), section 3.5, with rates of this script's own. Much of the
error is in the rate's level, which the subjects' frailties set and no penalty can mend, so the error
in its shape is given too: that of the estimate rescaled to the true total.
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import integrate

import panelcount as pcm

GRID = (np.arange(200) + 0.5) / 200
RATES = {
    "peak": lambda t: 10 + 90 * np.exp(-(((t - 0.2) / 0.03) ** 2) / 2),
    "gentle": lambda t: 15 * np.exp(0.6 * np.sin(2 * np.pi * t)),
}
SIZES = [(30, 40), (50, 80)]
PENALTIES = {"constant": "N ~ ps(t, df=40)", "adaptive": "N ~ ps(t, df=40, adaptive=True)"}
LARGEST_RATIO = {"peak": 1.0, "gentle": 1.1}


def draw(shape: str, subjects: int, panels: int, rng: np.random.Generator) -> pd.DataFrame:
    fine = np.linspace(0, 1, 4001)
    mean = integrate.cumulative_trapezoid(RATES[shape](fine), fine, initial=0)
    return pcm.simulate.panel(
        subjects,
        lambda t: np.interp(t, fine, mean),
        np.arange(1, panels + 1) / panels,
        frailty="gamma",
        dispersion=0.3,
        seed=rng,
    )


def errors(sets: int = 100) -> pd.DataFrame:
    rng, rows, missed = np.random.default_rng(0), {}, []
    for shape, size in product(RATES, SIZES):
        truth, found = RATES[shape](GRID), []
        for _ in range(sets):
            data = draw(shape, *size, rng)
            for formula in PENALTIES.values():
                res = pcm.nhpp(formula, data, cumulative=False).fit()
                missed += [f"convergence: {shape}, {size}"] * (not res.converged)
                rate = res.baseline(GRID, kind="rate")["estimate"].to_numpy()
                found.append(
                    [np.mean((r - truth) ** 2) for r in (rate, rate * truth.sum() / rate.sum())]
                )
        constant, adaptive = np.reshape(found, (sets, 2, 2)).mean(axis=0)
        rows[shape, *size] = [constant[0], adaptive[0], *adaptive / constant]
        missed += [f"ratio: {shape}, {size}"] * bool(
            max(adaptive / constant) >= LARGEST_RATIO[shape]
        )
    table = pd.DataFrame(
        rows, ["MISE, constant", "MISE, adaptive", "Ratio", "Ratio for the shape"]
    ).T
    table = table.rename_axis(["Rate", "Subjects", "Panels"])
    table.attrs["missed"] = missed
    return table


def coverage(curve: Callable[..., pd.DataFrame], truth: np.ndarray) -> list[float]:
    """Give the share of times covered, whether the band covers all, and its relative width."""
    point, whole = curve(simultaneous=False), curve(simultaneous=True)
    inside = [(band["lower"] <= truth) & (truth <= band["upper"]) for band in (point, whole)]
    widths = (whole["upper"] - whole["lower"]) / (point["upper"] - point["lower"])
    return [inside[0].mean(), inside[1].all(), widths.median()]


def fading_effect(rng: np.random.Generator) -> list[float]:
    """A log rate ratio that goes straight from -0.5 to 0, in 100 subjects with 10 events each."""
    x, stop = np.repeat(np.arange(100) % 2, 10), np.tile(np.arange(1, 11) / 10, 100)
    treated = 20 * (np.exp((stop - 1) / 2) - np.exp((stop - 1.1) / 2))
    means = np.repeat(rng.gamma(2, 0.5, 100), 10) * np.where(x, treated, 1)
    data = {"id": np.repeat(range(100), 10), "t": stop, "x": x, "N": rng.poisson(means)}
    res = pcm.nhpp("N ~ ps(t) + ps(t, by=x)", data, cumulative=False).fit()
    return coverage(partial(res.effect, "x", GRID), (GRID - 1) / 2)


def bands(sets: int = 200) -> pd.DataFrame:
    """Coverage under the sandwich; the gentle rate, which is easier, has half the data sets."""
    found: dict[tuple, list] = {}
    for place, (shape, size) in enumerate(product(RATES, SIZES)):
        for number in range(sets if shape == "peak" else sets // 2):
            data = draw(shape, *size, np.random.default_rng([14, place, number]))
            for penalty, formula in PENALTIES.items():
                res = pcm.nhpp(formula, data, cumulative=False).fit()
                covered = coverage(partial(res.baseline, GRID, "rate"), RATES[shape](GRID))
                found.setdefault((f"{shape} rate", size[0], penalty), []).append(covered)
    streams = (np.random.default_rng([15, number]) for number in range(sets))
    found["fading effect", 100, "constant"] = list(map(fading_effect, streams))
    columns = ["Pointwise", "Simultaneous", "Relative width"]
    table = pd.DataFrame({key: np.mean(rows, axis=0) for key, rows in found.items()}, columns).T
    table = table.rename_axis(["Curve", "Subjects", "Penalty"])
    table.attrs["missed"] = [f"band: {key}" for key in table.index[table["Simultaneous"] < 0.93]]
    return table


TABLES = {"errors": errors, "bands": bands}
