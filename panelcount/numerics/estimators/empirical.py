"""A model-free mean curve to draw beside a fitted one."""

import numpy as np

from panelcount.numerics.arrays import Floats
from panelcount.numerics.follow_up import covering


def empirical_mean(
    start: Floats, stop: Floats, counts: Floats, at_stop: bool
) -> tuple[Floats, Floats]:
    """Accumulate events per subject at risk, which works with gaps and late entry too.

    Events are at the end of their interval if `at_stop`, and otherwise spread evenly over it.
    The three arrays are (rows,). Returns the distinct ends of the intervals and, at each, the sum
    of ``events / at risk`` over the stretches between ends up to there.
    """
    times, position = np.unique(np.concatenate([start, stop]), return_inverse=True)
    (first, beyond), size = position.reshape(2, -1), len(times) - 1
    if at_stop:
        events = np.bincount(beyond, counts, len(times))[1:]
    else:
        rate = covering(first, beyond, counts / (stop - start), size)
        events = np.maximum(rate, 0) * np.diff(times)
    at_risk = covering(first, beyond, np.ones(len(stop)), size)
    return times, np.append(0.0, np.cumsum(events / np.maximum(at_risk, 1)))
