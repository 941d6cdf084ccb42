"""Unbroken spells at risk, for exact event times."""

from panelcount.data.intervals import Intervals
from panelcount.numerics.arrays import Floats, Ints
from panelcount.numerics.follow_up import spells
from panelcount.numerics.segments import Segments


def checked_spells(intervals: Intervals, start: Ints, stop: Ints, counts: Floats) -> Segments:
    """Find the spells, from the places of the intervals' ends among the distinct times.

    An event at the instant a spell opens lies in no interval at risk, so it cannot be counted.
    """
    runs = spells(intervals.subject, start, stop)
    intervals.reject(
        (start == stop) & (stop == start[runs.first][runs.owner]) & (counts > 0),
        "There are events at the very moment a period at risk begins",
        "Begin it earlier with start= or origin=, or remove these rows.",
    )
    return runs
