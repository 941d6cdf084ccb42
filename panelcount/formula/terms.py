"""Terms as products of coded factors. patsy chooses the coding and the names of the columns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import patsy

from panelcount.errors import DataError
from panelcount.formula.factors import Factor
from panelcount.limits import check_limit
from panelcount.numerics.arrays import Floats, Ints

# A factor's name, with its contrast matrix (levels by columns) if it is categorical.
Coded = tuple[str, Floats | None]


@dataclass(frozen=True)
class Term:
    """A term's columns, from position `first`: one block for each of its `products`.

    In a model with classes, `owner` is the number of the class whose coefficients these are, and
    a `logit` term predicts the class rather than the rate.
    """

    name: str
    factors: list[str]
    products: list[list[Coded]]
    first: int
    size: int
    owner: int | None = None
    logit: bool = False

    @property
    def columns(self) -> slice:
        """The term's place among all columns."""
        return slice(self.first, self.first + self.size)

    def coordinates(self, widths: Mapping[str, int]) -> dict[str, Ints]:
        """Give, for each factor, which of its coded columns each of the term's columns holds.

        `widths` are those of the numeric factors. Products that lack a factor give -1 for it.
        """
        found: dict[str, list[Ints]] = {name: [] for name in self.factors}
        for product in self.products:
            sizes = {name: widths[name] if c is None else c.shape[1] for name, c in product}
            count = math.prod(sizes.values())
            indices = np.unravel_index(np.arange(count), [*sizes.values()], "F")
            places = dict(zip(sizes, indices, strict=True))
            for name, parts in found.items():
                parts.append(places.get(name, np.full(count, -1)))
        return {name: np.concatenate(parts) for name, parts in found.items()}

    def build(self, values: Mapping[str, np.ndarray], n_rows: int) -> Floats:
        """Multiply out the columns; as in patsy, the first factor varies fastest.

        The result may be one of the `values` itself.
        """
        blocks = []
        for product in self.products:
            factors = (values[name] if c is None else c[values[name]] for name, c in product)
            block = next(factors) if product else np.ones((n_rows, 1))
            for coded in factors:
                width = block.shape[1] * coded.shape[1]
                block = (coded[:, :, None] * block[:, None, :]).reshape(n_rows, width)
            blocks.append(block)
        return blocks[0] if len(blocks) == 1 else np.hstack([np.empty((n_rows, 0)), *blocks])


def code_terms(
    terms: Sequence[tuple[str, ...]],
    factors: Mapping[str, Factor],
    contrasts: Mapping[str, object],
    implied: Sequence[tuple[str, ...]] = (),
) -> tuple[list[Term], list[str]]:
    """Code the terms, and name their columns, by showing patsy a table of one row.

    The `implied` terms get no columns, but the others are coded as if they were there.
    """
    for term in terms:
        sizes = [max(len(factors[name].levels or []) - 1, factors[name].width) for name in term]
        check_limit("design columns", math.prod(sizes), ":".join(term), "Simplify the term.")
    if ("Intercept",) in terms and () in terms:
        raise DataError(
            "The column 'Intercept' has the name of the formula's own intercept. Rename it, or "
            "remove it from the formula."
        )
    example = {
        name: np.zeros((1, factor.width))
        if factor.levels is None
        else patsy.builtins.C(factor.levels[:1], contrasts[name], factor.levels)
        for name, factor in factors.items()
    }
    described = [patsy.Term([patsy.LookupFactor(name) for name in t]) for t in (*terms, *implied)]
    try:
        (info,) = patsy.design_matrix_builders([described], lambda: iter([example]), 0)
    except patsy.PatsyError as error:
        raise DataError(f"The formula's categories cannot be coded: {error}") from None
    coded: list[Term] = []
    labels: list[str] = []
    for term, subterms in info.term_codings.items():
        names = [factor.name() for factor in term.factors]
        if tuple(names) in implied:
            continue
        products = [
            [(f.name(), getattr(sub.contrast_matrices.get(f), "matrix", None)) for f in sub.factors]
            for sub in subterms
        ]
        own = info.column_names[info.term_slices[term]]
        coded.append(Term(term.name(), names, products, len(labels), len(own)))
        labels += own
    return coded, labels
