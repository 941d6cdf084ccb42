import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import panelcount as pcm
from panelcount.frame.model_frame import build_frame
from panelcount.models.gee.curve import after_earliest_entry


@pytest.mark.parametrize(
    "terms",
    [
        "bs(t, df=6) + treat * number",
        "bs(t, knots=[10, 30], degree=2, lower_bound=0, upper_bound=70):treat",
        "0 + bs(t, 5, include_intercept=True) + C(treat, Sum):C(size > 2)",
        "bs(t, df=3, degree=0) + C(treat, Treatment('thiotepa')) + C(number, Poly)",
        "cr(t, df=4) + standardize(np.log(number)) + center(center(size) ** 2) + I(number > 3)",
        "np.log(t + size) + bs(number, df=3):bs(size, df=3) + Q('size')",
    ],
)
def test_columns_and_names_are_patsys(bladder, terms):
    frame = build_frame(f"N ~ {terms}", bladder, evaluated_starts=after_earliest_entry)
    expected = patsy.dmatrix(terms, bladder)
    assert frame.design.names == expected.design_info.column_names
    assert_allclose(
        frame.design.matrix(frame.data.rows, frame.data.intervals.stop)[0], expected, atol=1e-12
    )


def test_the_callers_names_are_found_and_frozen(bladder):
    def doubled(x):
        return 2 * x

    knots, offset, bs = [10, 30], np.log(bladder["size"]), "not a function"  # noqa: F841
    shuffled = bladder.sample(frac=1, random_state=0)
    res = pcm.gee("N ~ bs(t, knots=knots) + doubled(number) + offset(offset)", shuffled).fit()
    knots[0] = 20
    plain = pcm.gee("N ~ bs(t, knots=[10, 30]) + number + offset(np.log(size))", bladder).fit()
    assert_allclose(res.params * [1, 1, 1, 1, 1, 1, 2], plain.params, atol=1e-8)
    assert_allclose(res.predict(bladder.assign(offset=offset)), plain.fittedvalues)


@pytest.mark.parametrize("terms", ["patsy.bs(t, df=4)", "np.log(t) + patsy.center(number)"])
def test_a_transform_called_with_a_dot_keeps_its_state(bladder, terms):
    res = pcm.gee(f"N ~ {terms}", bladder).fit()
    assert_allclose(res.predict(bladder.head(9)), res.fittedvalues.head(9))


def test_transforms_learn_from_the_rows_that_are_kept(bladder):
    bladder.loc[bladder["t"] > 50, "number"] = np.nan
    with pytest.warns(pcm.DataWarning):
        res = pcm.gee("N ~ bs(t, df=5) + center(number)", bladder).fit()
    assert_allclose(
        res.params, pcm.gee("N ~ bs(t, df=5) + center(number)", bladder.dropna()).fit().params
    )


def test_a_missing_value_inside_a_comparison_is_still_missing(bladder):
    bladder.loc[7, "number"] = np.nan
    with pytest.warns(pcm.DataWarning, match="'number'"):
        assert pcm.gee("N ~ np.log(t) + I(number > 2)", bladder).fit().nobs == 291


@pytest.mark.parametrize("term", ["I(number - number.mean())", "data.number"])
def test_a_term_that_depends_on_other_rows_fits_but_does_not_predict(bladder, term):
    data = bladder.sample(frac=1, random_state=0)
    res = pcm.gee(f"N ~ np.log(t) + {term}", data).fit()
    plain = pcm.gee("N ~ np.log(t) + number", bladder).fit()
    assert res.params.iloc[-1] == pytest.approx(plain.params["number"])
    with pytest.raises(pcm.DataError, match="depends on other rows"):
        res.predict(bladder.head())


def test_baseline_is_at_the_chosen_reference_level(bladder):
    res = pcm.gee("N ~ np.log(t) + C(treat, Treatment('thiotepa'))", bladder).fit()
    row = pd.DataFrame({"t": [10], "treat": "thiotepa"})
    assert res.baseline([10])["estimate"].item() == pytest.approx(res.predict(row).item())


def test_a_smooth_covariate_is_held_outside_its_range(bladder):
    res = pcm.gee("N ~ np.log(t) + bs(number, df=3)", bladder).fit()
    with pytest.warns(pcm.ExtrapolationWarning, match="from 1 to 8"):
        at_end, beyond = res.predict({"t": [9, 9], "number": [8, 12]})
    assert at_end == beyond


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("N ~ bs(t) + id", "'id', which is not in the table"),
        ("N ~ bs(t) + traet", "Did you mean 'treat'"),
        ("N ~ bs(t) + log(size)", r"calls log\(\)"),
        ("N ~ bs(t, knot=[5])", "Did you mean 'knots'"),
        ("N ~ bs(t, knots=[99])", "between 1 and 64"),
        ("N ~ bs(t, upper_bound=30)", "beyond lower_bound or upper_bound"),
        ("N ~ bs(t, df=2)", "at least 3"),
        (
            "N ~ bs(t) + np.log(size - 1)",
            r"np.log\(size - 1\) is infinite or undefined in rows 1, 2",
        ),
        ("N ~ np.log(t / t.max())", "no function of time"),
        ("N ~ bs(t) + I(t > 9)", "categories of time"),
        ("N ~ bs(t) + offset(size):treat", "term of its own"),
        ("N ~ bs(t) + I(size > 99)", "False in every row"),
        ("N ~ bs(t) + C(treat, levels=['placebo', 'thiotepa'])", "'pyridoxine'"),
        ("bs(t)", "one response"),
        ("N ~ bs(t) +", "cannot be read"),
        ("N ~ bs(t) + body mass", "Q\\("),
    ],
)
def test_errors_name_the_term(bladder, formula, message):
    with pytest.raises(pcm.DataError, match=message):
        pcm.gee(formula, bladder.rename(columns={"id": "patient"}), groups="patient")
