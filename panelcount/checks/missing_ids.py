"""A table with no ids that may not be one machine's, or a subject in each row."""

from collections.abc import Hashable

import numpy as np

from panelcount.checks.evidence import Evidence
from panelcount.data.one_subject import id_like
from panelcount.errors import first_few
from panelcount.formula.expression import columns_of

_FIX = "Name the subject with groups=. If that reading is right, pass confirm='id'."


def missing_ids(evidence: Evidence) -> str | None:
    """Look for columns that could tell subjects apart, and for records that end early."""
    table, roles, intervals = evidence.table, evidence.roles, evidence.intervals
    if roles.groups:
        return None
    used = [*roles.columns, *columns_of([evidence.formula.response])]
    if not roles.one_subject:
        if not (names := [n for n in id_like(table, used) if table[n].nunique() < len(table)]):
            return None
        return (
            f"The table has no column 'id', so each row is taken as a subject, yet "
            f"{first_few(map(repr, names))} repeats. {_FIX}"
        )
    covariates = columns_of(evidence.formula.factors.values())
    sizes = {name: table[name].astype(str).nunique() for name in table.names if name not in used}
    signs = [
        f"{name!r} varies"
        for name, size in sizes.items()
        if size > 1
        if name in covariates or (size < len(table) and not _labels_the_events(evidence, name))
    ]
    if roles.observation.has_history and roles.start is None:
        rows = intervals.table_rows
        last = np.isin(rows.last, intervals.processes.last)
        if ((rows.sum(evidence.counts) == 0) & ~last).any():
            signs.append("rows before the last end with no event")
    if not signs:
        return None
    return f"The table has no column 'id', so it is taken as one subject's, yet {first_few(signs)}. {_FIX}"


def _labels_the_events(evidence: Evidence, name: Hashable) -> bool:
    """Tell whether a column has one value on all rows with events, and that value on no other."""
    intervals = evidence.intervals
    values = evidence.table[name].astype(str).to_numpy()[intervals.row]
    with_events = evidence.counts > 0
    return bool(with_events.any() and ((values == values[with_events][0]) == with_events).all())
