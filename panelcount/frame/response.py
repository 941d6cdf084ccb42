"""The response of a function that looks at a table, named by a column or by a model's formula."""

from panelcount.data.table import Table
from panelcount.errors import DataError

USUAL = ("N", "count", "event", "events")


def formula_or_column(formula: str | None, response: str | None) -> str | None:
    """Give whichever of the two arguments was passed, as each may hold a column or a formula."""
    for argument, value in (("formula", formula), ("response", response)):
        if not isinstance(value, str | None):
            raise TypeError(f"{argument} must be the name of a column, or a formula.")
    if formula is not None and response is not None:
        raise TypeError("Pass formula= or response=, not both.")
    return formula if response is None else response


def is_formula(text: str | None, table: Table) -> bool:
    """Tell a formula from the name of a column."""
    return text is not None and "~" in text and text not in table


def response_column(table: Table, name: str | None) -> str:
    """Check the name of the response, or find the only column with a usual one."""
    found = [name] if name else [known for known in USUAL if known in table]
    if len(found) > 1 and len(first := [n for n in found if n in ("N", "event")]) == 1:
        found = first
    if len(found) != 1:
        raise DataError(
            f"Say which column holds the counts, with response= or formula=. {table.listing()}"
        )
    table[found[0]]  # An unknown name gets the table's own error.
    return found[0]
