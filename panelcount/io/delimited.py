"""Delimited text as a grid of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd

from panelcount.errors import DataError
from panelcount.io import file_limits
from panelcount.io.grid import Grid

# In order of preference: commas are also found in numbers and names, the others seldom are.
_SEPARATORS = ("\t", ";", ",", "|")
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 200, 1_000_000


def read_delimited(text: str, sep: str | None) -> Grid:
    """Split text whose lines end in a line feed."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):  # Excel's own line
        sep, text = sep or declared[1], text[declared.end() - 1 :]
    if not text.strip():
        raise DataError("The file is empty.")
    sep = sep or _find_separator(text[:_SAMPLE_CHARACTERS])
    file_limits.check_size(text.count(sep) + text.count("\n"), file_limits.MAX_CELLS, "cells")
    try:
        fields = np.fromiter(map(len, _rows(text, sep)), dtype=int)
        file_limits.check_shape(len(fields), width := int(fields.max()))
        cells = pd.read_csv(
            io.StringIO(text),
            sep=sep,
            header=None,
            names=range(1, width + 1),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except (csv.Error, pd.errors.ParserError) as error:
        row = re.search(r"starting at row (\d+)", str(error))
        where = f" in row {int(row[1]) + 1}" if row else ""
        raise DataError(
            f'A cell{where} never ends. Look for a quotation mark (") that is not closed.'
        ) from None
    cells.index += 1
    quoted = text.rstrip().rpartition("\n")[2].startswith('"')
    return Grid(cells, sep, pd.Series(fields, index=cells.index), quoted).trimmed()


def _rows(text: str, sep: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True)


def _find_separator(text: str) -> str:
    """Find the separator that splits the most rows alike, and into the most fields."""
    if re.match(r'"[^"\n]*"( "[^"\n]*")+\n', text):  # as R's write.table() has it
        return " "
    agreeing, splits = {}, {}
    for sep in _SEPARATORS:
        try:
            widths = Counter(map(len, islice(_rows(text, sep), _SAMPLE_ROWS)))
        except csv.Error:
            continue
        usual = [(rows, width) for width, rows in widths.items() if width > 1]
        if usual:
            rows, width = max(usual)
            if rows == widths.total() - widths[0] > 1 and sep in "\t;":
                return sep
            agreeing[sep], splits[sep] = rows, rows * (width - 1)
    if not splits:
        rows_in_words = text.splitlines()[1:_SAMPLE_ROWS]
        words = {len(row.split()) for row in rows_in_words if row.strip()}
        return " " if len(words) == 1 and words.pop() > 2 else ","
    best = max(splits, key=lambda sep: (splits[sep], agreeing[sep]))
    steadiest = max(agreeing, key=lambda sep: agreeing[sep])
    if agreeing[steadiest] > agreeing[best]:
        raise DataError(
            f"Columns could be separated by {best!r} or by {steadiest!r}. Say which with "
            "read_data(..., sep=)."
        )
    return best
