import codecs
import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from panelcount import DataError, DataWarning
from panelcount.io import file_limits
from panelcount.io.files import read_data

CLEAN = "id,t,N\n1,2,0\n1,5,3\n2,4,1\n"
TABLE = {"id": [1, 1, 2], "t": [2, 5, 4], "N": [0, 3, 1]}
ROWS = [list(TABLE), *map(list, zip(*TABLE.values(), strict=True))]


@pytest.fixture
def read(tmp_path):
    def read(content, **arguments):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_data(path, **arguments)

    return read


@pytest.fixture
def column(read):
    def column(*cells, name="x", sep=";", **arguments):
        rows = "".join(f'{row}{sep}"{cell}"\n' for row, cell in enumerate(cells))
        return read(f"row{sep}{name}\n{rows}", **arguments)[name]

    return column


@pytest.fixture
def workbook(tmp_path):
    def save(edit=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        if edit:
            edit(book)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def assert_is_table(table):
    pd.testing.assert_frame_equal(table, pd.DataFrame(TABLE))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.rstrip(),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.replace("5,", "5\0\0,") + "\x1a",
        CLEAN.replace("id", "\u200bid\u00a0"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        ("Étude\n" + CLEAN).encode("cp1252"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Trial, second year\n\n" + CLEAN.replace(",", ";"),
        "Exported,2024-01-31\nBy,Ann\n\n" + CLEAN,
        ",Visit,\n" + CLEAN,
        "id,t,N\n1,2,0,\n1,5,3,\n2,4,1,\n",
        "id,t,N\n1.0,2e0,0.0\n   \n,,\n1.0,\uff15,3.0\n2.0,4.,+1\n\n",
        '"id"\t"t"\t"N"\n"9"\t1\t2\t0\n"4"\t1\t5\t3\n"7"\t2\t4\t1\n',
    ],
)
def test_untidy_text_gives_the_clean_table(read, content):
    assert_is_table(read(content))


def test_row_names_that_are_not_row_numbers_are_kept(read):
    table = read('"","t"\n"oak",1\n"elm",2\n')
    assert table.to_dict("list") == {"row_name": ["oak", "elm"], "t": [1, 2]}


def test_space_as_separator_can_be_asked_for(read):
    assert_is_table(read(CLEAN.replace(",", " "), sep=" "))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (",,\n,,\n", "empty"),
        ("id,t,N\n", "no rows below its header"),
        ("id,t,N\n1,2,0\n1,5,5,3\n2,4,1\n", "Rows 3 have more fields"),
        ("id,t,N\n1,2,5,0\n2,5,5,3\n", "Rows 2, 3 have more fields"),
        ('id,t,N\n1,2,0\n1,"5,3\n2,4,1\n', "row 3 never ends"),
        ("id,t,N\n,months,tumours\n1,2,0\n", r"Row 2 .*skip_rows=\[2\]"),
        ("a,b\n1,2;3;4;5;6\n1,2;3;4;5;6\n", "sep="),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "like an xls workbook"),
        (bytes(range(256)), "neither text nor a workbook|not valid"),
        (b"PK\x03\x04broken", "damaged workbook"),
        ("id,x\n1,é\n2,é\n3,".encode() + b"\xe9\n", "Line 4 has the byte 0xE9"),
    ],
)
def test_unreadable_files_say_why(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_rows_are_numbered_as_in_a_spreadsheet(read):
    content = "a,b,c\n\nid,t,N\n,months,tumours\n1,2,0\n1,5,3\n2,4,1\nAll,11,4\n"
    assert_is_table(read(content, header_row=3, skip_rows=[4, 8]))
    with pytest.raises(DataError, match="header_row=2"):
        read(content, header_row=2)


def test_totals_and_notes_are_left_out_with_a_warning(read):
    with pytest.warns(DataWarning, match=r"'Total', 'Source: us'.*skip_rows=\[5, 7\]"):
        assert_is_table(read(CLEAN + "Total,11,4\n\nSource: us\n"))


def test_a_level_called_total_is_data(read):
    assert len(read("surgery,t\ntotal,1\npartial,2\ntotal,3\n")) == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,t,N\n1,2,0\n1,3\n2,4,1\n", "Rows 3 have fewer fields"),
        ("id,visit_date\n1,43835\n1,43878\n", "43835 looks like a spreadsheet's serial number"),
        ("id,,N\n1,2,0\n1,5,3\n", "no name in row 1.*column_2"),
        ("id,N,N\n1,2,0\n1,5,3\n", "More than one column is named 'N'"),
        ('id,x,N\n1,"a,0\n2,b,3\n3,c",1\n', "row 2 .*stray quotation mark"),
    ],
)
def test_doubtful_layouts_draw_a_warning(read, content, message):
    with pytest.warns(DataWarning, match=message):
        read(content)


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", ["placébo", "São Paulo", "Zürich", "5 µg"]),
        ("cp1250", ["Wrocław", "Białystok", "Dąbrowa Górnicza", "Łódź"]),
        ("cp1251", ["плацебо", "контрольная группа", "лечение"]),
        ("cp932", ["プラセボ", "対照群", "治療を受けた患者"]),
    ],
)
def test_code_pages_are_guessed_aloud(read, encoding, words):
    content = ("n;x\n" + "".join(f"1;{word}\n" for word in words)).encode(encoding)
    with pytest.warns(DataWarning, match=f"{words[0]}.*encoding='{encoding}'"):
        assert read(content)["x"].tolist() == words
    assert read(content, encoding=encoding)["x"].tolist() == words


