"""The look that all plots share. matplotlib is imported on first use; text is shown as typed."""

from collections.abc import Mapping, Sequence
from typing import Any

from panelcount.numerics.arrays import Floats

# Okabe and Ito's colours and distinct dashes: curves stay apart in grey print and for all readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)))


def pyplot() -> Any:
    """Import pyplot."""
    from matplotlib import pyplot

    return pyplot


def axes(ax: Any) -> Any:
    """Give the user's axes, or those of a new figure."""
    return pyplot().subplots(figsize=(6.4, 4.2), layout="constrained")[1] if ax is None else ax


def panels(count: int) -> list[Any]:
    """Give the axes of a new figure with several panels, at most three across."""
    across = min(count, 2 if count == 4 else 3)
    down = -(-count // across)
    figure = pyplot().figure(figsize=(4.8 * across, 3.8 * down), layout="constrained")
    return [figure.add_subplot(down, across, place + 1) for place in range(count)]


def colour(position: int) -> str:
    """Give the colour of a group."""
    return COLOURS[position % len(COLOURS)]


def draw_curve(
    ax: Any, x: Floats, curve: Mapping[str, Any], position: int, label: str, steps: bool = False
) -> Any:
    """Draw a curve's ``estimate`` in its band from ``lower`` to ``upper``; give the line."""
    shade = {"color": colour(position), "step": "post" if steps else None}
    ax.fill_between(x, curve["lower"], curve["upper"], alpha=0.13, lw=0, **shade)
    stroke = {"ls": _DASHES[position % len(_DASHES)], "ds": "steps-post" if steps else "default"}
    return ax.plot(x, curve["estimate"], color=colour(position), lw=2, label=label, **stroke)[0]


def dotted_key(label: str) -> Any:
    """Give a legend entry for dotted lines of any colour."""
    from matplotlib.lines import Line2D

    return Line2D([], [], color="0.3", ls=":", lw=1.2, label=label)


def band_key(alpha: float, simultaneous: bool = False) -> Any:
    """Give a legend entry for confidence bands."""
    from matplotlib.patches import Patch

    label = f"{100 * (1 - alpha):g}% {'simultaneous' if simultaneous else 'pointwise'} band"
    return Patch(color="0.5", alpha=0.25, lw=0, label=label)


def legend(ax: Any, handles: Sequence[Any], title: str | None = None) -> None:
    """Add a legend. Labels are set afterwards, as matplotlib hides those that start with "_"."""
    box = ax.legend(handles, [" "] * len(handles), title=title, frameon=False, alignment="left")
    for text, handle in zip(box.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), parse_math=False)
    box.get_title().set_parse_math(False)


def finish(ax: Any, xlabel: str, ylabel: str, title: str | None = None) -> None:
    """Label the axes and remove the box around them."""
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    if title:
        ax.set_title(title, loc="left", fontsize="medium", parse_math=False)
