"""Splines learn from a distributed table just what they would from all its rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_equal

from panelcount.data.table import Table
from panelcount.formula.expression import Expression
from panelcount.formula.scope import Scope
from panelcount.frame import remote_learning
from panelcount.frame.remote import RemoteShards

dask = pytest.importorskip("dask")

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"t": RNG.gamma(2, size=9000), "tied": RNG.poisson(9, 9000)})
ROWS["rounded"] = ROWS["t"].round(3)
ROWS.loc[5000, "t"] = 0.1 + 0.2


def both_ways(code):
    expression = Expression.resolve(code, Table(ROWS), Scope())
    parts = [ROWS[:0], ROWS[:3], ROWS[3:4000], ROWS[4000:].sort_values("t")]
    with dask.config.set(scheduler="synchronous"):
        tables = RemoteShards.unnumbered([dask.delayed(part) for part in parts])
        return remote_learning.learned(expression, tables), expression.learn(dict(ROWS.items()))


@pytest.mark.parametrize(
    "code",
    [
        "bs(t, df=7)",
        "bs(t, df=3)",
        "bs(np.log(t), 9, degree=2)",
        "bs(x=t, df=None)",
        "bs(rounded)",
        "bs(rounded, df=8)",
        "bs(tied)",
        "bs(tied, df=12)",
        "bs(t, knots=[1, 2], df=5)",
        "ps(t)",
        "steps(t, breaks=[0.3, 2, 99])",
    ],
)
def test_knots_are_exact_and_the_column_is_not_gathered(code, monkeypatch):
    monkeypatch.setattr(remote_learning, "_RANGE", 2000)
    monkeypatch.delattr(remote_learning, "_from_frequencies")
    found, expected = both_ways(code)
    assert found.source == expected.source
    assert_equal(found.learned, expected.learned)


@pytest.mark.parametrize(
    "code", ["bs(t, knots=np.quantile(t, [0.3, 0.6]))", "steps(tied)", "bs(tied - tied.mean())"]
)
def test_what_depends_on_the_whole_column_gets_it(code):
    found, expected = both_ways(code)
    assert_equal(found.learned, expected.learned)