def test_accents_have_one_form(column):
    assert column("place\u0301bo", "placébo").tolist() == ["placébo"] * 2


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1,5", "2"], [1.5, 2]),
        (["1.234,5", "1.000"], [1234.5, 1000]),
        (["1,234.5", "1,000"], [1234.5, 1000]),
        (["1,234,567", "12,34,567"], [1234567, 1234567]),
        (["1\u00a0234,5", "2 000"], [1234.5, 2000]),
        (["1'234.5", "\u22122"], [1234.5, -2]),
        (["0,123", "1,234"], [0.123, 1.234]),
        (["1,5E-3", "Inf"], [0.0015, np.inf]),
        (["NA", ".", "", " ", "#N/A", "1"], [*[np.nan] * 5, 1]),
        (["NA", ""], [np.nan] * 2),
    ],
)
def test_numbers(column, cells, numbers):
    np.testing.assert_array_equal(column(*cells), numbers)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=5), st.booleans())
def test_every_float_is_read_to_the_last_bit(tmp_path_factory, numbers, comma):
    path, numbers = tmp_path_factory.getbasetemp() / "floats.csv", [0.5, *numbers]
    pd.DataFrame({"n": 1, "x": numbers}).to_csv(path, sep=";", decimal=".,"[comma], index=False)
    assert read_data(path)["x"].tolist() == numbers


@pytest.mark.parametrize(("cell", "sep"), [("1,234", ";"), ("1.234", "\t"), ("1,234", ",")])
def test_a_doubtful_decimal_mark_must_be_given(column, cell, sep):
    with pytest.raises(DataError, match=r"Column 'x'.*decimal='\.'.*decimal=','"):
        column(cell, "7", sep=sep)
    assert column(cell, sep=sep, decimal=cell[1])[0] == 1.234
    assert column(cell, sep=sep, decimal=",."[cell[1] == ","])[0] == 1234


def test_the_rest_of_the_file_settles_a_decimal_mark(read):
    assert read("a,b\n1.234,1\n")["a"][0] == 1.234
    assert read("a;b\n1.234;0,5\n")["a"][0] == 1234
    for content in ("a;b;c\n1.234;0,5;0.5\n", 'a,b\n1.234,"1,2"\n', "a;id\n1.234;1,2\n"):
        with pytest.raises(DataError, match="decimal="):
            read(content)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("id", ["007", "7"]),
        ("tree", ["007", "7"]),
        ("ID", ["1.1", "1.10"]),
        ("plot_id", ["1E3", "1000"]),
        ("patient", ["1-2-10", "1-2-11"]),
        ("id", ["1", "2", "2b"]),
        ("tag", ["90071992547409931", "90071992547409932"]),
        ("treat", ["None", "null", "T"]),
    ],
)
def test_labels_stay_as_typed(column, name, cells):
    assert column(*cells, name=name).tolist() == cells


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2", "ca. 3"], r"as numbers.*'ca\. 3' \(row 4\)"),
        (["1.5", "2.5", "3,5"], "as numbers.*'3,5'"),
        (["1", "2", "10²"], "as numbers.*'10²'"),
        (["2024-01-31", "2024-02-31"], "as dates.*'2024-02-31'"),
        (["2024-31-01"], "as dates"),
        (["2024-01-31 10:00Z", "2024-01-31 11:00"], "as dates.*11:00"),
        (["1.1", "1.10"], r"more than one way.*text=\['x'\]"),
    ],
)
def test_odd_cells_are_shown_and_text_keeps_them(column, cells, message):
    with pytest.warns(DataWarning, match=message):
        column(*cells)
    assert column(*cells, text="x").tolist() == cells


