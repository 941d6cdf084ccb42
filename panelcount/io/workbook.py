"""One sheet of an xlsx workbook as a grid of cells, and the rules that all workbooks share."""

import datetime
import io
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from itertools import islice, zip_longest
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
        check_unpacked(raw)
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it would not be able to save again.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            return _read_sheet(raw, sheet)
    except DataError:
        raise
    except (*_DAMAGE, *_DAMAGE_IN_PARTS) as error:
        raise DataError(
            "The file is a damaged workbook, or an archive of another kind. Save the table again "
            "as xlsx or CSV."
        ) from error


def check_unpacked(raw: bytes) -> None:
    """Refuse an archive that is too large; zipfile never unpacks more than the declared sizes."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        size = sum(part.file_size for part in archive.infolist())
    file_limits.check_size(size, file_limits.MAX_UNPACKED_BYTES, "bytes when unpacked")


def grid_of(values: Iterable[list[object]]) -> Grid:
    """Gather a sheet's rows. Cells that are only formatted do not count towards its size."""
    rows, width, height = [], 1, 0
    for row in values:
        while row and row[-1] in (None, ""):
            row.pop()
        rows.append(row)
        width, height = max(width, len(row)), len(rows) if row else height
        file_limits.check_size(len(rows), file_limits.MAX_SHEET_ROWS, "rows in a sheet")
        file_limits.check_shape(height, width)
    columns = dict(enumerate(zip_longest(*rows[:height]), start=1))
    return Grid(pd.DataFrame(columns, index=range(1, height + 1), dtype=object)).trimmed()


def _open(raw: bytes, formulas: bool) -> Any:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(raw), read_only=True, data_only=not formulas, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    return book


def _read_sheet(raw: bytes, name: str | None) -> Grid:
    from openpyxl.cell.read_only import EMPTY_CELL

    valueless = set[str]()

    def value(cell: Any) -> object:
        if cell.value is not None:
            return cell_value(cell.value, cell.number_format if type(cell.value) is int else "")
        if cell is not EMPTY_CELL and cell.data_type == "n":
            valueless.add(cell.coordinate)
        return None

    with closing(_open(raw, formulas=False)) as book:
        visible = {sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}
        title = choose_sheet(
            name, visible, lambda t: holds_table(book[t].iter_rows(values_only=True))
        )
        grid = grid_of([*map(value, cells)] for cells in book[title].iter_rows())
    if valueless:
        _refuse_unsolved_formulas(raw, title, valueless)
    return grid


def cell_value(value: object, shown: str = "") -> object:
    """Give a number, a date, a duration or text, from a stored value and its number format."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.time):
        return datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time())
    if (
        isinstance(value, int | float)
        and value % 1 == 0
        and len(shown) > 1
        and not shown.strip("0")
    ):
        return str(int(value)).zfill(len(shown))  # An id stored as 7 and shown as 007.
    return value


def choose_sheet(
    name: str | None, visible: Mapping[str, bool], is_table: Callable[[str], bool]
) -> str:
    """Give the sheet that the user named, or else the only visible one that holds a table."""
    if name is not None:
        if name not in visible:
            raise DataError(
                f"The workbook has no sheet {name!r}.{suggestion(name, visible)} Its sheets are "
                f"{first_few(map(repr, visible), 20)}."
            )
        return name
    shown = [title for title in visible if visible[title]]
    tables = [title for title in shown if is_table(title)] or shown
    if len(tables) != 1:
        raise DataError(
            f"Each of the sheets {first_few(map(repr, tables or visible), 20)} could hold the "
            "table. Say which with read_data(..., sheet=)."
        )
    return tables[0]


def holds_table(rows: Iterable[Sequence[object]]) -> bool:
    """Tell a table, with two rows of two cells or more, from notes or an empty sheet."""
    wide = (
        row for row in islice(rows, _SAMPLE_ROWS) if len(row) - row.count(None) - row.count("") > 1
    )
    return len(list(islice(wide, 2))) == 2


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
