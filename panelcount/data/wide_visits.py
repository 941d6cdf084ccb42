"""The time of each visit in a wide table: from headers, from a list or from paired columns."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelcount.data.table import Table, plain_column
from panelcount.errors import DataError, first_few
from panelcount.io import dates
from panelcount.io.grid import as_text
from panelcount.io.notation import Notation, choose

# A list of columns, or the prefix that they share.
ColumnChoice = Sequence[Hashable] | str | None

_PARTS = re.compile(r"(\D*?)((?:(?<![^_ ])-|^[.,])?\d(?:.*\d)?)(\D*)", re.DOTALL)
# R puts an X before a header that begins with a digit.
_TIME_WORD = re.compile(r"|x|t|time|[hdwmy]|(?:hour|hr|day|week|wk|month|mo|year|yr)s?")
_JOINERS = re.compile(r"[\W_]+")


@dataclass(frozen=True)
class _Header:
    """A name such as ``Week_3``: the words before and after its figures, and those figures."""

    before: str
    figures: str
    after: str

    @property
    def words(self) -> tuple[str, str]:
        return self.before, self.after


def find_visits(
    wide: Table, counts: ColumnChoice, times: Any, notation: Notation
) -> tuple[list[Hashable], list[Hashable], np.ndarray]:
    """Give the columns of counts and of times, in order, and each subject's time at each visit."""
    if times is not None and not isinstance(times, str):
        if not pd.api.types.is_list_like(times, allow_sets=False):
            raise TypeError("times must be a list of times or of columns, or the columns' prefix.")
        times = list(times)
    paired = isinstance(times, str) or any(isinstance(t, str) and t in wide for t in times or ())
    if paired and counts is None:
        raise DataError("With columns of times, also name the columns of counts with counts=.")
    names = _find_columns(wide, counts, "counts")
    if paired:
        times, by_number = _find_columns(wide, times, "times"), isinstance(times, str)
        if by_number or isinstance(counts, str):
            names, times = _pair_up(names, times)
    if times is not None and len(times) != len(names):
        raise DataError(f"times= gives {len(times)} times for {len(names)} columns of counts.")
    if paired:
        if both := [name for name in names if name in times]:
            raise DataError(f"Column {both[0]!r} is in both counts= and times=.")
        return names, times, _own_times(wide, times, notation)

    if times is None:
        moments = as_moments(_header_times(names, notation), "The headers", notation)
    else:
        moments = as_moments(pd.Series(times), "times=", notation)
    if (same := pd.Series(moments).duplicated(keep=False).to_numpy()).any():
        raise DataError(
            f"The columns {first_few(repr(names[i]) for i in np.flatnonzero(same))} do not each "
            "have a time of their own. Correct their headers, or check counts= and times=."
        )
    order = np.argsort(moments)
    return [names[i] for i in order], [], np.broadcast_to(moments[order], (len(wide), len(names)))


def as_moments(values: pd.Series, what: str, notation: Notation) -> np.ndarray:
    """Give times with none missing as floats, dates or durations."""
    values = plain_column(values)
    if values.isna().any():
        raise DataError(f"{what} has a missing value. Fill it in.")
    if values.dtype.kind not in "iufmM":
        codes, distinct = pd.factorize(values)
        texts = pd.Series([as_text(value).strip() for value in distinct], dtype=object)
        values = _read_moments(texts, what, notation).iloc[codes]
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return values.to_numpy(dtype=object)
    return values.to_numpy(dtype=float if values.dtype.kind in "iuf" else None)


def _own_times(wide: Table, names: list[Hashable], notation: Notation) -> np.ndarray:
    """Read the columns of times together, since they share one way of writing them."""
    known = np.array([wide[name].notna() for name in names])
    if not known.any():
        raise DataError(f"The columns {first_few(map(repr, names))} hold no times.")
    cells = pd.concat([wide[name].dropna() for name in names if wide[name].notna().any()])
    moments = as_moments(cells, "times=", notation)
    position = np.where(known.ravel(), np.cumsum(known) - 1, -1)
    return pd.api.extensions.take(moments, position, allow_fill=True).reshape(known.shape).T


def _folded(words: str) -> str:
    return _JOINERS.sub("", words).casefold()


def _split(names: Sequence[Hashable]) -> dict[Hashable, _Header]:
    """Take apart the names that hold figures."""
    texts = pd.Series([as_text(name).strip() for name in names], dtype=object)
    headers = {}
    for name, text, is_date in zip(names, texts, dates.look_like_dates(texts), strict=True):
        if is_date:
            headers[name] = _Header("", text, "")
        elif parts := _PARTS.fullmatch(text):
            headers[name] = _Header(_folded(parts[1]), parts[2], _folded(parts[3]))
    return headers


