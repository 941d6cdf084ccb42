"""Summaries and tables in each format, in which users' text stays text."""

import csv
import io
import pickle

import pandas as pd
import pytest

import panelcount as pcm

LEVELS = {"placebo": "=SUM(A1:A2)", "pyridoxine": '-1+"a",b', "thiotepa": "<b>x</b> | 5% & $5_a$"}
TERM = "C(treat, Treatment('thiotepa'))"


def cells(text):
    rows = list(csv.reader(io.StringIO(text)))
    assert len({len(row) for row in rows}) == 1
    return rows


@pytest.fixture(scope="module")
def res():
    return pcm.gee(f"N ~ bs(t, df=4) + number + {TERM}", pcm.datasets.load_bladder()).fit()


def test_csv_keeps_numbers_under_their_headings(res):
    name, summary = f"{TERM}[T.placebo]", res.summary()
    for text in (summary.as_csv(), summary.tables[1].as_csv()):
        rows = {row[0]: row for row in cells(text)}
        found = dict(zip(rows["Covariates"], rows[name], strict=True))
        assert float(found["coef"]) == pytest.approx(res.params[name], abs=1e-4)
        assert float(found["std err"]) == pytest.approx(res.bse[name], abs=1e-4)


def test_csv_holds_no_live_formula(bladder):
    bladder["treat"] = bladder["treat"].astype(str).map(LEVELS)
    summary = pcm.mcf("N ~ treat", bladder, reps=5, seed=0).summary()
    for text in (summary.as_csv(), summary.tables[1].as_csv()):
        found = {cell for row in cells(text) for cell in row}
        assert {"'=SUM(A1:A2)", '\'-1+"a",b', LEVELS["thiotepa"]} <= found
    assert "<b>" not in summary.tables[1].as_html()
    assert r"5\% \& \$5\_a\$" in summary.tables[1].as_latex_tabular()


def test_extra_text_reaches_every_format(res):
    summary = pcm.gee("N ~ steps(t) + number", pcm.datasets.load_bladder()).fit().summary()
    summary.add_extra_txt(["Interim analysis"])
    for item in (summary, pickle.loads(pickle.dumps(summary))):
        for form in ("text", "markdown", "html", "latex", "csv"):
            text = getattr(item, f"as_{form}")()
            assert "Interim analysis" in text
            assert "jumps" in text, "the summary's own notes stay"


def test_table_shows_ratios_and_sizes(res, bladder):
    other = pcm.nhpp("N ~ np.log(t) + number + bs(size, df=3)", bladder[bladder["id"] > 20]).fit()
    frame = pcm.table(res, other, alpha=0.1, decimals=3, pvalues=True).to_frame()
    assert list(frame.columns) == ["gee", "p", "nhpp", "p"]
    assert set(frame.index) == {*res.rate_ratios().index, "Subjects", "Events"}
    for name, fit in (("gee", res), ("nhpp", other)):
        numbers = fit.rate_ratios(0.1).loc["number", ["estimate", "lower", "upper"]]
        assert frame.loc["number", name] == "{:.3f} ({:.3f} to {:.3f})".format(*numbers)
        assert frame.loc["Subjects", name] == str(fit.n_subjects)
    assert frame.loc["Events", "gee"] == "574"
    assert frame.loc[f"{TERM}[T.placebo]", "nhpp"] == ""


def test_table_keeps_text_as_text(res, tmp_path):
    table = pcm.table(res, names=[LEVELS["placebo"]], labels={"number": LEVELS["thiotepa"]})
    table = pickle.loads(pickle.dumps(table))
    assert LEVELS["thiotepa"] in str(table)
    assert "&lt;b&gt;x&lt;/b&gt; | 5% &amp; $5_a$" in table.as_html()
    assert r"&lt;b&gt;x&lt;/b&gt; \| 5% &amp; &#36;5\_a&#36;" in table.as_markdown()
    assert r"\textless{}b\textgreater{}x" in table.as_latex()
    table.save(tmp_path / "t.csv")
    assert cells((tmp_path / "t.csv").read_text())[0] == ["", "'=SUM(A1:A2)"]
    with pytest.raises(ValueError, match="must end in"):
        table.save(tmp_path / "t.docx")
    with pytest.raises(ValueError, match="'numbr', which has no row"):
        pcm.table(res, labels={"numbr": "x"})


def test_table_shows_small_effects_and_infinite_ones(bladder):
    data = bladder.assign(
        N=bladder["N"] * (bladder["treat"] != "thiotepa"), x=bladder["number"] * 1e3
    )
    with pytest.warns(pcm.DataWarning, match="infinite"):
        table = pcm.table(pcm.nhpp("N ~ x + treat", data).fit())
    assert table.to_frame().loc["treat[T.thiotepa]", "nhpp"] == "not estimable"
    lower, upper = table.to_frame().loc["x", "nhpp"].partition("(")[2][:-1].split(" to ")
    assert float(lower) < float(upper)
    assert "infinite" in str(table)


def test_table_counts_a_subject_once_whatever_its_event_types(bladder):
    both = pd.concat([bladder.assign(kind="a"), bladder.assign(kind="b")])
    table = pcm.table(pcm.gee("N ~ np.log(t) + number", both, types="kind").fit())
    assert table.to_frame().loc["Subjects", "gee"] == "116"
    with pytest.raises(AttributeError, match="no 'to_csv'. Use save"):
        table.to_csv()


def test_table_names_the_variants_of_cox():
    data = pcm.datasets.load_bladder_recurrences()
    options = {}, {"by_event": 2, "clock": "gap"}, {"terminal": "death"}
    table = pcm.table(*(pcm.cox("event ~ treat", data, **own).fit() for own in options))
    assert list(table.to_frame()) == ["Andersen-Gill", "PWP, gap time", "Ghosh-Lin"]


def test_table_says_that_a_joint_fit_has_hazard_ratios():
    data = pcm.datasets.load_bladder_recurrences()
    res = pcm.joint("event ~ number", data, "death ~ number", observed="exact", power=1).fit()
    assert "the ratios for death are hazard ratios" in str(pcm.table(res))
