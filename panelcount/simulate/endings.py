"""Ends of follow-up that go with the frailty: a terminal event, and informative drop-out."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from panelcount.arguments import is_number
from panelcount.numerics.arrays import Floats
from panelcount.simulate.arrivals import integrate
from panelcount.simulate.subjects import Effects, TimeFunction, log_rate_ratio, nonnegative

Dropout = ArrayLike | Callable[[pd.DataFrame, Floats], ArrayLike]


def draw_deaths(
    rng: np.random.Generator,
    subjects: pd.DataFrame,
    frailties: Floats,
    entry: Floats,
    last: float,
    hazard: float | TimeFunction | None,
    effects: Effects | None,
    power: float,
) -> Floats:
    """Draw each subject's time of death, at the hazard ``z**power * hazard(t) * exp(x @ effects)``.

    It is infinite for one who lives past `last`. With no `hazard`, nothing is drawn.
    """
    if not is_number(power):
        raise ValueError(f"power must be a number, the frailty's exponent, not {power!r}.")
    if hazard is None:
        if effects is not None or power != 1:
            raise ValueError("terminal_effects= and power= need terminal=, the hazard of death.")
        return np.full(len(subjects), np.inf)
    grid, cumulative = integrate(hazard, entry.min(), last, "terminal")
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        factor = frailties**power * np.exp(log_rate_ratio(subjects, effects, "terminal_effects"))
        if np.isnan(factor).any():
            raise ValueError("The covariates that have terminal_effects must be finite.")
        reached = np.interp(entry, grid, cumulative) + rng.exponential(size=len(entry)) / factor
    death = np.where(reached < cumulative[-1], np.interp(reached, cumulative, grid), np.inf)
    return np.maximum(death, np.nextafter(entry, np.inf))


def read_dropout(dropout: Dropout, subjects: pd.DataFrame, frailties: Floats) -> Floats:
    """Give each subject's chance, or hazard, of leaving."""
    given = dropout(subjects, frailties) if callable(dropout) else dropout
    return nonnegative(given, len(subjects), "dropout")


def added_columns(terminal: object, dropout: object) -> list[str]:
    """Name the 0/1 columns that these arguments add to a table."""
    given = {"death": terminal, "dropout": dropout}
    return [name for name, value in given.items() if value is not None]
