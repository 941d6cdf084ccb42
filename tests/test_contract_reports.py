"""What every model promises of adjusted means, subgroups, totals and tidy tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

LIMITS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def res(family):
    return family(family.trial).fit()


def test_standardised_means_average_every_subjects_prediction(res, trial):
    subjects = trial.drop_duplicates("id")[["x"]]
    table = res.standardize("arm", [3, 7])
    assert list(table.columns) == ["estimate", "se", "lower", "upper"]
    assert list(table.index) == [(arm, t) for arm in "abc" for t in (3, 7)]
    for arm, t in [("a", 3), ("c", 7)]:
        expected = res.predict(subjects.assign(arm=arm, t=t), "cumulative").mean()
        assert table.loc[(arm, t), "estimate"] == pytest.approx(expected)
    difference = res.contrast("arm", 7)["estimate"]
    assert_allclose(difference, table["estimate"].iloc[[3, 5]] - table["estimate"].iloc[1])
    line = res.plot(adjusted=True).axes[0].get_lines()[2]
    assert line.get_label() == "c"
    assert line.get_ydata()[-1] == pytest.approx(
        res.standardize("arm", line.get_xdata()[-1]).iloc[2, 0]
    )


@pytest.mark.parametrize("cov_type", ["sandwich", "small_sample"])
def test_reports_follow_the_covariance(res, cov_type):
    res = res.get_robustcov_results(cov_type)
    # Under proportional rates the covariates cancel from a ratio, and so does their sampling.
    ratios, plain = res.contrast("arm", 7, "ratio"), res.rate_ratios().loc[["arm[T.b]", "arm[T.c]"]]
    assert_allclose(ratios[[*LIMITS, "pvalue"]], plain[[*LIMITS, "pvalue"]], rtol=1e-6)
    assert_allclose(res.standardize({"arm": "a"}, 7, data={"x": 0.0}), res.baseline([7]))
    tidy = res.tidy(0.1)
    assert list(tidy.index) == list(res.params.index)
    expected = np.append(res.conf_int(0.1).loc["x"], [res.bse["x"], res.pvalues["x"]])
    assert_allclose(tidy.loc["x", ["lower", "upper", "se", "pvalue"]], expected)
    assert_allclose(res.tidy(exponentiate=True).loc[plain.index, LIMITS], plain[LIMITS])


def test_subgroups_are_the_same_from_the_formula_and_from_a_refit(family, res, trial):
    trial["half"] = np.where(trial["id"] % 2, "odd", "even")
    whole = family(trial, "arm + x * half").fit()
    table = whole.rate_ratios(by="half")
    assert list(table.index) == [("x", "even"), ("x", "odd")]
    assert_allclose(np.log(table["estimate"]), whole.params[["x", "x:half[T.odd]"]].cumsum())
    assert_allclose(table["interaction_pvalue"], whole.pvalues["x:half[T.odd]"])
    assert table["events"].sum() == trial["N"].sum()
    assert_frame_equal(res.rate_ratios(by=trial["half"], term="x"), table, rtol=1e-3)


def test_a_total_adds_up_the_subjects_forecasts(res, trial):
    history = trial[trial["t"] < 7]
    each, total = (res.forecast(history, horizon=2, total=flag) for flag in (False, True))
    assert_frame_equal(each, res.forecast(history, each["start"] + 2))
    assert total.loc["total", "estimate"] == pytest.approx(each["estimate"].sum())
    assert total.loc["total", "se"] > np.linalg.norm(each["se"])
    one = history[history["id"] == 1]
    assert_allclose(res.forecast(one, horizon=2, total=True), each.iloc[:1, :4], rtol=1e-6)
