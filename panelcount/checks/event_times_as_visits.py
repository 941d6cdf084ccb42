"""A list of event times, fitted as if the rows were visits."""

import numpy as np
import pandas as pd

from panelcount.checks.evidence import Evidence
from panelcount.numerics.arrays import Flags

_FEWEST = 5
# Tied events may be summed in a row, and a few rows may end for no reason that the table shows.
# Counts between visits do not come near both of these shares.
_ONES, _ZEROS = 0.75, 0.02


def event_times_as_visits(evidence: Evidence) -> str | None:
    """Notice that rows end when, and only when, there is an event."""
    roles = evidence.roles
    if evidence.stated or not roles.observation.interval_censored or roles.end_to_end:
        return None
    if not looks_like_events(evidence):
        return None
    return (
        f"Rows end at events of {evidence.formula.response.code!r}, as in a list of event times, "
        "but they are being read as visits, with the events somewhere between. Pass "
        "observed='exact' (to nhpp or cox; gee takes only visits) if they are event times, or "
        "observed='panel' if they are visits."
    )


def looks_like_events(evidence: Evidence) -> bool:
    """Tell whether nearly every row before a subject's last holds one event."""
    rows, counts = evidence.rows, evidence.row_counts
    inner = ~evidence.last & ((counts > 0) | (np.roll(rows.start, -1) <= rows.stop))
    ones = inner & (counts == 1)
    if ones.sum() < max(_FEWEST, 0.2 * inner.sum()) or _on_a_schedule(evidence):
        return False
    if (inner & (counts == 0)).any():
        # Rows are also cut where a covariate changes; that says nothing if it changes at events too.
        changes = _before_a_change(evidence)
        if changes[ones].mean() < 0.2:
            inner &= (counts > 0) | ~changes
    ended = counts[inner]
    return bool((ended == 1).mean() >= _ONES and (ended == 0).mean() <= _ZEROS)


def _on_a_schedule(evidence: Evidence) -> bool:
    """Tell whether the typical time is shared by most subjects."""
    rows = evidence.sample[~evidence.last[evidence.sample]]
    subjects = len(np.unique(evidence.rows.subject[rows]))
    _, time, sharing = np.unique(evidence.rows.stop[rows], return_inverse=True, return_counts=True)
    return subjects > 2 and bool(np.median(sharing[time]) > 0.7 * subjects)


def _before_a_change(evidence: Evidence) -> Flags:
    changes = np.zeros(len(evidence.rows), dtype=bool)
    for name in evidence.covariates:
        codes = pd.factorize(evidence.table[name])[0][evidence.rows.row]
        changes |= codes != np.roll(codes, -1)
    return changes
