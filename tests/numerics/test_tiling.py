import numpy as np
import pytest

from panelcount.numerics.tiling import tile


@pytest.mark.parametrize(
    ("function", "integral"),
    [
        (np.log, lambda t: t * np.log(np.maximum(t, 1e-300)) - t),
        (lambda t: t**-0.5, lambda t: 2 * t**0.5),
        (lambda t: 1.0 * (t > 2.99), lambda t: np.maximum(t - 2.99, 0)),
        (lambda t: np.cos(40 * t), lambda t: np.sin(40 * t) / 40),
    ],
)
def test_rough_functions_are_integrated(function, integral):
    start, stop = np.array([0, 3, 1.0]), np.array([3, 3, 9.0])
    tiles = tile(lambda _, t: function(t), start, stop, np.inf)
    sums = np.bincount(tiles.interval, tiles.width * function(tiles.node))
    np.testing.assert_allclose(sums, integral(stop) - integral(start), atol=1e-7)
    assert ((tiles.left <= tiles.node) & (tiles.node <= tiles.left + tiles.width)).all()
