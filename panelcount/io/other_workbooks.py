"""One sheet of an xls or ods workbook as a grid of cells."""

import datetime
import io
import zipfile
from typing import Any

from panelcount.errors import warn
from panelcount.io import file_limits
from panelcount.io.grid import Grid
from panelcount.io.optional import library, reading
from panelcount.io.workbook import cell_value, check_unpacked, choose_sheet, grid_of, holds_table

_XLS, _ODS = "an xls workbook", "an ods workbook"


def read_xls(raw: bytes, name: str | None) -> Grid:
    """Read the values that a workbook of Excel 97 to 2003 stores."""
    xlrd = library("xlrd", _XLS)

    def value(cell: Any) -> object:
        shown = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return cell_value(bool(cell.value))
        if cell.ctype != xlrd.XL_CELL_DATE:
            return cell_value(cell.value, shown)
        if cell.value < 1 or "[h" in shown.lower():  # A time of day, or elapsed hours.
            return datetime.timedelta(milliseconds=round(cell.value * 86_400_000))
        return xlrd.xldate_as_datetime(cell.value, book.datemode)

    with reading(_XLS):
        options = {"formatting_info": True, "ragged_rows": True, "logfile": io.StringIO()}
        book = xlrd.open_workbook(file_contents=raw, **options)
        sheets = {sheet.name: sheet for sheet in book.sheets()}
        visible = {title: not sheet.visibility for title, sheet in sheets.items()}

        def is_table(title: str) -> bool:
            return holds_table(map(sheets[title].row_values, range(sheets[title].nrows)))

        sheet = sheets[choose_sheet(name, visible, is_table)]
        return grid_of([*map(value, sheet.row(number))] for number in range(sheet.nrows))


def read_ods(raw: bytes, name: str | None) -> Grid:
    """Read the values that an OpenDocument workbook stores."""
    calamine = library("python_calamine", _ODS)
    with reading(_ODS):
        check_unpacked(raw)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        shown = calamine.SheetVisibleEnum.Visible
        visible = {sheet.name: sheet.visible == shown for sheet in book.sheets_metadata}

        def rows(title: str) -> list[list[object]]:
            sheet = book.get_sheet_by_name(title)
            file_limits.check_shape(sheet.total_height, sheet.total_width)
            return list(sheet.to_python(skip_empty_area=False))

        chosen = rows(choose_sheet(name, visible, lambda title: holds_table(rows(title))))
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            # The library gives such a cell as an empty one, so only their number is known.
            errors = archive.read("content.xml").count(b'value-type="error"')
    if errors:
        warn(
            f"The workbook has error values, such as #REF!, in {errors:,} of its cells. Any in the "
            "table are taken as missing. Correct them, or empty them."
        )
    return grid_of([*map(cell_value, row)] for row in chosen)
