"""The bladder data, however they are saved, give the fit of the bundled table."""

import pandas as pd
import pytest

import panelcount as pcm
from panelcount.data.wide import from_wide
from panelcount.io.files import read_data

FORMULA = "N ~ bs(t) + number + size + treat"
ENTRY = pd.Timestamp("1976-01-01")


@pytest.fixture(scope="module")
def expected():
    return pcm.gee(FORMULA, pcm.datasets.load_bladder()).fit()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "bladder"


def assert_same_fit(data, expected, **arguments):
    result = pcm.gee(FORMULA, data, **arguments).fit()
    assert result.n_subjects == expected.n_subjects
    # Text ids sort differently, which changes the order of sums and nothing else.
    pd.testing.assert_series_equal(result.params, expected.params, rtol=1e-8)
    pd.testing.assert_series_equal(result.bse, expected.bse, rtol=1e-8)


def csv(data, **arguments):
    return data.to_csv(**{"index": False, "lineterminator": "\n", **arguments})


def padded_ids(data):
    """Tell neighbouring patients apart by nothing but leading zeros."""
    return data.assign(id=[f"{n // 2:0{1 + 3 * (n % 2)}}" for n in data["id"]])


FORMS = {
    "plain": lambda d: csv(d),
    "byte-order mark": lambda d: csv(d).encode("utf-8-sig"),
    "UTF-16 with tabs": lambda d: csv(d, sep="\t").encode("utf-16"),
    "Windows line ends": lambda d: csv(d, lineterminator="\r\n"),
    "old Mac line ends": lambda d: csv(d, lineterminator="\r"),
    "semicolons": lambda d: csv(d, sep=";"),
    "decimal commas": lambda d: csv(d.astype({"t": float, "size": float}), sep=";", decimal=","),
    "title": lambda d: "Bladder tumours, 1980\n\n" + csv(d),
    "empty rows and columns": lambda d: csv(d).replace(",", ",,").replace("\n", "\n,,\n\n"),
    "spaces": lambda d: csv(d).replace(",", " , ").replace("\n", " \n "),
    "row names": lambda d: csv(d.set_axis(d.index + 1), index=True, quoting=2),
    "unannounced row names": lambda d: csv(d, index=True, index_label=False, sep="\t"),
    "leading zeros": lambda d: csv(padded_ids(d)),
}


@pytest.mark.parametrize("form", FORMS)
def test_text(form, bladder, path, expected):
    content = FORMS[form](bladder)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    assert_same_fit(str(path), expected)


def test_code_page(bladder, path, expected):
    bladder["id"] = "Hôpital " + bladder["id"].astype(str)
    path.write_bytes(csv(bladder).encode("cp1252"))
    with pytest.warns(pcm.DataWarning, match="Hôpital") as caught:
        assert_same_fit(path, expected)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("marks", [",.", ".,", "\u00a0,"])
def test_thousands(marks, bladder, path, expected):
    to_local = str.maketrans(",.", marks)
    bladder["size"] = [f"{size * 1000:,.1f}".translate(to_local) for size in bladder["size"]]
    path.write_bytes(csv(bladder, sep=";").encode())
    assert_same_fit(read_data(path).eval("size = size / 1000"), expected)


@pytest.mark.parametrize("marker", ["NA", ".", ""])
def test_missing_values(marker, bladder, path, expected):
    unknown = bladder.head(1).assign(id=999, N=marker)
    path.write_text(csv(pd.concat([unknown, bladder])))
    with pytest.warns(pcm.DataWarning, match="missing"):
        assert_same_fit(path, expected)


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y"])
def test_dates(spelling, bladder, path, expected):
    bladder["t"] = ENTRY + pd.to_timedelta(bladder["t"], unit="D")
    path.write_text(csv(bladder, date_format=spelling))
    assert_same_fit(path, expected, origin=ENTRY)


def test_workbook(bladder, tmp_path, expected):
    path = tmp_path / "bladder.xlsx"
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        padded_ids(bladder).to_excel(writer, sheet_name="visits", startrow=2, startcol=1)
        writer.sheets["visits"]["A1"] = "Bladder tumours"
    assert_same_fit(path, expected)


def test_prediction_from_a_path(bladder, path, expected):
    path.write_text(csv(bladder))
    pd.testing.assert_series_equal(expected.predict(path), expected.predict(bladder))


@pytest.mark.parametrize("headers", ["numbers", "month_3", "dates"])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_wide(headers, suffix, bladder, tmp_path, expected):
    table = bladder.pivot(index=["id", "treat", "number", "size"], columns="t", values="N")
    if headers == "month_3":
        table = table.add_prefix("month_")
    elif headers == "dates":
        table.columns = ENTRY + pd.to_timedelta(table.columns, unit="D")
    path = tmp_path / f"wide.{suffix}"
    table = table.reset_index()
    (table.to_csv if suffix == "csv" else table.to_excel)(path, index=False)
    origin = ENTRY if headers == "dates" else None
    assert_same_fit(from_wide(path, empty="skipped"), expected, origin=origin)


def test_paired_columns(bladder, path, expected):
    bladder["visit"] = bladder.groupby("id").cumcount() + 1
    table = bladder.pivot(index=["id", "treat", "number", "size"], columns="visit")
    table.columns = [f"{name}_{visit}" for name, visit in table.columns]
    path.write_text(csv(table.reset_index()))
    assert_same_fit(from_wide(path, "N_", times="t_"), expected)