def test_numbers_against_the_given_mark_are_not_converted(column):
    with pytest.warns(DataWarning, match=r"'1\.5'"):
        assert column("1.5", "2.5", decimal=",").tolist() == ["1.5", "2.5"]


def test_levels_that_differ_in_case_draw_a_warning(column):
    with pytest.warns(DataWarning, match=r"'Drug' \(row 2\), 'drug' \(row 4\)"):
        assert column("Drug", "placebo", "drug").nunique() == 3


def test_missing_values_can_be_changed(column):
    assert column("-99", "NA", "1", na_values=-99).isna().tolist() == [True, True, False]
    assert column("EU", "NA", keep_default_na=False).tolist() == ["EU", "NA"]


def test_truth_values(column):
    assert column("TRUE", "false").dtype == bool
    assert column("TRUE", "NA", "false").dropna().tolist() == [True, False]


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d. %m. %Y", "%d-%m-%Y"),
        *("%m/%d/%y", "%d %b %Y", "%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%A, %dth %B %Y", "%Y-%b-%d"),
        *("%Y-%m-%dT%H:%M:%S", "%m/%d/%Y %I:%M %p", "%d%b%Y:%H:%M:%S", "%Y-%m-%d %H:%M:%S.%f"),
    ],
)
def test_dates(column, spelling):
    moments = [datetime.datetime(2020, 8, 25, 15, 30), datetime.datetime(2021, 2, 4, 0, 5)]
    if "%M" not in spelling:
        moments = [moment.replace(hour=0, minute=0) for moment in moments]
    dates = column(*(moment.strftime(spelling) for moment in moments), "NA")
    assert dates.tolist() == [*moments, pd.NaT]


def test_time_zones_are_kept(column):
    dates = column("2024-03-01T01:00+02:00", "2024-03-01 01:00Z")
    assert dates.tolist() == [
        pd.Timestamp(t, tz="UTC") for t in ("2024-02-29 23:00", "2024-03-01 01:00")
    ]


def test_doubtful_day_and_month_must_be_given(column, read):
    with pytest.raises(DataError, match=r"Column 'x'.*'01/02/2024'.*dayfirst=True"):
        column("01/01/2024", "01/02/2024")
    assert column("01/02/2024", dayfirst=True)[0].month == 2
    assert column("01/02/2024", dayfirst=False)[0].month == 1
    assert read("a,b\n01/02/2024,13/02/2024\n")["a"][0].month == 2
    with pytest.raises(DataError, match=r"day first, '13/01/2024'.*month first, '01/13/2024'"):
        column("13/01/2024", "01/13/2024")


def test_doubtful_two_digit_years_draw_a_warning(column):
    with pytest.warns(DataWarning, match="'15/01/24' is read as 2024-01-15"):
        column("15/01/24")
    assert column("15/01/24", dayfirst=True)[0] == pd.Timestamp("2024-01-15")
    with pytest.warns(DataWarning, match="read as 2068"):
        column("15-Jan-68")


def test_a_workbook_keeps_its_own_types(workbook):
    def show_zeros(book):
        book.active["A2"].number_format = "000"

    day, hours = datetime.datetime(2024, 1, 2), datetime.timedelta(hours=30)
    rows = [
        ["id", "x", "day", "wait", "ok", 1.5, day],
        [7, 1.234, day, hours, True, 1, 0],
        [7, "2,5", "2024-03-04", datetime.time(2), False, "#N/A", 1],
    ]
    table = read_data(workbook(show_zeros, data=rows))
    assert table.fillna({"1.5": -1}).to_dict("list") == {
        "id": ["007", "7"],
        "x": [1.234, 2.5],
        "day": [day, datetime.datetime(2024, 3, 4)],
        "wait": [hours, datetime.timedelta(hours=2)],
        "ok": [True, False],
        "1.5": [1, -1],
        "2024-01-02": [0, 1],
    }


