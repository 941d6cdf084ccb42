"""The choice between two ways to read the same text, such as 1.234 or 01/02/2024."""

from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from panelcount.errors import DataError
from panelcount.io.grid import as_text


def complete(readings: Mapping[Any, pd.Series]) -> list[Any]:
    """List the conventions under which every value can be read."""
    return [convention for convention, values in readings.items() if values.notna().all()]


def choose(
    readings: Mapping[Any, pd.Series],
    texts: pd.Series,
    what: str,
    argument: str,
    function: str,
    evidence: Collection[Any] = (),
) -> pd.Series | None:
    """Give the only reading of all of `texts`, or None if there is none.

    Between two that differ, `evidence` decides if it holds a single convention. Otherwise the error
    asks for the `argument` of `function`.
    """
    possible = complete(readings)
    if len(possible) < 2:
        return readings[possible[0]] if possible else None
    one, other = (readings[convention] for convention in possible)
    if one.equals(other):
        return one
    if len(evidence) == 1:
        return readings[next(iter(evidence))]
    at = (one != other).idxmax()
    raise DataError(
        f"{what} can be read in two ways: {texts[at]!r} is {as_text(one[at])} with "
        f"{function}(..., {argument}={possible[0]!r}) and {as_text(other[at])} with "
        f"{argument}={possible[1]!r}. Pass the right one."
    )


def allowed(readings: Mapping[Any, pd.Series], given: Any) -> dict[Any, pd.Series]:
    """Keep only the convention that the user gave, if there is one."""
    return dict(readings) if given is None else {given: readings[given]}