def _find_columns(table: Table, wanted: ColumnChoice, argument: str) -> list[Hashable]:
    """Give the columns in a list, those with a prefix, or by default those named by a time."""
    if wanted is not None and not isinstance(wanted, str):
        if not pd.api.types.is_list_like(wanted, allow_sets=False) or not len(wanted := [*wanted]):
            raise TypeError(f"{argument} must be a list of columns, or the prefix they share.")
        spelled = {as_text(name): name for name in table.names}
        names = [name if name in table else spelled.get(as_text(name), name) for name in wanted]
        if len(set(names)) < len(names):
            raise DataError(f"{argument}= names a column twice.")
        return [table[name].name for name in names]

    headers = _split(table.names)
    if wanted is None:
        names = [name for name, header in headers.items() if _is_time(header)]
        # Beside a second run such as n1 and n2, the columns t1 and t2 would not hold counts.
        runs = sum(size > 1 for size in Counter(h.words for h in headers.values()).values())
        if len(names) < 2 or runs > 1:
            raise DataError(
                "The headers do not show one run of times, such as 3, week_3 or 2024-01-31. Name "
                "the columns of counts with counts=, as a list or the prefix they share, and give "
                f"times= unless the numbers in their headers are the times. {table.listing()}"
            )
        stems = {headers[name].before for name in names}
        names = [name for name, header in headers.items() if header.before in stems]
    else:
        names = [name for name, header in headers.items() if header.before == _folded(wanted)]
        if not names:
            raise DataError(
                f"No column is named {wanted!r} followed by a number or a date, as {argument}= "
                f"asks. {table.listing()}"
            )
    _require_alike(names, headers, f"List the right columns in {argument}=")
    return names


def _is_time(header: _Header) -> bool:
    return bool(_TIME_WORD.fullmatch(header.before + header.after))


def _require_alike(names: list[Hashable], headers: dict[Hashable, _Header], fix: str) -> None:
    """Refuse a mix such as week_2 and month_3, whose numbers are not on one scale."""
    kinds = {tuple(w.removesuffix("s") for w in headers[name].words): name for name in names[::-1]}
    if len(kinds) > 1:
        raise DataError(
            f"The headers {first_few(map(repr, reversed(kinds.values())))} are not of one kind. "
            f"{fix}, and give times= if their headers are not times in one unit."
        )


def _header_times(names: list[Hashable], notation: Notation) -> pd.Series:
    """Read the number or date in each header."""
    headers = _split(names)
    if bare := [name for name in names if name not in headers]:
        raise DataError(
            f"The headers {first_few(map(repr, bare))} hold no time. Give the time of each column "
            "of counts with times=."
        )
    _require_alike(names, headers, "Check counts=")
    if all(isinstance(name, int | float) for name in names):
        return pd.Series(names, dtype=float)
    texts = pd.Series([headers[name].figures for name in names], dtype=object)
    return _read_moments(texts, "The row of headers", notation)


def _read_moments(texts: pd.Series, what: str, notation: Notation) -> pd.Series:
    """Read text that must be all numbers or all dates."""
    numbers = notation.numbers(texts)
    if (times := choose(numbers, texts, what, "decimal", "from_wide")) is not None:
        return times
    days = notation.dates(texts)
    if (times := choose(days, texts, what, "dayfirst", "from_wide")) is not None:
        dates.warn_of_doubts(what, texts, times, notation.dayfirst is not None)
        return times
    unread = min((values.isna() for values in (*numbers.values(), *days.values())), key=sum)
    raise DataError(
        f"{what} must give only numbers or only dates, but has "
        f"{first_few(map(repr, texts[unread].unique()))}. Correct these, or check counts= and "
        "times=."
    )


def _pair_up(
    counts: list[Hashable], times: list[Hashable]
) -> tuple[list[Hashable], list[Hashable]]:
    """Match columns such as ``n_2`` and ``date_2`` by their numbers, in the order of these."""
    numbered = []
    for names in (counts, times):
        figures = {name: header.figures for name, header in _split(names).items()}
        numbered.append({int(text): name for name, text in figures.items() if text.isdecimal()})
    shared = sorted(numbered[0].keys() & numbered[1].keys())
    paired = [columns[number] for columns in numbered for number in shared]
    if single := [name for name in (*counts, *times) if name not in paired]:
        raise DataError(
            f"The columns {first_few(map(repr, single))} have no partner with the same number. "
            "Give counts= and times= as lists in matching order."
        )
    return paired[: len(shared)], paired[len(shared) :]
