import datetime

import numpy as np
import pandas as pd
import pytest

import panelcount as pcm
from panelcount import DataError, DataWarning
from panelcount.data.wide import from_wide

NAN = np.nan
DAYS = list(pd.to_datetime(["2024-01-05", "2024-01-20", "2024-03-01"]))


def wide(headers, rows=((1, 0, 2), (3, 4, NAN)), **others):
    return pd.DataFrame(rows, columns=headers).assign(id=["b", "a"], **others)


def test_one_row_for_each_count():
    treat = pd.Categorical(["y", "x"], ["y", "x"])
    table = wide(["week_10", "week_2", "week_30"], treat=treat)
    before = table.copy()
    expected = {"id": list("bbbaa"), "t": [2, 10, 30, 2, 10], "N": [0, 1, 2, 4, 3]}
    expected["treat"] = list("yyyxx")
    long = from_wide(table)
    assert list(long.to_dict("list").items()) == list(expected.items())
    assert long["N"].dtype == np.int64
    assert long["treat"].cat.categories.tolist() == ["y", "x"]
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize(
    ("headers", "times"),
    [
        ([1, 2.125, 4], [1, 2.125, 4]),
        (["1", "2,5", "4"], [1, 2.5, 4]),
        ([".5", "1", "2"], [0.5, 1, 2]),
        (["Week 01", "week-2", "WEEK.4"], [1, 2, 4]),
        (["1 month", "3 months", "6 months"], [1, 3, 6]),
        (["X1", "X2.5", "X4"], [1, 2.5, 4]),
        (["day_-3", "day_0", "day_4"], [-3, 0, 4]),
        (DAYS, DAYS),
        ([day.date() for day in DAYS], DAYS),
        (["05/01/2024", "20/01/2024", "01/03/2024"], DAYS),
        (["Jan 5, 2024", "Jan 20, 2024", "Mar 1, 2024"], DAYS),
        (["X2024.01.05", "X2024.01.20", "X2024.03.01"], DAYS),
    ],
)
def test_times_from_headers(headers, times):
    assert from_wide(wide(headers))["t"].tolist() == [*times, *times[:2]]


@pytest.mark.parametrize(
    ("headers", "arguments", "message"),
    [
        (["visit_1", "visit_2", "visit_3"], {}, "counts="),
        (["week_1", "week_2", "month_3"], {}, "not of one kind"),
        (["week_1", "week_2", "week_2b"], {}, "not of one kind"),
        (["week_1", "week_2", "week_02"], {}, "time of their own"),
        (["0-3", "3-6", "6-9"], {}, "only numbers or only dates"),
        (["2024-01-05", "2024-02-30", "2024-03-01"], {}, "'2024-02-30'"),
        (["01/02/2024", "01/03/2024", "01/04/2024"], {}, r"from_wide\(..., dayfirst=True"),
        (["1", "1,500", "2"], {}, "decimal="),
        (list("abc"), {"counts": list("abc")}, "hold no time"),
        (list("abc"), {"counts": list("abc"), "times": [1, 2]}, "2 times for 3"),
        (list("abc"), {"counts": list("abc"), "times": [1, 2, NAN]}, "missing"),
        (list("abc"), {"counts": list("aab")}, "twice"),
        (list("abc"), {"counts": ["z"]}, "no column 'z'"),
        (list("abc"), {"counts": "n_"}, "No column is named 'n_'"),
        (list("abc"), {"counts": ["a"], "times": ["a"]}, "in both"),
        (list("abc"), {"times": ["a"]}, "also name"),
        (["n1", "n2", "t1"], {"counts": "n", "times": "t"}, "'n2' have no partner"),
        ([1, 2, "N"], {}, "name of column 'N'"),
        ([1, 2, 3], {"start": "2024-01-01"}, "must be alike"),
    ],
)
def test_doubtful_columns_are_refused(headers, arguments, message):
    with pytest.raises(DataError, match=message):
        from_wide(wide(headers), **arguments)


def test_headers_half_converted_by_a_spreadsheet_draw_a_warning():
    with pytest.warns(DataWarning, match="swaps day and month"):
        from_wide(wide([datetime.datetime(2024, 5, 1), "20/01/2024", "27/01/2024"]).fillna(0))


def test_arguments_settle_the_times():
    table = wide(["n_1", "n_2", "n_3"])
    assert from_wide(table, "n_")["t"].tolist()[:3] == [1, 2, 3]
    assert from_wide(table, "n_", times=np.array([3, 6, 12]))["t"].tolist()[:3] == [3, 6, 12]
    assert from_wide(table, "n_", times=[f"{day:%F}" for day in DAYS])["t"].tolist()[:3] == DAYS
    table = wide(["01/02/2024", "01/03/2024", "01/04/2024"])
    assert from_wide(table, dayfirst=True)["t"].dt.month.tolist()[:3] == [2, 3, 4]
    assert from_wide(wide(["1", "2", "3"]), [1, 2])["3"].tolist()[:2] == [2, 2]


