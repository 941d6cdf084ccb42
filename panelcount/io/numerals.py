"""Numbers written with a decimal point or a decimal comma."""

import re

import numpy as np
import pandas as pd

MARKS = (".", ",")

_SPACERS = " \u00a0\u202f\u2009'\u2019"
# Full-width digits and marks, and the typographic minus.
_PLAIN = {0xFF00 + code - 0x20: code for code in b"0123456789+-.,"} | {0x2212: ord("-")}


def _pattern(mark: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{thousands}{_SPACERS}])\d{{3}}(?:\1\d{{3}})*"
    in_lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    digits = rf"(?:\d+|{grouped}{in_lakhs})(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[-+]?(?:(?:{digits})(?:e[-+]?\d+)?|inf|infinity)", re.I | re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("", "", "," + _SPACERS),
    ",": str.maketrans(",", ".", "." + _SPACERS),
}


def read_numbers(texts: pd.Series) -> dict[str, pd.Series]:
    """Read text under each decimal mark, with NaN where it is then not a number."""
    if not "".join(texts).isascii():
        texts = texts.str.translate(_PLAIN)
    readings = {}
    for mark, pattern in _PATTERNS.items():
        fits = texts.str.fullmatch(pattern).to_numpy(dtype=bool)
        numbers = np.full(len(texts), np.nan)
        numbers[fits] = texts[fits].str.translate(_TO_PYTHON[mark]).to_numpy().astype(float)
        readings[mark] = pd.Series(numbers, index=texts.index)
    return readings
