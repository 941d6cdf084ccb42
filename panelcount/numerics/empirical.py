"""A model-free mean curve to draw beside a fitted one."""

import numpy as np

from panelcount.numerics.arrays import Floats


def empirical_mean(start: Floats, stop: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Accumulate the average rate of the intervals that cover each moment.

    Each count is spread evenly over its interval, which works with gaps and late entry too.
    Returns the distinct ends of the intervals and the cumulative mean at each.
    """
    times, position = np.unique(np.concatenate([start, stop]), return_inverse=True)

    def covering(values: Floats) -> Floats:
        changes = np.bincount(position, np.concatenate([values, -values]))
        return np.cumsum(changes, dtype=float)[:-1]

    rate = covering(counts / (stop - start)) / np.maximum(covering(np.ones(len(stop))), 1)
    return times, np.append(0.0, np.cumsum(np.maximum(rate, 0) * np.diff(times)))
