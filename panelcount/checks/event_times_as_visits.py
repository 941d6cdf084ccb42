"""A list of event times, fitted as if the rows were visits."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from panelcount.checks.evidence import Evidence
from panelcount.data.intervals import Intervals
from panelcount.numerics.arrays import Floats

_FEWEST, _MOST_ROWS = 5, 20_000
# Tied events may be summed in a row, and a few rows may end for no reason that the table shows.
# Counts between visits do not come near both of these shares.
_ONES, _ZEROS = 0.75, 0.02


def event_times_as_visits(evidence: Evidence) -> str | None:
    """Notice that rows end when, and only when, there is an event."""
    roles = evidence.roles
    if evidence.stated or not roles.observation.interval_censored or roles.end_to_end:
        return None
    covariates = (evidence.table[name] for name in evidence.covariates)
    if not looks_like_events(evidence.rows, evidence.row_counts, covariates):
        return None
    return (
        f"Rows end at events of {evidence.formula.response.code!r}, as in a list of event times, "
        "but they are being read as visits, with the events somewhere between. Pass "
        "observed='exact' (or use cox; gee takes only visits) if they are event times, or "
        "observed='panel' if they are visits."
    )


def looks_like_events(
    rows: Intervals, counts: Floats, covariates: Iterable[pd.Series] = ()
) -> bool:
    """Tell whether nearly every row before a subject's last holds one event.

    The `covariates` are columns of the table.
    """
    if (step := len(rows) // _MOST_ROWS) > 1:
        some = rows.subject % step == 0
        rows, counts = rows.keep(some), counts[some]
    before_last = ~np.roll(rows.processes.opens, -1)
    inner = before_last & ((counts > 0) | (np.roll(rows.start, -1) <= rows.stop))
    ones = inner & (counts == 1)
    if ones.sum() < max(_FEWEST, 0.2 * inner.sum()):
        return False
    if _on_a_schedule(rows.repeated(before_last)):
        return False
    if (inner & (counts == 0)).any():
        # Rows are also cut where a covariate changes; that says nothing if it changes at events too.
        changes = np.zeros(len(rows), dtype=bool)
        for column in covariates:
            codes = pd.factorize(column.iloc[rows.row])[0]
            changes |= codes != np.roll(codes, -1)
        if changes[ones].mean() < 0.2:
            inner &= (counts > 0) | ~changes
    ended = counts[inner]
    return bool((ended == 1).mean() >= _ONES and (ended == 0).mean() <= _ZEROS)


def _on_a_schedule(rows: Intervals) -> bool:
    """Tell whether the typical time is shared by most subjects."""
    subjects = len(np.unique(rows.subject))
    _, time, sharing = np.unique(rows.stop, return_inverse=True, return_counts=True)
    return subjects > 2 and bool(np.median(sharing[time]) > 0.7 * subjects)
