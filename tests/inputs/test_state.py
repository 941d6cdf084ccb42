"""What a formula takes from outside the table: where it looks, what it keeps, and how much."""

import copy
import pickle
import sys
import tracemalloc
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd  # noqa: F401
import pytest
from numpy.testing import assert_allclose

import panelcount as pcm

k, CUT = 9, 1


def past_the_global(x):
    return x > CUT


@pytest.mark.parametrize(
    "term",
    [
        "I(number > number.mean() + 2 * number.std())",
        "I(number < np.quantile(number, 0.95))",
        "I(number == number.max())",
        "number.clip(upper=number.quantile(0.9))",
        "I(number / number.max())",
        "center(number / number.mean())",
        "pd.cut(number, 2)",
        "number.rank()",
    ],
)
def test_a_term_built_from_the_whole_table(bladder, term):
    res = pcm.nhpp(f"N ~ {term}", bladder, frailty=None).fit()
    with pytest.raises(pcm.DataError, match="other rows than its own"):
        res.predict(bladder[bladder["number"] >= 4])


def test_a_fit_does_not_change_afterwards(bladder, monkeypatch):
    cut, cuts, settings = 1, {"at": [1]}, SimpleNamespace(cut=1)

    def many(x):
        return x > cut

    def indirectly(x):
        return many(x)

    class Rule:
        cut = 1

        def __init__(self):
            self.limits = [1]

        def applies(self, x):
            return x > self.limits[0]

    rule = Rule()
    bound = partial(lambda x, at: x > at[0], at=cuts["at"])  # noqa: F841
    vectorised = np.vectorize(many)  # noqa: F841
    terms = [
        f"{name}(number)"
        for name in ["many", "indirectly", "past_the_global", "rule.applies", "bound", "vectorised"]
    ]
    terms += [f"I(number > {value})" for value in ("cuts['at'][0]", "settings.cut", "Rule.cut")]
    fits = [pcm.nhpp(f"N ~ {term}", bladder, frailty=None).fit() for term in terms]
    cut = cuts["at"][0] = settings.cut = Rule.cut = rule.limits[0] = 5
    monkeypatch.setitem(globals(), "CUT", 5)
    for res in fits:
        assert_allclose(res.predict(bladder), fits[0].fittedvalues)
        assert_allclose(pickle.loads(pickle.dumps(res)).predict(bladder), fits[0].fittedvalues)


def fitter(k):
    return lambda data: pcm.gee("N ~ bs(t, df=k)", data)


def test_the_enclosing_scope(bladder):
    k, formula = 4, "N ~ bs(t, df=k)"

    def inner():
        return (lambda: pcm.gee(formula, bladder))()

    models = [
        inner(),
        bladder.pipe(lambda data: pcm.gee(formula, data)),
        bladder.pipe((pcm.gee, "data"), formula),
        *[pcm.gee(formula, data) for data in [bladder]],
    ]
    assert [len(model.exog_names) for model in models] == [k + 1] * 4
    with pytest.raises(pcm.DataError, match="'k', a variable of an enclosing function"):
        fitter(4)(bladder)


@pytest.mark.parametrize(
    "term",
    [
        "id.isin(listed)",
        "id.isin(few)",
        "id.isin(pd.Index(listed))",
        "id.map(dict(pairs))",
        "I(id == one)",
        "is_carrier(id)",
        "record.isin(records)",
    ],
)
def test_removing_data_removes_ids(bladder, term):
    data = bladder.assign(
        id="SECRET" + bladder["id"].astype(str), record="SECRET-" + bladder["id"].astype(str)
    )
    ids, records = data["id"].unique().tolist(), set(data["record"].unique()[::2])  # noqa: F841
    listed, few, one = ids[::2], frozenset(ids[8:14]), data.loc[data["N"].idxmax(), "id"]  # noqa: F841
    pairs = tuple((name, number % 2) for number, name in enumerate(ids))  # noqa: F841

    def is_carrier(column):
        return column.isin(few)

    res = pcm.nhpp(f"N ~ {term}", data, frailty=None).fit()
    res.remove_data()
    assert b"SECRET" not in pickle.dumps(res)


def test_removing_data_keeps_settings_and_drops_numbered_ids(bladder):
    edges, carriers = np.arange(0, 13, 2), [3, 4, 9, 10, 11]  # noqa: F841
    res = pcm.nhpp("N ~ np.digitize(size, edges)", bladder, frailty=None).fit()
    fitted = res.fittedvalues
    res.remove_data()
    assert_allclose(res.predict(bladder), fitted)
    res = pcm.nhpp("N ~ id.isin(carriers)", bladder, frailty=None).fit()
    res.remove_data()
    with pytest.raises(pcm.DataError, match="needs 'carriers'"):
        res.predict(bladder)


def test_an_unfitted_model_pickles_and_copies(family, trial):
    model = family(trial)
    expected = model.fit(cov_type="none").params
    again = pickle.loads(pickle.dumps(model))
    assert_allclose(
        again.fit(cov_type="none", **({"n_starts": 2} if family.has_classes else {})).params,
        expected,
    )
    assert copy.copy(model).exog_names == copy.deepcopy(model).exog_names == model.exog_names
    with pytest.raises(NotImplementedError, match=r"fit\(\)\.predict"):
        model.predict(expected)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("te(cr(x, df=40), cr(z, df=40))", "limit is 1,000"),
        ("I(te(cr(x, df=40), cr(z, df=40)))", "limit is 1,000"),
        ("bs(x, df=900)", "GB of memory"),
        ("steps(x, breaks=np.linspace(0.01, 0.99, 900))", "GB of memory"),
    ],
)
def test_limits_come_before_memory_is_taken(monkeypatch, terms, words):
    monkeypatch.setattr(sys.modules["panelcount.limits"], "_memory", lambda: 1e9)
    x, z = np.random.default_rng(0).random((2, 100_000))
    data = {"id": np.arange(100_000), "t": 1.0, "N": 0 + (x > z), "x": x, "z": z}
    tracemalloc.start()
    try:
        with pytest.raises(pcm.DataError, match=words):
            pcm.nhpp(f"N ~ {terms}", data)
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()


def test_many_breaks_worked_out_in_the_formula(trial):
    tracemalloc.start()
    try:
        with pytest.raises(pcm.DataError, match="cannot determine"):
            pcm.nhpp("N ~ steps(t, breaks=np.linspace(2, 10, 300))", trial)
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()
