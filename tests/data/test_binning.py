import numpy as np
import pandas as pd
import pytest

import panelcount as pcm
from panelcount.data.binning import to_panel


@pytest.fixture
def events():
    rows = [
        ("a", 0, 2, 1), ("a", 2, 2, 1), ("a", 2, 5, 1), ("a", 5, 11, 1), ("a", 11, 12, 0),
        ("b", 1, 3, 1), ("b", 6, 7, 1), ("b", 7, 8, 0),
    ]  # fmt: skip
    data = pd.DataFrame(rows, columns=["id", "start", "t", "event"])
    return data.assign(arm=pd.Categorical(data["id"], ["b", "a"])).iloc[::-1]


def test_rows_end_at_visits_and_where_risk_ends(events):
    before, data = events.copy(), to_panel(events, [10, 0, 5])
    assert data.to_numpy().tolist() == [
        ["a", 0, 5, 3, "a"], ["a", 5, 10, 0, "a"], ["b", 1, 3, 1, "b"], ["b", 6, 8, 1, "b"],
    ]  # fmt: skip
    assert list(data) == ["id", "start", "t", "N", "arm"]
    assert list(data["arm"].cat.categories) == ["b", "a"]
    assert to_panel(events, [5, 10], cumulative=True)["N"].tolist() == [3, 3, 1, 2]
    pd.testing.assert_frame_equal(events, before)


def test_counts_agree_with_a_histogram():
    data, edges = pcm.simulate.events(25, 2.0, 6, seed=0), [0, 1, 2.5, 6]
    times = data.query("event == 1")
    expected = np.histogram2d(times["id"], times["t"], [np.arange(26) + 0.5, edges])[0]
    counts = to_panel(data, edges)
    assert list(counts) == ["id", "t", "N"]
    assert counts["N"].tolist() == expected.ravel().tolist()
    assert counts.attrs["simulated"]


def test_own_visits_with_dates_and_two_id_columns():
    day = pd.to_datetime
    events = pd.DataFrame(
        {
            "site": [1, 1, 2, 2],
            "pen": "x",
            "entered": day(["2020-01-01"] * 2 + ["2020-02-01"] * 2),
            "time": day(["2020-01-03", "2020-01-20", "2020-02-09", "2020-02-20"]),
            "event": [1, 0, 1, 0],
        }
    )
    dates = day(["2020-02-05", "2020-01-11", "2020-02-11"])
    visits = {"site": [2, 1, 2], "pen": ["x"] * 3, "time": dates}
    data = to_panel(events, visits, groups=["site", "pen"], origin="entered")
    assert data[["site", "t", "N"]].to_numpy().tolist() == [[1, 10, 1], [2, 4, 0], [2, 10, 1]]


def test_an_event_at_a_visit_up_to_rounding():
    events = {"id": [1, 1], "t": [0.1 + 0.2, 0.6], "event": [1, 0]}
    assert to_panel(events, [0.3, 0.6, 1])["N"].tolist() == [1, 0]


def test_a_changing_column_needs_a_visit_where_it_changes(events):
    events["dose"] = 1 * (events["t"] > 5)
    assert to_panel(events, [5, 20])["dose"].tolist() == [0, 1, 0, 1]
    with pytest.warns(pcm.DataWarning, match="left out: 'dose'"):
        assert "dose" not in to_panel(events, [20])


def test_a_missing_response_is_a_gap(events):
    events["event"] = events["event"].where(events["t"] != 5)
    with pytest.warns(pcm.DataWarning, match="subject a at time 5"):
        data = to_panel(events, [20])
    assert data.loc[:1, ["start", "t", "N"]].to_numpy().tolist() == [[0, 2, 2], [5, 12, 1]]
    with pytest.raises(pcm.DataError, match="is missing"):
        to_panel(events, [20], missing="raise")


def test_a_subject_without_visits(events):
    with pytest.warns(pcm.DataWarning, match="no visits are left out: a"):
        assert to_panel(events, {"id": ["b"], "t": [7]})["N"].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("visits", "message"),
    [
        ([1, np.nan], "list of times"),
        ([-1], "list of times"),
        ([0], "No visit comes after"),
        ([], "No visit comes after"),
        ({"id": ["z"], "t": [1]}, "events lacks"),
    ],
)
def test_bad_visits(events, visits, message):
    with pytest.raises(ValueError, match=message):
        to_panel(events, visits)
