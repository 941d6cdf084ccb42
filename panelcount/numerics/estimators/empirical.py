"""A model-free mean curve to draw beside a fitted one."""

import numpy as np

from panelcount.numerics.arrays import Floats


def empirical_mean(
    start: Floats, stop: Floats, counts: Floats, at_stop: bool
) -> tuple[Floats, Floats]:
    """Accumulate events per subject at risk, which works with gaps and late entry too.

    Events are at the end of their interval if `at_stop`, and otherwise spread evenly over it.
    Returns the distinct ends of the intervals and the cumulative mean at each.
    """
    times, position = np.unique(np.concatenate([start, stop]), return_inverse=True)

    def covering(values: Floats) -> Floats:
        changes = np.bincount(position, np.concatenate([values, -values]))
        return np.cumsum(changes, dtype=float)[:-1]

    if at_stop:
        events = np.bincount(position[len(stop) :], counts, len(times))[1:]
    else:
        events = np.maximum(covering(counts / (stop - start)), 0) * np.diff(times)
    return times, np.append(0.0, np.cumsum(events / np.maximum(covering(np.ones(len(stop))), 1)))
