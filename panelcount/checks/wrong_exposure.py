"""An exposure that is not the row's own time at risk."""

import re

import numpy as np

from panelcount.checks.evidence import Evidence
from panelcount.data.intervals import read_exposure
from panelcount.numerics.arrays import Floats

_FEWEST = 10
_SPAN = "(t|time|years?|yrs?|months?|weeks?|days?|py|pt|fu|followup|exposure|dur|duration)"
_LOGARITHM = re.compile(f"(log|ln){_SPAN}|l(time|years?|days?|py)")


def wrong_exposure(evidence: Evidence) -> str | None:
    """Notice a logarithm, a time since entry or a subject's whole follow-up given as exposure."""
    name = evidence.roles.exposure
    if name is None:
        return None
    exposure = read_exposure(evidence.table, evidence.roles)[evidence.rows.row]
    if _LOGARITHM.fullmatch(re.sub(r"[\W_]", "", name.lower())):
        seems, fix = "a logarithm, as an offset is", "Pass the time at risk itself"
    elif span := _longer_span(evidence, exposure):
        seems = span
        fix = "Leave out exposure=, as the times give each interval's length"
    else:
        return None
    return (
        f"The exposure {name!r} seems to be {seems}, but it is being read as each row's own time "
        f"at risk. {fix}. If it is that, pass confirm='exposure'."
    )


def _longer_span(evidence: Evidence, exposure: Floats) -> str | None:
    """Name what the exposure measures, in any unit, if that is more than its row."""
    rows, roles = evidence.rows, evidence.roles
    later = ~rows.processes.opens
    if later.sum() < _FEWEST or evidence.cumulative:
        return None
    if roles.end_to_end:
        # Intervals may lengthen by design, so the name must also be that of a time.
        rises = (exposure > np.roll(exposure, 1))[later].all()
        return "the time since entry" if rises and roles.time in ("t", "time", "stop") else None
    length = rows.stop - rows.start
    if np.ptp(exposure) == 0 or _proportional(exposure, length):
        return None
    if _proportional(exposure, rows.stop):
        return "the time since entry"
    totals = (rows.processes.sum(length), rows.stop[rows.processes.last])
    whole = any(_proportional(exposure, total[rows.processes.owner]) for total in totals)
    return "the subject's whole follow-up" if whole else None


def _proportional(values: Floats, span: Floats) -> bool:
    """Tell whether nearly all values are one multiple of a span, but for rounding."""
    ratio = values[span > 0] / span[span > 0]
    return len(ratio) > 0 and bool(np.isclose(ratio, np.median(ratio), 0.01, 0).mean() > 0.95)
