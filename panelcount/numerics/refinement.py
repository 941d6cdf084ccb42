"""Quadrature for functions of unknown smoothness, by halving intervals until two rules agree."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from panelcount.limits import check_limit
from panelcount.numerics.arrays import Floats, Ints

_ORDER = 7
_TOLERANCE = 1e-9
_DEPTH = 60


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
class Cells:
    """Cells that tile some intervals in order. A cell's `width` is the weight of its `node`."""

    interval: Ints
    left: Floats
    width: Floats
    node: Floats


def refine(
    function: Callable[[Ints, Floats], Floats], start: Floats, stop: Floats, widest: float
) -> Cells:
    """Tile intervals so that every column of ``function(interval, times)`` integrates accurately.

    They are first cut into pieces no longer than `widest`, which lessens the chance of overlooking
    a narrow peak. Intervals of no length get no cells.
    """
    length = stop - start
    parts = np.where(length > 0, np.maximum(np.ceil(length / widest), 1), 0).astype(int)
    interval = np.repeat(np.arange(len(start)), parts)
    width = length[interval] / parts[interval]
    left = start[interval] + width * (np.arange(len(width)) - (parts.cumsum() - parts)[interval])
    done, scale = [], None
    for depth in range(_DEPTH + 1):
        size = len(left) * len(_NODES)
        check_limit("simulated rows", size, "Integrating over time", "Use a smoother function.")
        times = left[:, None] + width[:, None] * _NODES
        values = function(np.repeat(interval, len(_NODES)), times.ravel())
        values = values.reshape(*times.shape, -1)
        if scale is None:
            scale = width @ (_WEIGHTS @ np.abs(values[:, :_ORDER])) / width.sum()
        error = np.abs(_DIFFERENCE @ values) * (width / length[interval])[:, None]
        rough = (error > _TOLERANCE * scale).any(axis=1) & (width > 1e-13 * left) & (depth < _DEPTH)
        done.append((interval[~rough], left[~rough], width[~rough]))
        if not rough.any():
            break
        interval, width = np.tile(interval[rough], 2), np.tile(width[rough] / 2, 2)
        left = np.append(left[rough], left[rough] + width[: rough.sum()])
    interval, left, width = (np.concatenate(column) for column in zip(*done, strict=True))
    order = np.lexsort((left, interval))
    left, width = left[order, None], width[order, None]
    return Cells(
        np.repeat(interval[order], _ORDER),
        (left + width * (_WEIGHTS.cumsum() - _WEIGHTS)).ravel(),
        (width * _WEIGHTS).ravel(),
        (left + width * _NODES[:_ORDER]).ravel(),
    )
