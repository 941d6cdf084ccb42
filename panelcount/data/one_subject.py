"""A table with no ids: the record of one machine, or of many subjects whose ids were forgotten."""

import re
from collections.abc import Collection, Hashable

import numpy as np

from panelcount.data.table import Table
from panelcount.errors import first_few
from panelcount.numerics.arrays import Floats

_ID_WORDS = (
    "subject|subj|patient|pat|participant|person|individual|animal|unit|machine|system|engine|"
    "vehicle|device|serial|case|customer|user|trap"
)
_ID_NAME = re.compile(
    rf"(?i:({_ID_WORDS})s?[\W_]?(id|no|nr|num|number|code|name)?|[ps]t?id|usubjid|id[\W_].*|.*[\W_]id)"
    r"|.*[a-z]I[Dd]"
)


def id_like(table: Table, used: Collection[Hashable] = ()) -> list[Hashable]:
    """List the columns, other than those `used`, that vary and are named as ids often are."""
    named = [n for n in table.names if n not in used and _ID_NAME.fullmatch(str(n).strip())]
    return [name for name in named if table[name].astype(str).nunique() > 1]


def why_not_one(table: Table, times: Floats, types: str | None, visits: bool) -> str | None:
    """Say why rows at some times cannot be taken as one subject's; None if they can."""
    if names := id_like(table, [types]):
        return f"Is it {first_few(map(repr, names))}?"
    kind = np.zeros(len(table)) if types is None else table[types].factorize()[0]
    order = np.argsort(kind, kind="stable")
    steps = np.diff(times[order])[np.diff(kind[order]) == 0]
    if (steps < 0).any() or (visits and (steps == 0).any()):
        return "The rows of a single machine need no id, but then their times must rise."
    return None
