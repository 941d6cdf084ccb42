"""Sizes past which a request is refused before any memory is taken for it."""

from panelcount.errors import DataError

LIMITS = {
    "design columns": 1_000,
    "design cells": 500_000_000,
    "quadrature nodes": 20_000_000,
    "resamples": 1_000_000,
    "simulated rows": 50_000_000,
    "expected events in one interval": 10**15,
}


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
