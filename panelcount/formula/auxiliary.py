"""One-sided formulas beside the main one, such as ``membership="~ z"`` and ``random="~ 1 + x"``."""

from dataclasses import replace

from panelcount.data.table import Table
from panelcount.errors import DataError
from panelcount.formula.parse import Formula, parse_formula
from panelcount.formula.scope import Scope


def parse_auxiliary(text: str, main: Formula, table: Table, scope: Scope) -> Formula:
    """Parse a formula with nothing before its "~", which may be left out."""
    if not isinstance(text, str) or text.rpartition("~")[0].strip():
        raise DataError(f"Expected a formula with no left side, such as '~ x', not {text!r}.")
    return parse_formula(f"{main.response.code} ~ {text.rpartition('~')[2]}", table, scope)


def with_terms_of(main: Formula, other: Formula) -> Formula:
    """Add the terms that a formula lacks, the intercept aside."""
    present = {frozenset(term) for term in main.terms}
    return replace(
        main,
        factors={**other.factors, **main.factors},
        terms=main.terms + tuple(t for t in other.terms if t and frozenset(t) not in present),
        offsets=tuple(dict.fromkeys(main.offsets + other.offsets)),
        varying={**main.varying, **other.varying},
    )


def check_auxiliary(name: str, auxiliary: Formula, time: str) -> None:
    """Refuse terms that only the main formula can hold."""
    if not auxiliary.terms:
        raise DataError(f"{name}= has no terms.")
    for code, expression in auxiliary.at_time(time).factors.items():
        if time in expression.columns.values():
            raise DataError(
                f"{name}= cannot hold {code}, which changes within a row. For a slope in time, add "
                "a column with the middle of each interval, and use that."
            )
        if expression.calls("ps", "offset"):
            raise DataError(f"{name}= takes no penalised splines or offsets, so not {code}.")
