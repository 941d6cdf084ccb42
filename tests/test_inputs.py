"""Tables that users really bring, for every model of panel counts."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import panelcount as pcm

COVARIATES = ["arm[T.b]", "arm[T.c]", "x"]


@pytest.fixture(scope="module")
def clean(family):
    return family(family.trial).fit()


def assert_same(res, other):
    assert_allclose(res.params, other.params, atol=1e-6)
    assert_allclose(res.bse, other.bse, rtol=1e-5)


def prose(res):
    return " ".join(str(res.summary()).split())


def with_start(data):
    return data.assign(start=data.groupby("id")["t"].shift(fill_value=0))


def with_totals(data):
    return data.assign(N=data.groupby("id")["N"].cumsum())


def spoil(data, column, value, row=7):
    data = data.astype({column: object if isinstance(value, str) else float})
    data.loc[row, column] = value
    return data


@given(seed=st.integers(0, 1000))
def test_order_of_rows_and_labels_of_ids(family, clean, seed):
    rng, trial = np.random.default_rng(seed), family.trial
    order = rng.permutation(len(trial))
    names = np.array([f"P{number}" for number in rng.permutation(41)])
    data = trial.assign(id=names[trial["id"]]).iloc[order].set_axis(order % 7)
    before = data.copy()
    res = family(data).fit()
    assert_same(res, clean)
    assert res.fittedvalues.index.equals(data.index)
    assert_allclose(res.resid_pearson, clean.resid_pearson.iloc[order], atol=1e-5)
    assert_allclose(res.frailties()[names[1:]], clean.frailties(), atol=1e-5)
    assert_frame_equal(data, before)


@pytest.mark.parametrize(("time", "unit"), [(31_557_600, 1e6), (1e-4, 1e-7)])
def test_units(family, trial, clean, time, unit):
    res = family(trial.assign(t=trial["t"] * time, x=trial["x"] * unit)).fit()
    assert_allclose(res.params[COVARIATES] * [1, 1, unit], clean.params[COVARIATES], rtol=1e-5)
    assert_allclose(res.baseline([5 * time]), clean.baseline([5]), rtol=1e-5)
    if not family.is_free:
        rate = res.baseline([5 * time], "rate") * time
        assert_allclose(rate, clean.baseline([5], "rate"), rtol=1e-5)
    both = "x = 0, arm[T.b] = 0"
    assert res.wald_test(both).statistic == pytest.approx(clean.wald_test(both).statistic, rel=1e-5)
    assert max(map(len, str(res.summary()).splitlines())) <= 80


def test_a_covariate_far_from_zero(family, trial, clean):
    res = family(trial.assign(x=trial["x"] + 1e6)).fit()
    assert_allclose(res.params[COVARIATES], clean.params[COVARIATES], rtol=1e-5)
    assert_allclose(res.bse[COVARIATES], clean.bse[COVARIATES], rtol=1e-5)


def test_ways_to_name_the_roles(family, trial, clean):
    assert_same(family(trial.rename(columns={"id": "ID"})).fit(), clean)
    assert_same(family(trial.set_index(["id", "t"])).fit(), clean)
    assert_same(family(trial.drop(columns="id"), groups=trial["id"][::-1]).fit(), clean)
    split = trial.assign(site=trial["id"] % 4, id=trial["id"] // 4)
    assert_same(family(split, groups=["site", "id"]).fit(), clean)
    entered = with_start(trial).rename(columns={"start": "entry"}).assign(time=0)
    assert_same(family(entered, start="entry", time="t").fit(), clean)
    with pytest.raises(pcm.DataError, match=r"groups=.*columns are: t, N, arm, x"):
        family(trial.drop(columns="id"))


@pytest.mark.usefixtures("fitted_baseline")
def test_running_totals_are_recognised(family, trial, clean):
    res = family(with_totals(trial)).fit()
    assert_same(res, clean)
    assert "running totals (read from the data)" in prose(res)
    assert "new events (read from the data)" in prose(clean)


@pytest.mark.usefixtures("fitted_baseline")
def test_doubt_about_running_totals_is_an_error(family, trial):
    with pytest.raises(pcm.DataError, match=r"never falls.*cumulative="):
        family(with_totals(trial).head(15))
    slipped = spoil(with_totals(trial), "N", 0, row=14)
    with pytest.raises(pcm.DataError, match=r"only 1 of .*subject 3 at time.*cumulative="):
        family(slipped)
    with pytest.raises(pcm.DataError, match="falls: subject 3"):
        family(slipped, cumulative=True)
    with pytest.raises(pcm.DataError, match="cumulative="):
        family(trial.assign(N=1))
    lengthening = pcm.simulate.panel(30, lambda t: 50 * t, [1, 4, 12, 36, 100], seed=0)
    with pytest.raises(pcm.DataError, match="cumulative="):
        family(lengthening, "1")


@pytest.mark.parametrize("column", ["x", "N"])
def test_a_missing_value_leaves_a_gap(family, trial, column):
    if "dropout" in family.settings:
        with pytest.warns(pcm.DataWarning), pytest.raises(pcm.DataError, match="unbroken"):
            family(spoil(trial, column, np.nan))
        return
    with pytest.warns(pcm.DataWarning, match=f"1 row with missing values in '{column}'.*subject 2"):
        res = family(spoil(trial, column, np.nan)).fit()
    assert_same(res, family(with_start(trial).drop(7)).fit())
    assert res.fittedvalues.index.equals(trial.index.drop(7))
    assert "1 row with missing values" in prose(res)
    with pytest.raises(pcm.DataError, match="missing values"):
        family(spoil(trial, column, np.nan), missing="raise")


@pytest.mark.usefixtures("fitted_baseline")
def test_missing_values_beside_running_totals(family, trial):
    totals = with_totals(trial)
    with pytest.warns(pcm.DataWarning, match="merges"):
        res = family(spoil(totals, "N", np.nan)).fit()
    assert_same(res, family(totals.drop(7)).fit())
    if "dropout" in family.settings:  # It takes no gaps.
        return
    with pytest.warns(pcm.DataWarning, match="gap"):
        res = family(spoil(totals, "x", np.nan)).fit()
    assert_same(res, family(with_start(trial).drop(7)).fit())
    with pytest.warns(pcm.DataWarning, match="2 rows"):
        res = family(spoil(with_totals(with_start(trial).drop(7)), "N", np.nan, row=6)).fit()
    assert_same(res, family(with_start(trial).drop([6, 7, 8])).fit())


def test_a_subject_with_no_usable_row_is_counted(family, trial):
    with pytest.warns(pcm.DataWarning):
        res = family(trial.assign(x=trial["x"].where(trial["id"] != 3))).fit()
    assert res.n_subjects == 39
    assert "1 subject with no usable row" in prose(res)


CONVERSIONS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda d: d.astype({"id": "category", "N": "category", "t": "category"}).assign(
        arm=pd.Categorical(d["arm"], ["unused", "a", "b", "c"])
    ),
    "objects": lambda d: d.astype(object),
    "text": lambda d: d.astype({"N": "string", "t": "string"}),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "dict": lambda d: d.to_dict("list"),
}


@pytest.mark.parametrize("convert", CONVERSIONS.values(), ids=CONVERSIONS)
def test_kinds_of_column_and_table(family, trial, convert):
    trial["flag"] = (trial["id"] % 2 == 0).astype(object)
    trial = trial.astype({"N": float})
    for row, column in enumerate(["N", "arm", "x", "flag"]):
        trial.loc[5 * row + 4, column] = None
    with pytest.warns(pcm.DataWarning, match="4 rows"):
        res = family(convert(trial), "arm + x + flag").fit()
    expected = family(trial.dropna().astype({"flag": bool}), "arm + x + flag").fit()
    assert list(res.params.index) == list(expected.params.index)
    assert_same(res, expected)
    assert_allclose(res.predict(convert(trial.tail(10))), expected.fittedvalues.tail(10), rtol=1e-5)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("t", np.nan, "'t' is missing in rows 7"),
        ("id", np.nan, "'id' is missing in rows 7"),
        ("id", " ", "'id' is missing in rows 7"),
        ("N", -1, "'N' is negative in rows 7"),
        ("N", 0.5, "'N' is not a whole number in rows 7"),
        ("N", np.inf, "'N' is infinite in rows 7"),
        ("N", "3+", r"'N' holds something other than a number in rows 7 \('3\+'\)"),
        ("t", "soon", "'t' holds something other than a number in rows 7"),
        ("t", -2, "'t' is before time zero in rows 7"),
        ("x", "n/a", "x holds numbers as text.*'n/a'"),
        ("x", np.inf, "x is infinite or undefined in rows 7"),
    ],
)
def test_bad_cells(family, trial, column, value, message):
    with pytest.raises(pcm.DataError, match=message):
        family(spoil(trial, column, value))


def test_bad_intervals(family, trial):
    if not family.is_free:
        with pytest.raises(pcm.DataError, match="same time twice for one subject: subject 2"):
            family(pd.concat([trial, trial.loc[[7]]]))
    with pytest.raises(pcm.DataError, match=r"overlap.*subject 2"):
        family(spoil(with_start(trial), "start", 1.0))
    with pytest.raises(pcm.DataError, match=r"later than.*subject 2"):
        family(spoil(with_start(trial), "start", 99.0))


def test_entry_rows(family, trial, clean):
    entries = trial.groupby("id", as_index=False).first().assign(t=0, N=0, x=np.nan)
    data = pd.concat([trial, entries], ignore_index=True)
    res = family(data).fit()
    assert_same(res, clean)
    assert_allclose(res.fittedvalues, np.append(clean.fittedvalues, np.zeros(40)))
    with pytest.raises(pcm.DataError, match=r"(no length|risk begins): subject 1 at time 0"):
        family(spoil(data, "N", 2, row=200))


def test_ages_and_calendar_years(family, trial, clean):
    aged = trial.assign(entry=30 + trial["id"], t=trial["t"] + 30 + trial["id"])
    years = trial.assign(t=trial["t"] + 2000)
    for data in (aged, years):
        with pytest.raises(pcm.DataError, match=r"start=.*origin="):
            family(data)
    exact = {"t": lambda d: (d["t"] * 4).round() / 4}  # Quarters survive subtraction unchanged.
    expected = family(trial.assign(**exact)).fit()
    assert_same(family(aged.assign(**exact), origin="entry").fit(), expected)
    assert_same(family(years.assign(**exact), origin=2000).fit(), expected)


def test_dates(family, trial):
    days = trial.assign(t=(trial["t"] * 10).round())
    expected = family(days).fit()
    zero = pd.Timestamp("2021-03-01")
    dated = days.assign(t=zero + pd.to_timedelta(days["t"], "D"), entry=zero)
    with pytest.raises(pcm.DataError, match=r"holds dates.*origin="):
        family(dated)
    for origin in ("2021-03-01", zero.date(), "entry"):
        assert_same(family(dated, origin=origin).fit(), expected)
    for times in (dated["t"].dt.date, dated["t"].astype(str), dated["t"].dt.tz_localize("CET")):
        res = family(dated.assign(t=times), origin=zero).fit()
        assert_same(res, expected)
        assert_allclose(res.predict(dated), expected.fittedvalues)
    with pytest.raises(pcm.DataError, match="holds numbers"):
        family(days, origin=zero)


def test_time_units(family, trial):
    weeks = trial.assign(t=(trial["t"] * 4).round() / 4)
    expected, zero = family(weeks).fit(), pd.Timestamp("2021-03-01")
    elapsed = pd.to_timedelta(weeks["t"] * 7, "D")
    assert_same(
        family(weeks.assign(t=zero + elapsed), origin=zero, time_unit="weeks").fit(), expected
    )
    assert_same(family(weeks.assign(t=elapsed), time_unit="week").fit(), expected)
    days = weeks.assign(t=weeks["t"] * 7)
    assert_allclose(family(days, time_unit=7).fit().predict(days), expected.fittedvalues)
    with pytest.raises(pcm.DataError, match="as a number"):
        family(days, time_unit="weeks")


def test_columns_that_cannot_be_told_apart(family, trial):
    with pytest.raises(pcm.DataError, match="collinear: x, z"):
        family(trial.assign(z=1e6 * trial["x"]), "arm + x + z")
    reason = "time alone" if family.is_free else "5 distinct times"
    with pytest.raises(pcm.DataError, match=rf"bs\(t, df=9\).* {reason}"):
        family(trial.assign(t=np.resize([2, 4, 6, 8, 10], 200)), baseline="bs(t, df=9)")


@pytest.mark.parametrize(("arm", "named"), [("c", r"arm\[T.c\]\."), ("a", "Intercept, arm")])
def test_an_arm_with_no_events(family, trial, arm, named):
    if family.has_classes:
        named = named.replace("Intercept", "class0:Intercept, class1:Intercept")
    if family.is_free:
        named = named.removeprefix("Intercept, ")
    with pytest.warns(pcm.DataWarning, match=f"infinite.*: {named}"):
        res = family(trial.assign(N=trial["N"] * (trial["arm"] != arm))).fit()
    assert np.isnan([res.bse["arm[T.c]"], res.pvalues["arm[T.c]"]]).all()
    others = res.t_test("arm[T.b] = arm[T.c]" if arm == "a" else "arm[T.b] = 0")
    assert_allclose(res.wald_test_terms().table.loc["arm", "statistic"], others.tvalue**2, 1e-4)
    assert res.bse["x"] > 0
    assert res.get_robustcov_results("jackknife").n_failed == 0
    assert "infinite" in prose(res)


def test_no_events_at_all(family, trial):
    with pytest.raises(pcm.DataError, match="no events"):
        family(trial.assign(N=0))


@pytest.mark.parametrize(("first", "last"), [(0, 8), (6, 16), (14, 24)])
@pytest.mark.usefixtures("fitted_baseline")
def test_a_stretch_with_no_events(family, first, last):
    def mean(t):
        return t - np.clip(t, first, last) + first

    visits = np.arange(1, 25.0)
    data = family.simulate(40, mean, visits, covariates={"x": np.arange(40) % 2}, seed=0)
    res = family(data, "x", baseline="bs(t, df=12)").fit()
    curve = res.baseline(visits)
    assert res.converged
    assert np.isfinite(res.bse).all()
    assert np.isfinite(curve[["estimate", "se"]]).all(axis=None)
    assert curve["estimate"].is_monotonic_increasing
    assert curve["estimate"][last - 2] - curve["estimate"][first + 2] < 0.05
    assert res.bse["x"] < 0.2
    assert res.get_robustcov_results("jackknife", one_step=True).bse["x"] < 0.2


def test_prediction_at_the_edges(family, clean, trial):
    first = trial["t"].min()
    rows = pd.DataFrame({"t": [0, first / 2, first], "arm": "b", "x": 0.0})
    at_zero, before, at_first = clean.predict(rows)
    assert at_zero == 0
    assert before == 0 if family.is_flat else 0 < before < at_first
    how = "held at its last value" if family.is_free else "past the last visit.*extrapolated"
    with pytest.warns(pcm.ExtrapolationWarning, match=how):
        assert clean.predict(rows.assign(t=20)).min() > clean.predict(rows.assign(t=10)).max()
    with pytest.raises(pcm.DataError, match="level 'z'"):
        clean.predict(rows.assign(arm="z"))
    with pytest.warns(pcm.DataWarning, match="missing"):
        assert list(clean.predict(rows.assign(x=[0, np.nan, 0])).isna()) == [False, True, False]
    with pytest.raises(pcm.DataError, match="no column 'x'"):
        clean.predict(rows.drop(columns="x"))


def test_too_few_iterations(family, trial):
    with pytest.warns(pcm.ConvergenceWarning, match="did not converge"):
        res = family(trial).fit(maxiter=1)
    assert not res.converged
    assert "did not converge" in prose(res)


@pytest.mark.parametrize("one_step", [False, True])
def test_failed_resamples_are_counted(family, trial, one_step):
    model = family(trial.assign(rare=1.0 * (trial["id"] == 3)), "x + rare")
    with pytest.warns(pcm.ConvergenceWarning, match="1 of 40 jackknife resamples failed"):
        res = model.fit("jackknife", one_step)
    assert list(res.replicates.index) == [i for i in range(1, 41) if i != 3]
    with pytest.warns(pcm.ConvergenceWarning, match="bootstrap resamples failed"):
        res = model.fit("bootstrap", one_step, reps=20, seed=0)
    assert 0 < res.n_failed == 20 - len(res.replicates)
    assert f"{res.n_failed} failed" in prose(res)


@pytest.mark.usefixtures("fitted_baseline")
def test_few_subjects(family, trial):
    few = family(trial[trial["id"] % 3 == 0], "x").fit()
    assert "cov_type='small_sample'" in prose(few)
    machine = pcm.simulate.panel(1, lambda t: 3 * t, np.arange(1, 31), seed=0)
    if family.call == "mixed":
        with pytest.raises(pcm.DataError, match=r"more than one subject.*use nhpp"):
            family(machine, "1")
        return
    if family.has_classes:
        with pytest.raises(pcm.DataError, match="more classes than there are subjects"):
            family(machine, "1")
        family = partial(family, k=1)
    res = family(machine, "1").fit()
    assert res.cov_type == "naive"
    assert "sandwich cannot be estimated from 1 subject" in prose(res)
    with pytest.raises(pcm.DataError, match="only one"):
        family(machine, "1").fit("sandwich")


def test_names_are_shown_as_typed(family, trial):
    levels = {"a": "_first", "b": "<b>x</b>", "c": r"50% & up $5_a$ \no$"}
    res = family(trial.assign(arm=pd.Categorical(trial["arm"].map(levels), levels.values()))).fit()
    summary = res.summary()
    assert all(f"arm[T.{levels[arm]}]" in str(summary) for arm in "bc")
    assert "&lt;b&gt;x&lt;/b&gt;" in summary.as_html()
    assert "<b>" not in summary.as_html()
    assert r"50\% \& up \$5\_a\$ \textbackslash{}no\$" in summary.as_latex()
    figure = res.plot(by="arm" if family.has_classes else None)
    figure.canvas.draw()
    texts = figure.axes[0].get_legend().get_texts()[:3]
    assert [text.get_text() for text in texts] == list(levels.values())
    assert not any(text.get_parse_math() for text in texts)


def test_limits(family, trial):
    with pytest.raises(pcm.DataError, match="limit is 1,000"):
        family(trial, baseline=f"bs({'x' if family.is_free else 't'}, df=10**9)")
    with pytest.raises(pcm.DataError, match="limit is 1,000"):
        family(trial, "C(id):C(x):arm")
    with pytest.raises(pcm.DataError, match="limit is 1,000,000"):
        family(trial).fit("bootstrap", reps=10**9)
