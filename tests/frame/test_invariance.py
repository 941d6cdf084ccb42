"""Neither the zero and unit of the clock, nor the division of subjects into shards, changes a fit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import panelcount as pcm
from panelcount.numerics.follow_up import simplest_near

STEPS = "N ~ steps(t, breaks=[0.3, 2 / 3, 3 * 0.3]) + x"
CALLS = {
    "gee-breaks": lambda data, **read: pcm.gee(STEPS, data, **read),
    "gee-steps": lambda data, **read: pcm.gee("N ~ steps(t) + x", data, **read),
    "gee-spline": lambda data, **read: pcm.gee("N ~ bs(t, df=3) + x", data, **read),
    "nhpp-panel": lambda data, **read: pcm.nhpp(STEPS, data, **read),
    "nhpp-exact": lambda data, **read: pcm.nhpp(STEPS, data, observed="exact", **read),
    "mixed": lambda data, **read: pcm.mixed(STEPS, data, observed="exact", **read),
    "mcf-panel": lambda data, **read: pcm.mcf(
        "N ~ 1", data, observed="panel", reps=5, seed=0, **read
    ),
    "mcf-exact": lambda data, **read: pcm.mcf("N ~ 1", data, observed="exact", **read),
}
TIMES = [0.3, 2 / 3, 0.9, np.sqrt(2)]
VISITS = pcm.simulate.panel(
    30,
    lambda t: 4 * t,
    TIMES,
    covariates={"x": np.arange(30) % 2},
    frailty="gamma",
    dispersion=0.5,
    seed=0,
).assign(start=lambda d: d.groupby("id")["t"].shift(fill_value=0))


def numbers(name, data, **read):
    made = CALLS[name](data, cumulative=False, **read)
    if name.startswith("mcf"):
        return made.at([*TIMES[:3], 1.4])[["estimate", "se"]].to_numpy()
    res = made.fit()
    return np.array([res.params, res.bse])


@cache
def clean(name):
    return numbers(name, VISITS)


@pytest.mark.parametrize("name", CALLS)
@settings(max_examples=4, phases=[Phase.generate])
@given(
    st.floats(0.1, 1e6),
    st.sampled_from([1, 7, 365.25, 1 / 12, 3600]),
    st.booleans(),
    st.integers(0, 99),
)
def test_a_constant_added_to_times_and_origin_changes_nothing(name, size, unit, shared, seed):
    entry = size * np.random.default_rng(seed).uniform(0.5, 1, 31)[VISITS["id"] * (not shared)]
    data = VISITS.assign(
        entry=entry, t=entry + unit * VISITS["t"], start=entry + unit * VISITS["start"]
    )
    found = numbers(name, data, origin=entry[0] if shared else "entry", time_unit=unit)
    assert_allclose(found, clean(name), atol=1e-6)


@pytest.mark.parametrize("name", CALLS)
def test_times_that_the_user_took_from_dates_tie_as_clean_ones_do(name):
    entry = np.random.default_rng(0).uniform(1990, 2020, (2, len(VISITS)))
    data = VISITS.assign(
        t=VISITS["t"] + entry[0] - entry[0], start=VISITS["start"] + entry[1] - entry[1]
    )
    data["t"] *= 1 + np.resize([-2e-16, 0, 4e-16], len(data))
    assert data["t"].nunique() > 2 * len(TIMES)
    assert_allclose(numbers(name, data), clean(name), atol=1e-6)


def test_times_within_a_subject_tie_too():
    data = pd.DataFrame({"id": 1, "t": [0.3, 0.1 + 0.2, 1], "N": [1, 2, 0]})
    with pytest.raises(pcm.DataError, match="same time twice"):
        pcm.nhpp("N ~ 1", data, cumulative=False)
    assert pcm.mcf("N ~ 1", data, observed="exact").at([0.3])["estimate"].item() == 3


def test_fractions_come_back_and_other_numbers_hardly_move():
    exact = np.array([0, 0.3, 1 / 12, 100 / 365.25, 17.125, 123456])
    assert (simplest_near(exact + 2020.7 - 2020.7, 1e-12) == exact).all()
    anything = np.random.default_rng(0).exponential(size=1000)
    assert_allclose(simplest_near(anything, 1e-12), anything, atol=1e-12, rtol=0)


SHARDED = {
    "gee": lambda data: pcm.gee("N ~ bs(t, df=4) + treat + number", data, cumulative=False),
    "gee-strata": lambda data: pcm.gee(
        "N ~ np.log(t) + number", data, strata="treat", cumulative=False
    ),
    "nhpp": lambda data: pcm.nhpp("N ~ bs(t, df=4) + treat + number", data, cumulative=False),
    "nhpp-exact": lambda data: pcm.nhpp("N ~ t + treat + number", data, observed="exact"),
}


@cache
def whole(name):
    res = SHARDED[name](pcm.datasets.load_bladder()).fit()
    return np.array([res.params, res.bse])


@pytest.mark.parametrize("name", SHARDED)
@settings(max_examples=3, phases=[Phase.generate])
@given(st.integers(30, 150), st.sampled_from([0, 1, 100]), st.integers(0, 99))
def test_no_division_into_shards_changes_a_fit(name, rows, noise, seed):
    """With no noise the subjects with no events come first, and fill whole shards."""
    data = pcm.datasets.load_bladder()
    events = data.groupby("id")["N"].sum()
    rank = (events + noise * np.random.default_rng(seed).normal(size=len(events))).rank(
        method="first"
    )
    expected = whole(name)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("panelcount.frame.model_frame._SHARD_ROWS", rows)
        res = SHARDED[name](data.assign(id=data["id"].map(rank))).fit()
    assert_allclose([res.params, res.bse], expected, atol=1e-6)


@pytest.mark.parametrize("name", ["gee", "nhpp-exact"])
def test_partitions_may_have_no_events_or_nothing_usable(name):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    data = pcm.datasets.load_bladder()
    parts = [
        rows for _, rows in data.groupby(data.groupby("id")["N"].transform("sum").clip(upper=2))
    ]
    parts.append(data.head(1).assign(id=-1, t=0, N=0))
    with dask.config.set(scheduler="synchronous"):
        res = SHARDED[name](
            dd.concat([dd.from_pandas(rows, npartitions=1) for rows in parts])
        ).fit()
    assert_allclose([res.params, res.bse], whole(name), atol=1e-6)
