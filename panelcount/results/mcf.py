"""Estimated mean cumulative functions: their values, summary and plot."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from panelcount.arguments import check_fraction, suggests_keywords
from panelcount.errors import ExtrapolationWarning, first_few, warn
from panelcount.models.mcf.curves import COLUMNS, Group
from panelcount.numerics.arrays import Floats
from panelcount.numerics.follow_up import ROUNDING
from panelcount.plotting.mcf import plot_mcf
from panelcount.plotting.style import Axes, Figure
from panelcount.reporting.hypothesis_test import HypothesisTest
from panelcount.reporting.tables import Block, Summary, number
from panelcount.serialization import Saved


@dataclass(frozen=True, repr=False)
class MCFResults(Saved, tag="mcf"):
    """The mean number of events a subject has had by each time, in each group.

    Attributes
    ----------
    test : HypothesisTest or None
        The test that the groups have one mean function; None if there is nothing to compare.
    """

    test: HypothesisTest | None
    _groups: list[Group]
    _names: list[str]
    _time: str
    _facts: list[tuple[str, str]]
    _notes: list[str]

    @suggests_keywords
    def at(self, times: ArrayLike | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Give the estimates with pointwise confidence limits.

        Parameters
        ----------
        times : float or array_like, optional
            Times since the origin. By default a group's own event or visit times, and the two ends
            of its follow-up. Past the end the last value is repeated, with a warning.
        alpha : float, default 0.05
            The limits have confidence ``1 - alpha``.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``lower`` and ``upper``, indexed by the formula's
            variables, if any, and then by time.
        """
        check_fraction("alpha", alpha)
        asked = None if times is None else self._checked(times)
        tables = []
        for group in self._groups:
            own = group.curve.times if asked is None else asked
            index = pd.Index(own, name=self._time)
            if self._names:
                levels = [[level] * len(own) for level in group.levels]
                index = pd.MultiIndex.from_arrays([*levels, own], names=[*self._names, self._time])
            tables.append(pd.DataFrame(group.curve.at(own, alpha), index, COLUMNS))
        return pd.concat(tables)

    def _checked(self, times: ArrayLike) -> Floats:
        given = np.atleast_1d(times)
        if given.dtype.kind not in "iuf" or given.ndim > 1 or not (given >= 0).all():
            raise ValueError("times must be numbers of 0 or more, counted from the origin.")
        ended = [
            f"{group.label} at {group.curve.times[-1]:.10g}"
            for group in self._groups
            if (given > group.curve.times[-1] * (1 + 2 * ROUNDING)).any()
        ]
        if ended:
            warn(
                f"Some times are past the end of follow-up ({first_few(ended)}). The last estimate "
                "is repeated there, as if there were no more events.",
                ExtrapolationWarning,
            )
        return given.astype(float)

    @suggests_keywords
    def summary(self, alpha: float = 0.05) -> Summary:
        """Describe the estimator, each group's mean at its last time, and the groups' comparison.

        Parameters
        ----------
        alpha : float, default 0.05
            The limits have confidence ``1 - alpha``.

        Returns
        -------
        Summary
            Print it, or call its ``as_html`` or ``as_latex``.
        """
        check_fraction("alpha", alpha)
        header = [", ".join(self._names), "subjects", "events", "by time", "mean", "std err"]
        rows = []
        for group in self._groups:
            end = group.curve.times[-1:]
            values = [number(value, 3) for value in group.curve.at(end, alpha)[0]]
            sizes = [f"{group.subjects:,}", f"{group.events:,}", f"{end[0]:.6g}"]
            rows.append([group.label, *sizes, *values])
        facts = list(self._facts)
        if (test := self.test) is not None:
            outcome = f"chi-square {test.statistic:.3f} on {test.df:g} df, p = {test.pvalue:.3g}"
            facts.append(("Equal groups", outcome))
        block = Block([*header, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], rows)
        return Summary("Mean cumulative function", facts, [block], self._notes)

    @suggests_keywords
    def plot(self, ax: Axes | None = None, alpha: float = 0.05) -> Figure:
        """Draw each group's curve in its pointwise band.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        alpha : float, default 0.05
            The bands have confidence ``1 - alpha``.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the axes.
        """
        check_fraction("alpha", alpha)
        return plot_mcf(self._groups, ", ".join(self._names), self._time, ax, alpha)

    def __repr__(self) -> str:
        return self.summary().as_text()
