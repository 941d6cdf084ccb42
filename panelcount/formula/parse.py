"""A formula split into its response, terms and offsets."""

from dataclasses import dataclass

import patsy

from panelcount.data.table import Table
from panelcount.errors import DataError
from panelcount.formula.expression import Expression
from panelcount.formula.scope import Scope


@dataclass(frozen=True)
class Formula:
    """Terms are tuples of factor names, the intercept being the empty one."""

    text: str
    response: Expression
    factors: dict[str, Expression]
    terms: tuple[tuple[str, ...], ...]
    offsets: tuple[str, ...]

    @property
    def spline_variables(self) -> list[str]:
        """The first column that each spline reads."""
        splines = [item for item in self.factors.values() if item.calls("bs") and item.columns]
        return [next(iter(item.columns.values())) for item in splines]


def parse_formula(text: str, table: Table, scope: Scope) -> Formula:
    """Parse with patsy, and resolve every name against the table and the caller's scope."""
    if not isinstance(text, str):
        raise TypeError("The formula comes first, as text such as 'N ~ bs(t) + treat'.")
    try:
        parsed = patsy.ModelDesc.from_formula(text)
    except patsy.PatsyError as error:
        raise DataError(f"The formula cannot be read: {error}") from None
    if [len(term.factors) for term in parsed.lhs_termlist] != [1]:
        raise DataError("The formula needs one response before the '~', as in 'N ~ bs(t) + treat'.")
    response = Expression.resolve(parsed.lhs_termlist[0].factors[0].code, table, scope)
    terms = [tuple(factor.code for factor in term.factors) for term in parsed.rhs_termlist]
    factors = {code: Expression.resolve(code, table, scope) for term in terms for code in term}
    offsets = tuple(code for code, item in factors.items() if item.slots_of("offset"))
    for code in offsets:
        if not factors[code].calls("offset") or any(code in t and len(t) > 1 for t in terms):
            raise DataError(f"offset() must be a term of its own, which it is not in {code}.")
    kept = tuple(term for term in terms if not set(term) & set(offsets))
    return Formula(text, response, factors, kept, offsets)