def test_dates_half_converted_by_a_spreadsheet_draw_a_warning(workbook):
    rows = [["id", "day"], [1, datetime.date(2024, 1, 2)], [2, "13/02/2024"]]
    with pytest.warns(DataWarning, match="swaps day and month"):
        read_data(workbook(data=rows))


def test_the_sheet_is_chosen_only_when_certain(workbook):
    def hide(book):
        book["old"].sheet_state = "hidden"

    assert_is_table(read_data(workbook(hide, notes=[["a"], ["b"]], data=ROWS, old=ROWS, blank=[])))
    path = workbook(old=ROWS[:3], new=ROWS)
    with pytest.raises(DataError, match=r"'old', 'new'.*sheet="):
        read_data(path)
    with pytest.raises(DataError, match="Did you mean 'new'"):
        read_data(path, sheet="New")
    assert_is_table(read_data(path, sheet="new"))
    with pytest.raises(DataError, match="empty"):
        read_data(workbook(blank=[]))


def test_a_formula_with_no_result_is_not_a_missing_value(workbook):
    with pytest.raises(DataError, match="Cells C5 hold formulas"):
        read_data(workbook(data=[*ROWS, [2, 6, "=1+1"]]))


def test_stored_results_are_read_whatever_size_the_sheet_claims(workbook, tmp_path):
    path = workbook(data=[*ROWS[:-1], [2, 4, "=2-1"]])
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "new.xlsx", "w") as new:
        for name in old.namelist():
            part = old.read(name).replace(b'ref="A1:C4"', b'ref="A1:B2"')
            for blank in (b"<v></v>", b"<v />", b"<v/>"):
                part = part.replace(blank, b"<v>1</v>")
            new.writestr(name, part)
    assert_is_table(read_data(tmp_path / "new.xlsx"))


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(file_limits.MAX_FILE_BYTES + 1)
    with pytest.raises(DataError, match="limit is 200,000,000"):
        read_data(tmp_path / "big.csv")


@pytest.mark.parametrize(
    "limit", ["MAX_UNPACKED_BYTES", "MAX_SHEET_ROWS", "MAX_CELLS", "MAX_COLUMNS"]
)
def test_other_limits(workbook, read, monkeypatch, limit):
    monkeypatch.setattr(file_limits, limit, 2)
    with pytest.raises(DataError, match="the limit is 2"):
        read_data(workbook(data=ROWS))
    if limit in ("MAX_CELLS", "MAX_COLUMNS"):
        with pytest.raises(DataError, match="the limit is 2"):
            read(CLEAN)


def test_only_local_files_are_read(tmp_path):
    (tmp_path / "visits.csv").write_text(CLEAN)
    assert_is_table(read_data(str(tmp_path / "visits.csv")))
    with pytest.raises(DataError, match="is a URL"):
        read_data((tmp_path / "visits.csv").as_uri())
    with pytest.raises(FileNotFoundError, match=r"Did you mean 'visits\.csv'"):
        read_data(tmp_path / "visit.csv")
    with pytest.raises(DataError, match="folder"):
        read_data(tmp_path)
    with pytest.raises(TypeError, match="path"):
        read_data(CLEAN.encode())


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"day_first": True}, TypeError),
        ({"sheet": 0}, TypeError),
        ({"sheet": "a"}, DataError),
        ({"text": "n"}, DataError),
        ({"dayfirst": "no"}, ValueError),
        ({"decimal": ";"}, ValueError),
        ({"sep": ", "}, ValueError),
        ({"encoding": "western"}, ValueError),
        ({"header_row": 0}, ValueError),
        ({"skip_rows": [0]}, ValueError),
    ],
)
def test_bad_arguments_are_named(read, arguments, error):
    with pytest.raises(error, match=next(iter(arguments))):
        read(CLEAN, **arguments)
