"""Mean cumulative functions as a figure, with survival beside them and numbers at risk below."""

from collections.abc import Callable, Sequence

import numpy as np

from panelcount.models.mcf.curves import COLUMNS, Group, StepCurve
from panelcount.numerics.arrays import Floats
from panelcount.plotting import style
from panelcount.plotting.bands import QUANTITIES, Curve, draw_bands, scale_to_lines
from panelcount.plotting.style import Artist, Axes, Figure

_MOST_DRAWN = 2000
_TAIL_SHOWN = 0.15  # of the time before it
_MOST_COUNTED = 8  # groups whose numbers at risk fit under the axes
_FIRST_LINE, _LINE = 44, 12  # points below the axes


def plot_mcf(
    groups: list[Group],
    by: str,
    time: str,
    ax: Axes | Sequence[Axes] | None,
    alpha: float,
    at_risk: bool,
) -> Figure:
    """Draw each group's curve in its pointwise band. `by` is empty if there are no groups."""
    terminal = groups[0].dead is not None
    at_risk = at_risk and groups[0].at_risk is not None and len(groups) <= _MOST_COUNTED
    if ax is None:
        panels = style.panels(2) if terminal else [style.axes(None)]
        width, height = panels[0].figure.get_size_inches()  # type: ignore[union-attr]
        extra = at_risk * _LINE * (len(groups) + 1) / 72
        panels[0].figure.set_size_inches(width + terminal, height + extra)  # type: ignore[union-attr]
    else:
        panels = list(np.ravel(np.array(ax, dtype=object)))
    if not 1 <= len(panels) <= 1 + terminal:
        raise ValueError("ax must be one Axes or, with terminal=, two: for the mean and survival.")

    curves, keys = _draw(panels[0], groups, by, lambda group, times: group.mean(times, alpha))
    keys.append(style.band_key(alpha))
    scale_to_lines(panels[0], curves)
    label = "Mean number of events, allowing for death" if terminal else QUANTITIES["cumulative"]
    figure = style.finish(panels[0], time, label, keys if len(panels) == 1 else (), by)
    for beside in panels[1:]:
        _draw(beside, groups, by, lambda group, times: group.survival(times, alpha))
        beside.set_ylim(0, 1.02)
        style.finish(beside, time, "Share alive", keys, by)  # The legend has more room here.
    begin, end = min(c.x[0] for c in curves), max(g.curve.times[-1] for g in groups)
    solid = max(curve.x[-1] for curve in curves)
    for panel in panels:
        panel.set_xlim(begin, min(end, solid + _TAIL_SHOWN * (solid - begin)))
        if at_risk:
            _write_at_risk(panel, groups, named=bool(by) and panel is panels[0])
    return figure


def _draw(
    ax: Axes, groups: list[Group], by: str, table: Callable[[Group, Floats], Floats]
) -> tuple[list[Curve], list[Artist]]:
    """Draw each curve faintly, and over it in full the part that has enough subjects at risk."""
    curves = []
    for position, group in enumerate(groups):
        times, steps = group.curve.times, isinstance(group.curve, StepCurve)
        if len(times) > _MOST_DRAWN:
            times = np.linspace(times[0], times[-1], _MOST_DRAWN)
        thin = times[-1] if group.at_risk is None else group.at_risk.thin_from
        rows = table(group, np.append(times, thin))
        joins = "steps-post" if steps else "default"
        ax.plot(times, rows[:-1, 0], color=style.colour(position), lw=0.8, alpha=0.45, ds=joins)
        solid = np.append(times < thin, True)
        band = dict(zip(COLUMNS, rows[solid].T, strict=True))
        label = group.label if by else "Estimate"
        curves.append(Curve(label, position, np.append(times, thin)[solid], band, steps))
    return curves, draw_bands(ax, curves)


def _write_at_risk(ax: Axes, groups: list[Group], named: bool) -> None:
    """Write a line of numbers for each group, under ticks that are then fixed."""
    low, high = ax.get_xlim()
    ax.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
    ticks = np.array([tick for tick in ax.get_xticks() if low <= tick <= high])
    ax.set_xticks(ticks)

    def write(text: str, time: float, line: int, shift: float, align: str, colour: str) -> None:
        ax.annotate(
            text,
            (time, 0),
            (shift, -_FIRST_LINE - _LINE * line),
            xycoords=ax.get_xaxis_transform(),
            textcoords="offset points",
            ha=align,
            color=colour,
            fontsize="small",
            annotation_clip=False,
            parse_math=False,
        )

    write("Number at risk", low, 0, -8, "left", "black")
    for position, group in enumerate(groups):
        assert group.at_risk is not None
        colour = style.colour(position)
        if named:
            write(
                group.label, low, position + 1, -12 - 2 * len(str(group.subjects)), "right", colour
            )
        for tick, count in zip(ticks, group.at_risk(ticks), strict=True):
            write(f"{count:,}", tick, position + 1, 0, "center", colour)
