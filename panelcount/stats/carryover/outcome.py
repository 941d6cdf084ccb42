"""The outcome of a test for carryover."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from panelcount.arguments import suggests_keywords
from panelcount.numerics.arrays import Floats
from panelcount.plotting import style
from panelcount.reporting.hypothesis_test import HypothesisTest
from panelcount.serialization import renamed
from panelcount.stats.carryover.multiplicity import NormalSearch, SimulatedSearch


@dataclass(frozen=True, repr=False, kw_only=True)
class CarryoverTest(
    HypothesisTest, tag="carryover test", migrations={1: partial(renamed, _law="_distribution")}
):
    """The outcome of `carryover_test`.

    Attributes
    ----------
    delta : float
        The window; of several, the one with the strongest evidence.
    statistic : float
        That window's statistic.
    pvalue : float
        Its p-value, which allows for the search if there were several windows.
    observed, expected, variance : float
        The events seen in that window, those the null model expects there, and the variance of the
        difference.
    table : DataFrame
        The same five numbers for each window on its own, indexed by delta.
    """

    delta: float
    observed: float
    expected: float
    variance: float
    table: pd.DataFrame = field(compare=False)
    _signed: Floats = field(compare=False)
    _distribution: NormalSearch | SimulatedSearch = field(compare=False)

    @suggests_keywords
    def plot(self, ax: Any = None) -> Any:
        """Draw each window's statistic, with the values that make the whole test reject at 5%.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        ax, deltas = style.axes(ax), self.table.index
        ax.axhline(0, color="0.8", lw=0.8)
        stroke = {"color": style.colour(0), "lw": 2, "marker": "o"}
        line = ax.plot(deltas, self._signed, label="statistic", **stroke)[0]
        for limits in self._distribution.critical(0.05):
            ax.plot(deltas, limits, color="0.3", ls=":", lw=1.2, marker="_")
        key = "5% critical value" + ", allowing for the search" * (len(deltas) > 1)
        style.legend(ax, [line, style.dotted_key(key)])
        label = "Statistic" if self.df is None else "Signed root of the statistic"
        style.finish(ax, "Length of the window", label, self._title)
        return ax.figure
