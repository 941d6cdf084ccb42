"""How text writes numbers and dates, and the choice between two readings, as of 1.234."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TypeVar

import pandas as pd

from panelcount.arguments import check_choice, check_flag
from panelcount.errors import DataError
from panelcount.io.dates import read_dates
from panelcount.io.grid import as_text
from panelcount.io.numerals import MARKS, read_numbers

Convention = TypeVar("Convention", str, bool)


@dataclass(frozen=True)
class Notation:
    """The decimal mark and the order of day and month, where the user gave them."""

    decimal: str | None = None
    dayfirst: bool | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (*MARKS, None))
        if self.dayfirst is not None:
            check_flag("dayfirst", self.dayfirst)

    def numbers(self, texts: pd.Series) -> dict[str, pd.Series]:
        """Read text under each decimal mark that is possible."""
        return {k: read for k, read in read_numbers(texts).items() if self.decimal in (None, k)}

    def dates(self, texts: pd.Series) -> dict[bool, pd.Series]:
        """Read text under each order of day and month that is possible."""
        return {k: read for k, read in read_dates(texts).items() if self.dayfirst in (None, k)}


def complete(readings: Mapping[Convention, pd.Series]) -> list[Convention]:
    """List the conventions under which every value can be read."""
    return [convention for convention, values in readings.items() if values.notna().all()]


def choose(
    readings: Mapping[Convention, pd.Series],
    texts: pd.Series,
    what: str,
    argument: str,
    function: str,
    evidence: Collection[Convention] = (),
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
