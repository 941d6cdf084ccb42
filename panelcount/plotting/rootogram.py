"""The hanging rootogram (Tukey, 1977; Kleiber and Zeileis, 2016)."""

import numpy as np
import pandas as pd

from panelcount.plotting import style
from panelcount.plotting.style import Axes, Figure

_MOST_TICKS = 12


def plot_rootogram(table: pd.DataFrame, ax: Axes | None) -> Figure:
    """Hang a bar of each observed frequency's root from the expected one's."""
    ax, counts = style.axes(ax), table.index.to_numpy()
    ax.use_sticky_edges = False
    observed, expected = np.sqrt(table["observed"]), np.sqrt(table["expected"])
    bars = ax.bar(counts, observed, 0.85, expected - observed, color="0.8", label="observed")
    bars[0].set_label("observed")
    line = style.line(ax, counts, expected, "expected", 1, marker="o", ms=4)
    ax.axhline(0, color="0.2", lw=0.8)
    step = -(-len(counts) // _MOST_TICKS)
    ticks = [count for count in counts[::step] if count <= counts[-1] - step]
    ax.set_xticks([*ticks, counts[-1]], [*map(str, ticks), f"{counts[-1]}+"])
    per = table.attrs["per"]
    return style.finish(
        ax, f"Events per {per}", f"Square root of the number of {per}s", [bars[0], line]
    )
