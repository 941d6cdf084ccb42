"""Mean cumulative functions as a figure."""

import numpy as np

from panelcount.models.mcf.curves import COLUMNS, Group, StepCurve
from panelcount.plotting import style
from panelcount.plotting.bands import QUANTITIES, Curve, draw_bands
from panelcount.plotting.style import Axes, Figure

_MOST_DRAWN = 2000


def plot_mcf(groups: list[Group], by: str, time: str, ax: Axes | None, alpha: float) -> Figure:
    """Draw each group's curve in its pointwise band. `by` is empty if there are no groups."""
    ax, curves = style.axes(ax), []
    for position, group in enumerate(groups):
        times, steps = group.curve.times, isinstance(group.curve, StepCurve)
        if len(times) > _MOST_DRAWN:
            times = np.linspace(times[0], times[-1], _MOST_DRAWN)
        band = dict(zip(COLUMNS, group.curve.at(times, alpha).T, strict=True))
        curves.append(Curve(group.label if by else "Estimate", position, times, band, steps))
    keys = [*draw_bands(ax, curves), style.band_key(alpha)]
    ax.set_ylim(bottom=0)
    return style.finish(ax, time, QUANTITIES["cumulative"], keys, by)
