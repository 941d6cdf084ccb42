"""Diaries, in which covariates are seen only at assessed events and at random prompts."""

import numpy as np
import pandas as pd

from panelcount.arguments import TableLike, is_number, suggests_keywords
from panelcount.data.intervals import Intervals
from panelcount.data.observation import Observation
from panelcount.data.table import Table
from panelcount.errors import DataError
from panelcount.numerics.arrays import Flags, Floats


def read_sampling(
    table: Table, sampling: Observation, intervals: Intervals, counts: Floats
) -> tuple[Floats, Floats]:
    """Give ``event_prob / density`` for each row, and the time that each prompt stands for.

    The Horvitz-Thompson estimator reads both only at prompts, so at events they may be missing,
    though not out of range.
    """
    intervals.reject(
        counts > 1,
        "The response of sampled data is above 1",
        "Give each assessment its own row, with 1 at an event and 0 at a prompt.",
    )
    used, needed = np.zeros((2, len(table)), dtype=bool)
    used[intervals.row] = True
    needed[intervals.row] = (counts == 0) | (sampling.integral == "waagepetersen")
    assert sampling.density is not None
    density = _positive(table, sampling.density, "density", np.inf, used, needed)
    given = 1.0 if sampling.event_prob is None else sampling.event_prob
    chance = _positive(table, given, "event_prob", 1, used, needed)
    _check_prompts(intervals, counts)
    return (chance / density)[intervals.row], np.where(counts == 0, 1 / density[intervals.row], 0)


def _positive(
    table: Table, given: str | float, argument: str, largest: float, used: Flags, needed: Flags
) -> Floats:
    """Read a column, or one number for all rows, that must be above 0 and at most `largest`.

    Rows that are `used` are checked, and those that are `needed` may not be missing.
    """
    rule = "above 0" + " and at most 1" * (largest == 1)
    if np.ndim(given):
        raise DataError(f"{argument} takes a column's name. Add these values to the table first.")
    if not isinstance(given, str):
        if not is_number(given) or not 0 < given <= largest:
            raise DataError(f"{argument} must name a column or be a number {rule}, not {given!r}.")
        return np.full(len(table), float(given))
    values = table.numbers(table[given], f"Column {given!r}")
    valid = (values > 0) & (values <= largest) & np.isfinite(values)
    problem = f"The {argument} in column {given!r} is missing or out of range"
    wrong = ~valid & (needed | (used & ~np.isnan(values)))
    table.reject(wrong, problem, f"It must be a finite number {rule}.", values)
    return np.where(valid, values, np.nan)


def _check_prompts(intervals: Intervals, counts: Floats) -> None:
    """Refuse a subject whose time at risk cannot be estimated, as it has no prompt."""
    subjects = intervals.subjects
    intervals.reject(
        subjects.opens & (subjects.sum(1 - counts) == 0)[subjects.owner],
        "Some subjects have events but no prompts, so nothing measures their time at risk",
        "Add their prompts, or remove these subjects.",
    )


@suggests_keywords
def prompt_density(
    data: TableLike, strata: str | list[str], active_time: str, response: str = "event"
) -> pd.Series:
    """Work out each row's prompts per unit time, for the ``density=`` of sampled data.

    Parameters
    ----------
    data : table or path
        One row for each assessment.
    strata : str or list of str
        The columns that mark out a period with its own sampling rate, the subject among them, such
        as ``["id", "day"]``.
    active_time : str
        Column with the length of time for which the diary was active in the row's stratum.
    response : str, default "event"
        Column that is 0 at a random prompt and 1 at an event.

    Returns
    -------
    Series
        The stratum's number of prompts over its active time, with the index of `data`.
    """
    table, names = Table(data), [strata] if isinstance(strata, str) else list(strata)
    for name in (*names, active_time, response):
        table.filled(name)
    events = table.numbers(table[response], f"The response {response!r}")
    table.reject(
        ~np.isin(events, (0, 1)), f"The response {response!r} is not 0 or 1", "Correct it.", events
    )
    every = np.ones(len(table), dtype=bool)
    active = _positive(table, active_time, "active_time", np.inf, every, every)
    keys = pd.DataFrame({name: table[name] for name in names})
    stratum = keys.groupby(names, observed=True, sort=False).ngroup().to_numpy()
    table.reject(
        active != active[np.unique(stratum, return_index=True)[1]][stratum],
        f"Column {active_time!r} changes within a stratum",
        "Give all of a stratum's rows its whole active time.",
    )
    prompts = np.bincount(stratum, 1 - events)[stratum]
    table.reject(
        prompts == 0,
        "There are events in a stratum with no prompts",
        "Nothing measures its time at risk: merge it with a neighbour, or remove its rows.",
    )
    return pd.Series(prompts / active, index=table.index, name="density")
