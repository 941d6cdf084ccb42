"""The outcome of a test for carryover."""

from dataclasses import dataclass, field
from functools import partial

import pandas as pd

from panelcount.arguments import suggests_keywords
from panelcount.numerics.arrays import Floats
from panelcount.plotting.diagnostics import plot_windows
from panelcount.plotting.style import Axes, Figure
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
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw each window's statistic, with the values that make the whole test reject at 5%.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        label = "Statistic" if self.df is None else "Signed root of the statistic"
        statistics = pd.Series(self._signed, self.table.index, name=label)
        return plot_windows(statistics, self._distribution.critical(0.05), self._title, ax)
