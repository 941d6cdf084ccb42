"""New rows given in the model's unit of time, where the table's own unit is expected."""

import numpy as np

from panelcount.checks.evidence import Evidence
from panelcount.data.roles import ColumnRoles
from panelcount.numerics.arrays import Floats

_BEYOND = 1.5  # how far past follow-up people ordinarily predict


def fitted_span(evidence: Evidence) -> list[float] | None:
    """Give an early time and the last one, if ``time_unit=`` rescales a column of numbers."""
    if not isinstance(unit := evidence.roles.time_unit, float) or unit == 1:
        return None
    stop = evidence.rows.stop
    return [float(np.quantile(stop[evidence.sample], 0.05)), float(stop.max())]


def two_units(roles: ColumnRoles, span: list[float], times: Floats) -> str | None:
    """Notice times that all miss the fitted `span`, and would lie in it had they not been divided."""
    (early, last), unit = span, float(roles.time_unit or 1)
    if not (times := times[times > 0]).size:
        return None
    outside = times.max() < early if unit > 1 else times.min() > _BEYOND * last
    if not outside or times.max() * unit > _BEYOND * last:
        return None
    return (
        f"New rows are read like the fitted table, so {roles.time!r} is divided by time_unit="
        f"{unit:g}: {times.max() * unit:g} becomes {times.max():.3g}, where follow-up runs to "
        f"{last:.3g}. If these times are already in the model's unit, multiply them by {unit:g}. "
        "If they are right, fit with confirm='time_unit'."
    )
