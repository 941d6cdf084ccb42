"""Coefficients as curves in time, against their constant estimates."""

import pandas as pd

from panelcount.plotting import style
from panelcount.plotting.bands import Curve, draw_bands
from panelcount.plotting.style import Axes, Figure


def plot_effect_over_time(
    curves: pd.DataFrame, constant: pd.Series, xlabel: str, alpha: float, ax: Axes | None
) -> Figure:
    """Draw each coefficient's curve and band, with a dotted line at its `constant` estimate."""
    ax, names = style.axes(ax), [str(name) for name in constant.index]
    parts = [curves.loc[name] for name in names]
    keys = draw_bands(ax, [Curve(names[k], k, part.index, part) for k, part in enumerate(parts)])
    ax.axhline(0, color="0.3", lw=0.8, zorder=1)
    for position, value in enumerate(constant):
        ax.axhline(value, **style.DOTTED).set_color(style.colour(position))
    keys += [style.dotted_key("constant effect"), style.band_key(alpha)]
    return style.finish(ax, xlabel, "Log rate ratio", keys)
