import numpy as np
import pytest
from numpy.testing import assert_allclose

from panelcount.numerics.survival.range_sums import Ranges


def ranges_and_matrix(size):
    first, beyond = np.sort(np.random.default_rng(0).integers(size + 1, size=(2, 60)), axis=0)
    places = np.arange(size)
    return Ranges(first, beyond, size), (first[:, None] <= places) & (places < beyond[:, None])


@pytest.mark.parametrize("careful", [False, True])
@pytest.mark.parametrize("size", [1, 16, 37])
def test_sums_are_products_with_the_matrix_of_ranges(size, careful):
    (ranges, matrix), values = ranges_and_matrix(size), np.sin(np.arange(60))
    assert_allclose(ranges.spread(values, careful), values @ matrix, atol=1e-13)
    assert_allclose(ranges.gather(values[:size], careful), matrix @ values[:size], atol=1e-13)


def test_careful_sums_keep_small_values_beside_large_ones():
    (ranges, matrix), values = ranges_and_matrix(37), np.exp(80 * np.sin(np.arange(60)))
    assert_allclose(ranges.spread(values, True), values @ matrix, rtol=1e-14)
    assert_allclose(ranges.gather(values[:37], True), matrix @ values[:37], rtol=1e-14)