def test_what_an_empty_cell_means():
    table = wide([2, 5, 7, 9], [(1, NAN, 3, 0), (NAN, 4, NAN, NAN)])
    with pytest.raises(DataError, match=r"subject b in column 5, subject a in column 2\..*empty="):
        from_wide(table)
    counts = {"id": list("bbba"), "t": [2, 7, 9, 5], "N": [1, 3, 0, 4]}
    assert from_wide(table, empty="skipped").to_dict("list") == counts
    assert from_wide(table, empty="lost").to_dict("list") == {**counts, "start": [0, 5, 7, 2]}
    with pytest.raises(ValueError, match="empty must be"):
        from_wide(table, empty="zero")


@pytest.mark.parametrize(("times", "start"), [(DAYS, "2024-01-01"), ([2001, 2002, 2003], 2000)])
def test_lost_counts_need_a_start_unless_time_runs_from_zero(times, start):
    table = wide(times, [(1, NAN, 3), (4, 2, NAN)])
    with pytest.raises(DataError, match="start="):
        from_wide(table, empty="lost")
    first = pd.Timestamp(start) if isinstance(start, str) else start
    expected = [first, times[1], first, times[0]]
    assert from_wide(table, empty="lost", start=start)["start"].tolist() == expected


def test_late_entry():
    table = wide([2, 5, 7], entry=[0, 1.5])
    assert from_wide(table, start="entry")["start"].tolist() == [0, 2, 5, 1.5, 2]
    renamed = table.rename(columns={"entry": "start"})
    assert from_wide(renamed)["start"].tolist() == [0, 2, 5, 1.5, 2]


def test_lost_running_totals_draw_a_warning():
    table = wide([1, 2, 3, 4, 5], [(1, NAN, 3, 5, 6), (0, 2, 2, 4, 7)])
    with pytest.warns(DataWarning, match="running totals"):
        from_wide(table, empty="lost")


PAIRED = {"id": [1, 2], "t10": [9, NAN], "n2": [1, 0], "t2": [3, 4], "n10": [2, NAN]}


def test_paired_columns():
    expected = {"id": [1, 1, 2], "t": [3, 9, 4], "N": [1, 2, 0]}
    assert from_wide(PAIRED, "n", times="t").to_dict("list") == expected
    assert from_wide(PAIRED, ["n2", "n10"], times=["t2", "t10"]).to_dict("list") == expected
    with pytest.raises(DataError, match="counts="):
        from_wide(PAIRED)


@pytest.mark.parametrize(
    "convert",
    [lambda day: day, datetime.datetime.date, "{:%d/%m/%Y}".format, lambda d: d.tz_localize("CET")],
)
def test_paired_dates(convert):
    first, second, third = map(convert, DAYS)
    table = {**PAIRED, "t2": [first, second], "t10": [third, None], "n2": [NAN, 1]}
    long = from_wide(table, "n", times="t", empty="lost", start=convert(pd.Timestamp("2024-01-01")))
    assert (long["t"] - long["start"]).dt.days.tolist() == [56, 19]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t2": [NAN, 4]}, "A count has no time: subject 1 in column 'n2'"),
        ({"t2": [NAN, 4], "n2": [NAN, 0]}, "A lost count has no time"),
        ({"t2": [9, 4]}, "no later.*subject 1 in column 'n10'"),
        ({"n2": ["x", 0]}, "'n2' holds something other than a number"),
        ({"n2": [NAN, NAN], "n10": [NAN, NAN]}, "hold no counts"),
        ({"t2": [NAN, NAN], "t10": [NAN, NAN]}, "hold no times"),
        ({"id": [1, 1]}, "more than once"),
        ({"id": [1, NAN]}, "is missing"),
    ],
)
def test_bad_cells_are_named(change, message):
    with pytest.raises(DataError, match=message):
        from_wide({**PAIRED, **change}, "n", times="t", empty="lost")


def test_subjects():
    table = wide([1, 2, 3], site=["x", "y"])
    assert from_wide(table.set_index("id")).equals(from_wide(table))
    assert from_wide(table.rename(columns={"id": "tree"}), groups="tree").equals(from_wide(table))
    compound = from_wide(table.rename(columns={"id": "tree"}), groups=["site", "tree"])
    assert compound["id"].unique().tolist() == ["x/b", "y/a"]
    with pytest.raises(DataError, match="groups="):
        from_wide(table.drop(columns="id"))
    with pytest.warns(DataWarning, match="no count at all are left out: a"):
        assert len(from_wide(wide([1, 2], [(1, 2), (NAN, NAN)]))) == 2


def test_lost_counts_fit_as_missing_counts_do(moths):
    moths = moths.assign(N=moths["N"].mask(np.arange(len(moths)) % 7 == 0))
    table = moths.pivot(index=["id", "treat"], columns="t", values="N")
    formula = "N ~ bs(t, df=5) + treat"
    with pytest.warns(DataWarning, match="missing"):
        expected = pcm.gee(formula, moths).fit()
    result = pcm.gee(formula, from_wide(table, empty="lost")).fit()
    pd.testing.assert_series_equal(result.params, expected.params, rtol=1e-9)
