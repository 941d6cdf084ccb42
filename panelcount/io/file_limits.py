"""Sizes past which a file is refused before it is read."""

from panelcount.errors import DataError

MAX_FILE_BYTES = 200_000_000
MAX_UNPACKED_BYTES = 500_000_000
MAX_CELLS = 50_000_000
# These two are also the most that a spreadsheet program allows.
MAX_COLUMNS = 16_384
MAX_SHEET_ROWS = 1_048_576


def check_size(size: int, limit: int, unit: str) -> None:
    """Refuse a file that has more of `unit` than `limit`."""
    if size > limit:
        raise DataError(
            f"The file has {size:,} {unit}; the limit is {limit:,}. Save only the rows and "
            "columns you need, or read it with pandas and pass the DataFrame."
        )


def check_shape(rows: int, columns: int) -> None:
    """Refuse a grid that is too large, empty cells included."""
    check_size(columns, MAX_COLUMNS, "columns")
    check_size(rows * columns, MAX_CELLS, "cells")
