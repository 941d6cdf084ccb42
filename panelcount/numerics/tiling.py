"""Quadrature nodes for a known function of unknown smoothness, with weights that tile the time.

Simulators draw event times from the tiles. Those of `quadrature.Cells.refined` would serve only a
positive function, and would change every seeded draw, so the test of roughness here is its own.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from panelcount.limits import check_limit
from panelcount.numerics.arrays import Flags, Floats, Ints
from panelcount.numerics.quadrature import Cells, ranges

_ORDER = 7
_TOLERANCE = 1e-9
_NARROWEST = 1.5 * 2.0**-60  # of a first piece, so that it is halved 60 times at most


def _rules() -> tuple[Floats, Floats, Floats]:
    """Give Gauss's nodes on (0, 1), then Lobatto's; Gauss's weights; and the rules' difference.

    Lobatto's rule looks at the ends, so no jump can hide there. Its ends are moved just inside, as
    a function such as the logarithm has no value at them.
    """
    gauss, weights = legendre.leggauss(_ORDER)
    polynomial = legendre.Legendre.basis(_ORDER)
    lobatto = np.concatenate([[-1 + 1e-11], polynomial.deriv().roots(), [1 - 1e-11]])
    check = 2 / (_ORDER * (_ORDER + 1) * polynomial(lobatto) ** 2)
    difference = np.append(weights, -2 * check / check.sum())
    return (np.append(gauss, lobatto) + 1) / 2, weights / 2, difference / 2


_NODES, _WEIGHTS, _DIFFERENCE = _rules()


@dataclass(frozen=True)
class Tiles:
    """Spans that cover some intervals in order, with one node each; all of shape (tiles,).

    The integral of f over interval i is the sum of ``width * f(node)`` where ``interval == i``.
    """

    interval: Ints
    left: Floats
    width: Floats
    node: Floats


def tile(
    function: Callable[[Ints, Floats], Floats], start: Floats, stop: Floats, widest: float
) -> Tiles:
    """Tile intervals so that every column of ``function(interval, times)`` integrates accurately.

    They are first cut into pieces no longer than `widest`, which lessens the chance of overlooking
    a narrow peak. Intervals of no length get no tiles.
    """
    length = stop - start
    parts = np.where(length > 0, np.maximum(np.ceil(length / widest), 1), 0).astype(int)
    interval, place = ranges(np.zeros_like(parts), parts)
    piece = length / np.maximum(parts, 1)
    low, high = (start[interval] + piece[interval] * (place + side) for side in (0, 1))
    first, scale = Cells(interval, low, high, interval < 0), np.zeros(0)

    def is_rough(cells: Cells, _: int) -> Flags:
        nonlocal scale
        size, width = len(cells) * len(_NODES), cells.high - cells.low
        check_limit("simulated rows", size, "Integrating over time", "Use a smoother function.")
        times = cells.low[:, None] + width[:, None] * _NODES
        values = function(np.repeat(cells.pattern, len(_NODES)), times.ravel())
        values = values.reshape(*times.shape, -1)
        if cells is first:
            scale = width @ (_WEIGHTS @ np.abs(values[:, :_ORDER])) / width.sum()
        error = np.abs(_DIFFERENCE @ values) * (width / length[cells.pattern])[:, None]
        narrowest = np.maximum(1e-13 * cells.low, _NARROWEST * piece[cells.pattern])
        return np.asarray((error > _TOLERANCE * scale).any(axis=1) & (width > narrowest))

    cells = first.subdivided(is_rough, ladder=False)
    left, width = cells.low[:, None], (cells.high - cells.low)[:, None]
    return Tiles(
        np.repeat(cells.pattern, _ORDER),
        (left + width * (_WEIGHTS.cumsum() - _WEIGHTS)).ravel(),
        (width * _WEIGHTS).ravel(),
        (left + width * _NODES[:_ORDER]).ravel(),
    )
