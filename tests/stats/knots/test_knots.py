from itertools import combinations, pairwise

import numpy as np
import pytest

import panelcount as pcm
from panelcount.stats.knots.search import search_knots
from panelcount.stats.knots.sets import KnotSets


@pytest.mark.parametrize("size", [1, 2, 4])
@pytest.mark.parametrize("fewest", [1, 2, 3, 9])
def test_allowed_sets_are_those_found_by_brute_force(size, fewest):
    visits, places = np.array([1, 2, 3, 5, 6, 8, 9, 10.0]), np.arange(1, 10, 0.75)
    sets = KnotSets.spaced(size, places, [0, 10], visits, fewest)
    every = list(combinations(range(len(places)), size))
    allowed = [
        knots
        for knots in every
        if all(
            np.sum((low <= visits) & (visits <= high)) >= fewest
            for low, high in pairwise([0, *places[list(knots)], 10])
        )
    ]
    assert sets.every() == allowed == list(filter(sets.allows, every))
    assert sets.count() == len(allowed)
    assert not allowed or sets.near(np.full(size, 99)) in allowed


@pytest.mark.parametrize(
    ("model", "searched", "checked"),
    [
        (pcm.gee, {}, {"dispersion": "ml"}),
        (pcm.gee, {"cov": "independence"}, {"dispersion": "ml"}),
        (pcm.gee, {"cov": "poisson"}, {"cov": "poisson"}),
        (pcm.nhpp, {"frailty": "lognormal"}, {"frailty": "lognormal"}),
    ],
)
def test_table_holds_the_likelihoods_of_ordinary_fits(trial, model, searched, checked):
    given = model("N ~ bs(t, df=4, degree=2) + x", trial, **searched)
    before = given.fit().llf
    search = search_knots(given, [3, 5, 7])
    assert search.exhaustive
    assert search.table["llf"].is_monotonic_decreasing
    assert len(search.table) == 3
    for *knots, llf, aic in search.table.to_numpy().tolist():
        fit = model(f"N ~ bs(t, knots={knots}, degree=2) + x", trial, **checked).fit()
        assert (llf, aic) == pytest.approx((fit.llf, fit.aic), abs=1e-5)
    assert search.knots == search.table.loc[0, ["knot1", "knot2"]].tolist()
    np.testing.assert_equal(given.fit().llf, before)
    assert "take no account" in repr(search)


@pytest.fixture
def kinked():
    """Exact times whose log rate is straight but for bends at 2 and 7."""
    data = pcm.simulate.events(
        60, lambda t: np.exp(np.interp(t, [0, 2, 7, 10], [-1, 2, -1, 2])), 10.0, seed=0
    )
    return pcm.nhpp("event ~ bs(t, df=3, degree=1)", data, observed="exact", frailty=None)


def test_both_searches_find_the_true_bends(kinked):
    whole = search_knots(kinked, range(1, 10))
    exchange = search_knots(kinked.fit(), range(1, 10), max_fits=35)
    assert (whole.knots, whole.exhaustive, len(whole.table)) == ([2, 7], True, 36)
    assert (exchange.knots, exchange.exhaustive) == ([2, 7], False)


def test_a_search_that_is_cut_short_says_so(kinked):
    with pytest.warns(pcm.ConvergenceWarning, match="max_fits=4"):
        search = search_knots(kinked, max_fits=4)
    assert len(search.table) == 4
    assert "from 40 candidates" in repr(search)


def test_default_candidates_are_visits_and_midpoints():
    data = pcm.simulate.panel(30, lambda t: t, [2, 4, 6, 8, 10], seed=0)
    search = search_knots(pcm.nhpp("N ~ bs(t, df=2, degree=1)", data))
    assert sorted(search.table["knot1"]) == [4, 5, 6, 7, 8]


def test_bad_requests_are_explained(trial):
    model = pcm.gee("N ~ bs(t, df=5)", trial)
    for candidates, message in [([3, 99], "strictly between"), (3, "set in the formula")]:
        with pytest.raises(ValueError, match=message):
            search_knots(model, candidates)
    with pytest.raises(pcm.DataError, match="No set of 2 knots"):
        search_knots(model, min_visits=40)
    for baseline in ("np.log(t)", "bs(t, df=3)", "bs(np.log(t), df=5)"):
        with pytest.raises(ValueError, match="exactly one bs"):
            search_knots(pcm.gee(f"N ~ {baseline}", trial))
    with pytest.raises(TypeError, match="takes a model"):
        search_knots("N ~ bs(t)", trial)
    fit = model.fit()
    fit.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        search_knots(fit)
