"""Values as built-in types and numpy arrays, which pickle alike under every version of pandas.

Anything that needs rebuilding becomes a tuple that starts with a tag. The tags are part of the
format of saved results: add to them, but never change one.
"""

import datetime
import decimal
import uuid
from typing import Any

import numpy as np
import pandas as pd

_STANDARD = (datetime.date, datetime.time, datetime.timedelta, decimal.Decimal, uuid.UUID, range)


def pack(value: Any) -> Any:
    """Reduce a value to plain ones; a TypeError if it is of a kind with no plain form."""
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        return value.item()
    if value is None or type(value) in (bool, int, float, complex, str, bytes, *_STANDARD):
        return value
    if type(value) is list:
        return [pack(item) for item in value]
    if type(value) is dict:
        return {pack(key): pack(item) for key, item in value.items()}
    if type(value) is tuple:
        return ("tuple", *map(pack, value))
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype != object:
            return value
        return ("objects", value.shape, [pack(item) for item in value.flat])
    return _pack_pandas(value)


def _pack_pandas(value: Any) -> tuple[Any, ...]:
    if value is pd.NA or value is pd.NaT:
        return ("missing", str(value))
    if isinstance(value, pd.Timestamp):
        return ("timestamp", value.asm8, value.tz and _zone(value))
    if isinstance(value, pd.Timedelta):
        return ("timedelta", value.asm8)
    if isinstance(value, pd.Period):
        return ("period", value.ordinal, value.freqstr)
    if isinstance(value, pd.Interval):
        return ("interval", pack(value.left), pack(value.right), value.closed)
    if isinstance(value, pd.Categorical):
        return ("categorical", np.array(value.codes), pack(value.categories), bool(value.ordered))
    if isinstance(value, pd.MultiIndex):
        return ("multiindex", *(pack(value.get_level_values(i)) for i in range(value.nlevels)))
    if isinstance(value, pd.RangeIndex):
        return ("index", range(value.start, value.stop, value.step), pack(value.name))
    if isinstance(value, pd.Index):
        return ("index", _pack_cells(value), pack(value.name))
    if isinstance(value, pd.Series):
        return ("series", _pack_cells(value), pack(value.index), pack(value.name))
    raise TypeError(f"A {type(value).__name__} has no plain form.")


def _pack_cells(values: Any) -> Any:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return pack(values.array)
    return pack(np.array(values) if isinstance(values.dtype, np.dtype) else list(values))


def _zone(moment: Any) -> str | float:
    """Name a time zone, or give its offset in seconds if it has no name."""
    name = getattr(moment.tz, "key", None) or getattr(moment.tz, "zone", None)
    return str(name) if name else float(moment.utcoffset().total_seconds())


def _timestamp(moment: np.datetime64, zone: str | float | None) -> Any:
    if zone is None:
        return pd.Timestamp(moment)
    tz = zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
    return pd.Timestamp(moment).tz_localize("UTC").tz_convert(tz)


def _objects(shape: tuple[int, ...], items: list[Any]) -> np.ndarray:
    return np.fromiter(map(unpack, items), dtype=object, count=len(items)).reshape(shape)


_REBUILD: dict[str, Any] = {
    "tuple": lambda *items: tuple(map(unpack, items)),
    "objects": _objects,
    "missing": lambda text: pd.NaT if text == "NaT" else pd.NA,
    "timestamp": _timestamp,
    "timedelta": pd.Timedelta,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": lambda left, right, closed: pd.Interval(unpack(left), unpack(right), closed),
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(
        codes, unpack(levels), ordered
    ),
    "multiindex": lambda *levels: pd.MultiIndex.from_arrays([unpack(level) for level in levels]),
    "index": lambda cells, name: pd.Index(unpack(cells), name=unpack(name), tupleize_cols=False),
    "series": lambda cells, index, name: pd.Series(unpack(cells), unpack(index), name=unpack(name)),
}


def unpack(value: Any) -> Any:
    """Undo `pack`."""
    if isinstance(value, tuple):
        return _REBUILD[value[0]](*value[1:])
    if isinstance(value, list):
        return [unpack(item) for item in value]
    if isinstance(value, dict):
        return {unpack(key): unpack(item) for key, item in value.items()}
    return value
