"""Times since the origin, written back as the numbers, durations or dates of the user's table."""

import numpy as np
import pandas as pd

from panelcount.data.clock import _DAYS, _moments, read_times
from panelcount.data.layout import Layout
from panelcount.data.table import Table
from panelcount.numerics.arrays import Floats


def write_times(table: Table, layout: Layout, elapsed: Floats) -> pd.Series:
    """Undo `read_times`, for one time in each row; a row's own time comes back unchanged."""
    own, origin, unit = _moments(table, layout.time), layout.origin, layout.time_unit
    zero = _moments(table, origin) if isinstance(origin, str) else origin
    length = pd.Series(elapsed * (_DAYS[unit] if isinstance(unit, str) else unit or 1.0))
    if own.dtype.kind == "M":
        zero = pd.Series(zero, index=own.index)
        if (zero.dt.tz is None) != (own.dt.tz is None):
            zero, own = zero.dt.tz_localize(None), own.dt.tz_localize(None)
        written = zero + _duration(length)
        if own.dt.tz is not None:
            written = written.dt.tz_convert(own.dt.tz)
    else:
        written = length if zero is None else length + zero
    written = written.where(elapsed != read_times(table, layout.time, origin, unit), own)
    return _duration(written) if table[layout.time].dtype.kind == "m" else written


def _duration(days: pd.Series) -> pd.Series:
    return pd.to_timedelta(np.round(days * 86_400e6).astype(np.int64), unit="us")
