"""The package's errors and warnings, and the wording they share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from itertools import islice
from types import FrameType

from numpy.typing import ArrayLike


class DataError(ValueError):
    """The table, or the formula applied to it, cannot be analysed as it stands.

    Attributes
    ----------
    rows : sequence of int
        The positions in the table of all the rows at fault, if the fault lies in particular rows.
    """

    def __init__(self, message: str, rows: ArrayLike = ()) -> None:
        super().__init__(message)
        self.rows = rows


class DataWarning(UserWarning):
    """The analysis went ahead, but something in the data affects how to read it."""


class ExtrapolationWarning(UserWarning):
    """A prediction lies outside the range of the fitted data."""


def calling_frame() -> tuple[FrameType, int]:
    """Find the nearest frame outside the package, and how far above the caller it is."""
    frame, depth = inspect.currentframe(), -1
    assert frame is not None
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "panelcount":
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points at the user's own line."""
    warnings.warn(message, category, stacklevel=calling_frame()[1] + 1)


def first_few(values: Iterable[object], limit: int = 5) -> str:
    """List the first values, with an ellipsis if there are more."""
    shown = [str(value) for value in islice(values, limit + 1)]
    return ", ".join(shown[:limit] + ["..."] * (len(shown) > limit))


def counted(number: int, noun: str) -> str:
    """Write a count with its noun, as in "1 row" and "2 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(word: object, known: Iterable[object]) -> str:
    """Give a sentence that proposes the nearest known word, or nothing if none is near."""
    spellings = {str(name).lower(): name for name in known}
    nearest = difflib.get_close_matches(str(word).lower(), spellings, n=1)
    return f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""
