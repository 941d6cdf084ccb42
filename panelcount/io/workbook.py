"""One sheet of an xlsx workbook as a grid of cells."""

import datetime
import io
import warnings
import zipfile
import zlib
from contextlib import closing
from itertools import zip_longest
from typing import Any

import pandas as pd

from panelcount.errors import DataError, first_few, suggestion
from panelcount.io import file_limits
from panelcount.io.grid import Grid

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError)
_DAMAGE_IN_PARTS = (LookupError, TypeError, ValueError, AttributeError)
_SAMPLE_ROWS = 1_000


def read_workbook(raw: bytes, sheet: str | None) -> Grid:
    """Read the values that the workbook stores; no formula is ever worked out."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            # zipfile never unpacks more than these declared sizes.
            size = sum(part.file_size for part in archive.infolist())
        file_limits.check_size(size, file_limits.MAX_UNPACKED_BYTES, "bytes when unpacked")
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it would not be able to save again.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            rows = _read_rows(raw, sheet)
    except DataError:
        raise
    except (*_DAMAGE, *_DAMAGE_IN_PARTS) as error:
        raise DataError(
            "The file is a damaged workbook, or an archive of another kind. Save the table again "
            "as xlsx or CSV."
        ) from error
    columns = dict(enumerate(zip_longest(*rows), start=1))
    return Grid(pd.DataFrame(columns, index=range(1, len(rows) + 1), dtype=object)).trimmed()


def _open(raw: bytes, formulas: bool) -> Any:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(raw), read_only=True, data_only=not formulas, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    return book


def _read_rows(raw: bytes, name: str | None) -> list[list[object]]:
    from openpyxl.cell.read_only import EMPTY_CELL

    rows, width, valueless = [], 0, set[str]()
    with closing(_open(raw, formulas=False)) as book:
        sheet = _choose_sheet(book, name)
        for cells in sheet.iter_rows():
            rows.append([_value(cell) for cell in cells])
            width = max(width, len(cells), 1)
            file_limits.check_size(len(rows), file_limits.MAX_SHEET_ROWS, "rows in a sheet")
            file_limits.check_shape(len(rows), width)
            valueless.update(
                cell.coordinate
                for cell in cells
                if cell.value is None and cell is not EMPTY_CELL and cell.data_type == "n"
            )
    if valueless:
        _refuse_unsolved_formulas(raw, sheet.title, valueless)
    return rows


def _value(cell: Any) -> object:
    """Give a number, a date, a duration, text or None."""
    value = cell.value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.time):
        return datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, int) and len(shown := cell.number_format) > 1 and not shown.strip("0"):
        return str(value).zfill(len(shown))  # An id stored as 7 and shown as 007.
    return value


def _choose_sheet(book: Any, name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None:
        if name not in sheets:
            raise DataError(
                f"The workbook has no sheet {name!r}.{suggestion(name, sheets)} Its sheets are "
                f"{first_few(map(repr, sheets), 20)}."
            )
        return sheets[name]
    visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    tables = [title for title in visible if _holds_table(sheets[title])] or visible
    if len(tables) != 1:
        raise DataError(
            f"Each of the sheets {first_few(map(repr, tables or sheets), 20)} could hold the "
            "table. Say which with read_data(..., sheet=)."
        )
    return sheets[tables[0]]


def _holds_table(sheet: Any) -> bool:
    """Tell a table, with two rows of two cells or more, from notes or an empty sheet."""
    rows = sheet.iter_rows(max_row=_SAMPLE_ROWS, values_only=True)
    wide = (row for row in rows if len(row) - row.count(None) > 1)
    return next(wide, None) is not None and next(wide, None) is not None


def _refuse_unsolved_formulas(raw: bytes, title: str, valueless: set[str]) -> None:
    """Keep a formula with no stored result from passing for a missing value."""
    with closing(_open(raw, formulas=True)) as book:
        unsolved = [
            cell.coordinate
            for cells in book[title].iter_rows()
            for cell in cells
            if cell.data_type == "f" and cell.coordinate in valueless
        ]
    if unsolved:
        raise DataError(
            f"Cells {first_few(unsolved)} hold formulas with no stored result. Open the workbook "
            "in a spreadsheet program and save it again."
        )
