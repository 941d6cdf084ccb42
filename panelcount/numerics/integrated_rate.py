"""Expected counts as integrals of a log-linear rate."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from panelcount.numerics.arrays import Flags, Floats, Ints, weighted_product
from panelcount.numerics.means import Expansion
from panelcount.numerics.quadrature import Rule
from panelcount.numerics.segments import Segments


@dataclass(frozen=True)
class IntegratedRate:
    """The integral over each row of a rate whose logarithm is linear in the parameters.

    With b the coefficients of the columns marked `timed`, and c those of the others::

        mean[r] = exp(x[r] @ c + row_offset[r]) * integral over row r of exp(s(t) @ b + offset(t)) dt

    x is `at_rows` (rows, other columns). s and its offset are held at the nodes of the `rule`, as
    `at_nodes` (nodes, timed columns) and `node_offset` (nodes,).
    """

    timed: Flags
    at_rows: Floats
    row_offset: Floats
    at_nodes: Floats
    node_offset: Floats
    rule: Rule

    def spells(self, subjects: Segments) -> Segments:
        """Give the runs of a subject's rows that follow on, and differ only in their times."""
        opens = subjects.opens | ~self.rule.continues
        for column in (self.row_offset, *self.at_rows.T):
            opens[1:] |= column[1:] != column[:-1]
        return Segments(np.cumsum(opens) - 1)

    def condensed(self, spells: Segments, rows: Ints) -> Self:
        """Give the means of whole `spells`, followed by those of some `rows`."""
        like = np.append(spells.first, rows)
        rule = self.rule.joining(like, np.append(spells.last, rows))
        return replace(
            self, at_rows=self.at_rows[like], row_offset=self.row_offset[like], rule=rule
        )

    def _factors(self, params: Floats) -> tuple[Floats, Floats]:
        by_row = self.at_rows @ params[~self.timed] + self.row_offset
        by_node = self.at_nodes @ params[self.timed] + self.node_offset
        top = by_node.max()  # Under a steep rate either factor alone could overflow.
        return np.exp(by_row + top)[:, None], np.exp(by_node - top)[:, None]

    def values(self, params: Floats) -> Floats:
        """Give the expected counts."""
        by_row, by_node = self._factors(params)
        return (by_row * self.rule.integrate(by_node))[:, 0]

    def expand(self, params: Floats) -> Expansion:
        """Give the expected counts with their derivatives."""
        by_row, by_node = self._factors(params)
        timed, fixed = self.timed, ~self.timed
        weighted = by_node * np.column_stack([np.ones(len(by_node)), self.at_nodes])

        def with_gradient(at_nodes: Floats) -> tuple[Floats, Floats]:
            # Each fixed column starts as the plain integral, so that one product lays out all.
            gradient = self.rule.integrate(at_nodes[:, np.cumsum(timed) * timed])
            gradient *= by_row
            if timed.all():
                return (by_row * self.rule.integrate(at_nodes[:, :1]))[:, 0], gradient
            integrals = gradient[:, fixed.argmax()].copy()
            for column, values in zip(np.flatnonzero(fixed), self.at_rows.T, strict=True):
                np.multiply(integrals, values, out=gradient[:, column])
            return integrals, gradient

        values, jacobian = with_gradient(weighted)

        def curvature(factors: Floats) -> Floats:
            total = np.empty((len(params), len(params)))
            total[fixed] = weighted_product(jacobian, factors, self.at_rows).T
            total[:, fixed] = total[fixed].T
            spread = self.rule.spread(factors * by_row[:, 0])
            total[np.ix_(timed, timed)] = self.at_nodes.T @ (spread[:, None] * weighted[:, 1:])
            return total

        def along(direction: Floats) -> Floats:
            _, in_time = with_gradient((self.at_nodes @ direction[timed])[:, None] * weighted)
            return in_time + (self.at_rows @ direction[fixed])[:, None] * jacobian

        return Expansion(values, jacobian, curvature, along)
