"""Sizes past which a request is refused before any memory is taken for it."""

import contextlib
import math
import os

from panelcount.errors import DataError

LIMITS = {
    "design columns": 1_000,
    "design cells": 500_000_000,
    "quadrature nodes": 20_000_000,
    "resamples": 1_000_000,
    "simulated rows": 50_000_000,
    "expected events in one interval": 10**15,
}
_BYTES_FOR_A_CELL = 32  # Four copies of a matrix are held at once while it is built and scaled.


def check_limit(what: str, asked: float, source: str, fix: str) -> None:
    """Refuse a request from `source` for more of `what` than its limit allows."""
    if asked > LIMITS[what]:
        raise DataError(
            f"{source} asks for {asked:,.0f} {what}; the limit is {LIMITS[what]:,}. {fix}"
        )


def check_size(columns: int, rows: int, source: str, fix: str) -> None:
    """Refuse a design matrix with too many columns or cells."""
    check_limit("design columns", columns, source, fix)
    check_limit("design cells", columns * rows, source, fix)


def check_matrix(columns: int, rows: int, source: str, fix: str) -> None:
    """Refuse a matrix that is about to be formed whole, if it is past a limit or cannot fit."""
    check_size(columns, rows, source, fix)
    if (needed := columns * rows * _BYTES_FOR_A_CELL) > (memory := _memory()):
        raise DataError(
            f"{source} asks for {columns * rows:,} design cells, which take about "
            f"{needed / 1e9:.1f} GB; the limit is the {memory / 1e9:.1f} GB of memory. {fix}"
        )


def _memory() -> float:
    """Give the machine's memory, or any lower limit on this process; infinite if neither is known."""
    sizes = [math.inf]
    with contextlib.suppress(ImportError, AttributeError, ValueError):  # Windows has neither.
        import resource

        sizes.append(resource.getrlimit(resource.RLIMIT_AS)[0])
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(size for size in sizes if size > 0)
