"""A formula split into its response, terms and offsets."""

import ast
from dataclasses import dataclass, replace

import patsy

from panelcount.data.history import HistoryColumn
from panelcount.data.table import Table
from panelcount.errors import DataError
from panelcount.formula.expression import Expression
from panelcount.formula.scope import BASES, TERMS, Scope

_VARYING_DF = 10


@dataclass(frozen=True)
class Formula:
    """Terms are tuples of factor names, the intercept being the empty one.

    `varying` gives, for each smooth written with ``by=``, the factor whose effect it lets vary. Its
    term is the pair of the two, and that factor's main effect is always among the terms.
    """

    text: str
    response: Expression
    factors: dict[str, Expression]
    terms: tuple[tuple[str, ...], ...]
    offsets: tuple[str, ...]
    varying: dict[str, str]

    @property
    def spline_variables(self) -> list[str]:
        """The first column that each spline reads."""
        splines = [item for item in self.factors.values() if item.calls(*BASES) and item.columns]
        return [next(iter(item.columns.values())) for item in splines]

    @property
    def history(self) -> dict[str, HistoryColumn]:
        """The columns that must be worked out from each subject's events."""
        return {name: c for item in self.factors.values() for name, c in item.history.items()}

    def at_time(self, time: str) -> "Formula":
        """Name the time column in terms that use it without saying so."""
        return replace(
            self, factors={name: item.at_time(time) for name, item in self.factors.items()}
        )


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
    terms: list[tuple[str, ...]] = []
    sources, varying = {}, {}
    for term in (tuple(factor.code for factor in term.factors) for term in parsed.rhs_termlist):
        if len(term) == 1 and (parts := _split_by(term[0], scope)):
            sources[term[0]], varying[term[0]] = parts
            terms.append((parts[1],))
            term = (parts[1], term[0])
        terms.append(term)
    factors = {
        code: replace(Expression.resolve(sources.get(code, code), table, scope), code=code)
        for term in terms
        for code in term
    }
    offsets = tuple(code for code, item in factors.items() if item.slots_of("offset"))
    for code, item in factors.items():
        if code in offsets and (
            not item.calls("offset") or any(code in t[len(t) == 1 :] for t in terms)
        ):
            raise DataError(f"offset() must be a term of its own, which it is not in {code}.")
        if len(item.slots_of("ps")) > item.calls("ps"):
            raise DataError(f"ps() cannot be used inside another function, as it is in {code}.")
    kept = tuple(dict.fromkeys(term for term in terms if not set(term) & set(offsets)))
    return Formula(text, response, factors, kept, offsets, varying)


def _split_by(code: str, scope: Scope) -> tuple[str, str] | None:
    """Split ``ps(t, by=x)`` into the smooth, with the defaults for a varying effect, and x."""
    try:
        call = ast.parse(code, mode="eval").body
        if (
            not isinstance(call, ast.Call)
            or scope.find(ast.unparse(call.func), True) is not TERMS["ps"]
        ):
            return None
    except (SyntaxError, KeyError):
        return None
    given = dict(
        zip(("x", "df", "degree", "order", "by", "adaptive", "smoothing"), call.args, strict=False)
    )
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    if "x" not in given or (by := ast.unparse(given.pop("by", ast.Constant(None)))) == "None":
        return None
    given.setdefault("order", ast.Constant(1))
    if ast.unparse(given.get("adaptive", ast.Constant(False))) == "False":
        given.setdefault("df", ast.Constant(_VARYING_DF))
    call.args = [given.pop("x")]
    call.keywords = [ast.keyword(name, value) for name, value in given.items()]
    return ast.unparse(call), patsy.EvalFactor(by).code
