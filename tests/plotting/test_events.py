import numpy as np
import pandas as pd
import pytest

import panelcount as pcm
from panelcount.plotting.events import plot_events

EXACT = pd.DataFrame(
    {
        "id": ["$a$", "$a$", "$a$", "b", "b"],
        "start": [0, 2, 2, 1, 6],
        "t": [2, 2, 5, 4, 9],
        "event": [1, 1, 0, 1, 0],
    }
)


def test_lines_break_at_gaps_and_tied_events_share_a_dot():
    figure = plot_events(EXACT)
    figure.canvas.draw()
    (ax,) = figure.axes
    points = ax.lines[0].get_xydata().reshape(-1, 3, 2)
    assert points[:, :2].tolist() == [[[0, 2], [5, 2]], [[1, 1], [4, 1]], [[6, 1], [9, 1]]]
    assert ax.collections[0].get_offsets().tolist() == [[2, 2], [4, 1]]
    assert np.divide(*ax.collections[0].get_sizes()) == 2
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "$a$"]


@pytest.mark.parametrize("sort", ["events", "id"])
def test_sorting(sort):
    assert plot_events(EXACT, sort=sort).axes[0].get_yticklabels()[0].get_text() == "$a$"


def test_panel_counts_by_arm(bladder):
    data = bladder.rename(columns={"treat": "trial arm", "N": "new tumours"})
    (ax,) = plot_events(data, "new tumours", by="trial arm").axes
    dots = [len(marks.get_offsets()) for marks in ax.collections]
    assert dots == (bladder["N"] > 0).groupby(bladder["treat"], observed=True).sum().tolist()
    ticks = sum(len(line.get_xdata()) for line in ax.lines if line.get_marker() == "|")
    assert ticks == (bladder["N"] == 0).sum()
    assert ax.get_legend().get_title().get_text() == "trial arm"
    assert plot_events(bladder, ax=ax) is ax.figure


def test_unknown_columns():
    with pytest.raises(pcm.DataError, match="response="):
        plot_events(EXACT.rename(columns={"event": "y"}))
    with pytest.raises(pcm.DataError, match="no column 'arm'"):
        plot_events(EXACT, by="arm")


def test_the_time_axis_is_named_as_in_other_plots():
    data = pcm.datasets.load_valve_seats().rename(columns={"t": "stop"})
    assert pcm.plot_events(data).axes[0].get_xlabel() == "Time"
