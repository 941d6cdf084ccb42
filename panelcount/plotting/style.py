"""The look that all plots share. matplotlib is imported on first use; text is shown as typed."""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

from numpy.typing import ArrayLike

from panelcount.data.roles import NO_TIME

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Artist = Axes = Figure = Any

# Okabe and Ito's colours and distinct dashes: curves stay apart in grey print and for all readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DOTTED: dict[str, Any] = {"color": "0.3", "ls": ":", "lw": 1.2}
GREY_BAND: dict[str, Any] = {"color": "0.5", "alpha": 0.25, "lw": 0}


def pyplot() -> ModuleType:
    """Import pyplot."""
    from matplotlib import pyplot

    return pyplot


def axes(ax: Axes | None) -> Axes:
    """Give the user's axes, or those of a new figure."""
    return pyplot().subplots(figsize=(6.4, 4.2), layout="constrained")[1] if ax is None else ax


def panels(count: int) -> list[Axes]:
    """Give the axes of a new figure with several panels, at most three across."""
    across = min(count, 2 if count == 4 else 3)
    down = -(-count // across)
    figure = pyplot().figure(figsize=(4.8 * across, 3.8 * down), layout="constrained")
    return [figure.add_subplot(down, across, place + 1) for place in range(count)]


def colour(position: int) -> str:
    """Give the colour of a group."""
    return COLOURS[position % len(COLOURS)]


def line(
    ax: Axes, x: ArrayLike, y: ArrayLike, label: str, position: int = 0, **look: Any
) -> Artist:
    """Draw an estimate in the colour of the group at a position."""
    return ax.plot(x, y, color=colour(position), lw=2, label=label, **look)[0]


def dotted_key(label: str) -> Artist:
    """Give a legend entry for dotted lines of any colour."""
    return pyplot().Line2D([], [], label=label, **DOTTED)


def band_key(alpha: float, simultaneous: bool = False) -> Artist:
    """Give a legend entry for confidence bands."""
    label = f"{100 * (1 - alpha):g}% {'simultaneous' if simultaneous else 'pointwise'} band"
    return pyplot().Rectangle((0, 0), 1, 1, label=label, **GREY_BAND)


def time_label(column: str, unit: str | None) -> str:
    """Name a time axis by its column, with the unit if that is known."""
    if column == NO_TIME:
        return "Time"
    if column.lower().removesuffix("s") in ("hour", "day", "week", "month", "year"):
        column, unit = "t", unit or column.lower().removesuffix("s") + "s"
    name = "Time" if column.lower() in ("t", "time", "stop") else column
    return f"{name} ({unit})" if unit else name


def finish(
    ax: Axes,
    xlabel: str,
    ylabel: str,
    keys: Sequence[Artist] = (),
    by: str | None = None,
    title: str | None = None,
    **place: Any,
) -> Figure:
    """Label the axes, open their box, and add a legend of `keys` under `by`, at a `place`."""
    if keys:  # Labels are set afterwards, as matplotlib hides those that start with "_".
        box = ax.legend(keys, [" "] * len(keys), title=by, frameon=False, alignment="left", **place)
        for text, key in zip(box.get_texts(), keys, strict=True):
            text.set(text=key.get_label(), parse_math=False)
        box.get_title().set_parse_math(False)
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    if title:
        ax.set_title(title, loc="left", fontsize="medium", parse_math=False)
    return cast(Figure, ax.figure)
