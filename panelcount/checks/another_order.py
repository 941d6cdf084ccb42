"""A column taken from a table whose rows are in another order than the fitted one's."""

import numpy as np
import pandas as pd

from panelcount.checks.evidence import Evidence
from panelcount.checks.time_in_disguise import outside_vectors
from panelcount.data.table import plain_column


def another_order(evidence: Evidence) -> str | None:
    """Notice ``d.x`` or ``d['x']``, where `d` has the fitted subjects or times in other rows."""
    formula = evidence.formula
    for factor in (formula.response, *formula.factors.values()):
        for binding in factor.bindings.values():
            if (
                isinstance(binding.value, pd.DataFrame)
                and _is_reordered(evidence, binding.value)
                and next(outside_vectors(evidence, factor), None) is not None
            ):
                return (
                    f"{factor.code} is paired with the table's rows by position, but the rows of "
                    f"{binding.name!r} are in another order. Make it a column of the table, and write "
                    "its name alone. If the pairs are right, pass confirm='order'."
                )
    return None


def _is_reordered(evidence: Evidence, other: pd.DataFrame) -> bool:
    if len(other) != len(evidence.table):
        return False
    for name in (*evidence.roles.groups, evidence.roles.time):
        if list(other.columns).count(name) == 1:
            both = pd.concat([evidence.table[name], plain_column(other[name])])
            ours, theirs = pd.factorize(both)[0].reshape(2, -1)
            if (ours != theirs).any() and np.array_equal(np.sort(ours), np.sort(theirs)):
                return True
    return False
