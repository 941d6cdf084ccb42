"""The time of each visit in a wide table: from headers, from a list or from paired columns."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from panelcount.data import wide_headers as headers
from panelcount.data.table import Table, plain_column
from panelcount.errors import DataError, first_few
from panelcount.io.grid import as_text
from panelcount.io.notation import Notation


def find_visits(
    wide: Table, counts: headers.ColumnChoice, times: Any, notation: Notation
) -> tuple[list[Hashable], list[Hashable], np.ndarray]:
    """Give the columns of counts and of times, in order, and each subject's time at each visit."""
    if times is not None and not isinstance(times, str):
        if not pd.api.types.is_list_like(times, allow_sets=False):
            raise TypeError("times must be a list of times or of columns, or the columns' prefix.")
        times = list(times)
    paired = isinstance(times, str) or any(isinstance(t, str) and t in wide for t in times or ())
    if paired and counts is None:
        raise DataError("With columns of times, also name the columns of counts with counts=.")
    names = headers.find_columns(wide, counts, "counts")
    if paired:
        times, by_number = headers.find_columns(wide, times, "times"), isinstance(times, str)
        if by_number or isinstance(counts, str):
            names, times = headers.pair_up(names, times)
    if times is not None and len(times) != len(names):
        raise DataError(f"times= gives {len(times)} times for {len(names)} columns of counts.")
    if paired:
        if both := [name for name in names if name in times]:
            raise DataError(f"Column {both[0]!r} is in both counts= and times=.")
        return names, times, _own_times(wide, times, notation)

    if times is None:
        moments = as_moments(headers.header_times(names, notation), "The headers", notation)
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
        values = headers.read_moments(texts, what, notation).iloc[codes]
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
