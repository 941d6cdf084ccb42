"""Curves in their confidence bands, whether they are means, rates or effects."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from panelcount.numerics.arrays import Floats
from panelcount.plotting import style
from panelcount.plotting.style import Artist, Axes

QUANTITIES = {"cumulative": "Cumulative mean number of events", "rate": "Events per unit time"}
_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)))


class Curve(NamedTuple):
    """The ``estimate``, ``lower`` and ``upper`` at each `x`, and perhaps a dotted `empirical` line.

    The `position` chooses the colour and dashes. With `steps`, a value holds until the next `x`.
    """

    label: str
    position: int
    x: Floats
    band: Mapping[str, Floats]
    steps: bool = False
    empirical: tuple[Floats, Floats] | None = None


def draw_bands(ax: Axes, curves: Sequence[Curve]) -> list[Artist]:
    """Draw curves across the whole width of the axes, and give their entries for the legend."""
    keys = []
    for label, position, x, band, steps, empirical in curves:
        colour, dashes = style.colour(position), _DASHES[position % len(_DASHES)]
        limits = band["lower"], band["upper"]
        ax.fill_between(x, *limits, alpha=0.13, lw=0, color=colour, step="post" if steps else None)
        joins = "steps-post" if steps else "default"
        keys.append(style.line(ax, x, band["estimate"], label, position, ls=dashes, ds=joins))
        if empirical is not None:
            ax.plot(*empirical, zorder=1.5, **style.DOTTED)[0].set_color(colour)
    ax.margins(x=0)
    return keys + [style.dotted_key("empirical")] * any(curve.empirical for curve in curves)


def scale_to_lines(ax: Axes, curves: Sequence[Curve]) -> None:
    """Start the vertical axis at zero, and keep a runaway band from flattening the curves."""
    highest = max(np.max(np.asarray(line.get_ydata())) for line in ax.get_lines())
    if min(curve.band["estimate"].min() for curve in curves) >= 0:
        ax.set_ylim(0, min(ax.get_ylim()[1], 2.5 * highest))
