"""nhpp on exact event times, and the terms for a subject's own history."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import panelcount as pcm


def exact(formula, data, frailty=None, **arguments):
    model = pcm.nhpp(f"event ~ {formula}", data, observed="exact", frailty=frailty, **arguments)
    return model.fit(cov_type="naive")


def table(rows, columns="id t event"):
    """Make a table in an order that is not the natural one."""
    return pd.DataFrame(rows, columns=columns.split()).sample(frac=1, random_state=3)


def two_rates(fit, outside, inside):
    """Check a fit against the events and time at risk outside and inside the windows."""
    (n0, t0), (n1, t1) = outside, inside
    assert_allclose(fit.params, np.log([n0 / t0, n1 / t1 / (n0 / t0)]), atol=1e-7)
    assert_allclose(fit.bse, np.sqrt([1 / n0, 1 / n0 + 1 / n1]), rtol=1e-5)
    assert fit.llf == pytest.approx(n0 * np.log(n0 / t0) + n1 * np.log(n1 / t1) - n0 - n1)


TINY = [("a", 2, 1), ("a", 3, 1), ("a", 8, 1), ("a", 9, 0), ("b", 4, 1), ("b", 6, 1), ("c", 5, 0)]
GAPS = [(1, 0, 2, 1), (1, 5, 6, 1), (1, 6, 12, 1), (1, 13, 20, 0), (2, 3, 7, 1), (2, 7, 8, 1)]


def test_constant_rate_is_events_over_time_at_risk():
    fit = exact("1", table(TINY))
    assert fit.params.iloc[0] == pytest.approx(np.log(5 / 20))
    assert fit.llf == pytest.approx(5 * np.log(5 / 20) - 5)
    assert exact("1", table(GAPS, "id start t event")).params.iloc[0] == pytest.approx(
        np.log(5 / 21)
    )


def test_window_is_cut_by_the_next_event_and_closed_on_the_right():
    # Windows: (2, 3], (3, 5], (8, 9] and (4, 6]; the event at 6 is on the edge.
    two_rates(exact("carryover(2)", table(TINY)), (3, 14), (2, 6))
    two_rates(exact("carryover(1.999)", table(TINY)), (4, 14.002), (1, 5.998))


@pytest.mark.parametrize("shift", [0, 1000.3])
def test_decimal_times_on_the_edge_are_inside(shift):
    data = table(
        [(1, 0, 0.1, 1), (1, 0.1, 0.8, 1), (1, 0.8, 2, 1), (1, 2, 3, 0)], "id start t event"
    )
    data[["start", "t"]] += shift
    assert 0.1 + 0.7 < 0.8
    two_rates(exact("carryover(0.7)", data), (2, 0.9), (1, 2.1))


def test_clock_starts_when_risk_resumes_or_at_the_event():
    data = table(GAPS, "id start t event")
    # Windows: (5, 6], (6, 8], (13, 15], (7, 8]; from the event: (6, 8], (13, 14], (7, 8].
    two_rates(exact("carryover(2)", data), (3, 15), (2, 6))
    two_rates(exact("carryover(2, clock='event')", data), (4, 17), (1, 4))


def test_a_later_gap_neither_pauses_nor_restarts_the_window():
    rows = [(1, 0, 1, 1), (1, 1, 2, 0), (1, 3, 3.5, 1), (1, 3.5, 4, 0), (1, 7, 9, 1)]
    two_rates(exact("carryover(3)", table(rows, "id start t event")), (2, 3), (1, 2))


@pytest.mark.parametrize("formula", ["carryover(2)", "t + carryover(3, decay=0.5)", "n_previous()"])
def test_a_split_row_changes_nothing(formula):
    split = table([*TINY, ("a", 3.5, 0), ("a", 6, 0), ("b", 5, 0), ("b", 0, 0), ("a", 3, 0)])
    assert_allclose(exact(formula, split).params, exact(formula, table(TINY)).params, atol=1e-6)


@pytest.mark.parametrize(
    "tied",
    [[(1, 2, 3)], [(1, 2, 1)] * 3, [(1, 2, 2), (1, 2, 1)], [(1, 2, 0), (1, 2, 3)]],
    ids=["count", "rows", "both", "with a zero"],
)
def test_tied_events_follow_one_another_at_once(tied):
    data = table([*tied, (1, 7, 1), (1, 10, 0)])
    two_rates(exact("carryover(1)", data), (2, 8), (2, 2))
    fit = exact("n_previous()", data)
    a, b = fit.params
    expected = np.exp(a) * (2 + 5 * np.exp(3 * b) + 3 * np.exp(4 * b))
    assert fit.llf == pytest.approx(4 * a + (0 + 1 + 2 + 3) * b - expected)
    assert fit.fittedvalues.sum() == pytest.approx(4)


def test_several_windows_give_a_rate_for_each_band_of_lags():
    fit = exact("carryover(1) + carryover(2)", table(TINY))
    outside, late, early = 3 / 14, 1 / 2, 1 / 4
    assert_allclose(fit.params, np.log([outside, early / late, late / outside]), atol=1e-7)


def test_interaction_gives_each_arm_its_own_effect():
    other = [("d", 1, 1), ("d", 2, 1), ("d", 10, 0)]
    data = table([(*row, "x") for row in TINY] + [(*row, "y") for row in other], "id t event drug")
    effects = exact("drug + carryover(2):drug", data).params.filter(like="carryover")
    assert_allclose(effects, np.log([(2 / 6) / (3 / 14), (1 / 3) / (1 / 7)]), atol=1e-7)


def direct_loglike(data, log_rate, edges, log_marginal):
    """Add up the likelihood row by row, with adaptive quadrature between all the jumps."""
    total = 0.0
    for _, rows in data.sort_values("t").groupby("id"):
        count, opened, expected, after_event = 0, -np.inf, 0.0, False
        for row in rows.itertuples():
            opened = row.start if after_event else opened

            def log(t, row=row, count=count, opened=opened):
                return log_rate(t, t - opened, count, row.x)

            jumps = [t for t in opened + np.array(edges) if row.start < t < row.t] or None
            expected += integrate.quad(lambda t: np.exp(log(t)), row.start, row.t, points=jumps)[0]
            total += row.event * log(row.t)
            count, after_event = count + row.event, row.event > 0
        total += log_marginal(count, expected)
    return total


@pytest.fixture(scope="module")
def changing():
    """Late entry, gaps, and a covariate that changes."""
    data = pcm.simulate.events(
        12,
        0.8,
        10,
        entry=lambda rng, n: rng.uniform(0, 2, n),
        breaks=[3, 6],
        row_covariates={"x": lambda start, stop: np.sin(3 * stop)},
        frailty="gamma",
        dispersion=0.6,
        seed=2,
    )
    data["start"] += (data["t"] - data["start"]) * 0.3 * (np.arange(len(data)) % 4 == 0)
    return data.sample(frac=1, random_state=0)


TERMS = {
    "np.log(t) + x + carryover(0.7)": lambda t, lag, n, x: [np.log(t), x, lag <= 0.7],
    "t + carryover(2, decay=1.5)": lambda t, lag, n, x: [t, (lag <= 2) * np.exp(-1.5 * lag)],
    "carryover(np.inf, decay=9)": lambda t, lag, n, x: [np.exp(-9 * lag)],
    "n_previous() + carryover(0.7):x": lambda t, lag, n, x: [n, (lag <= 0.7) * x],
    "np.minimum(n_previous(), 2) + carryover(2):t": lambda t, lag, n, x: [
        min(n, 2),
        (lag <= 2) * t,
    ],
}


@pytest.mark.parametrize("formula", TERMS)
def test_likelihood_matches_direct_integration(changing, formula):
    fit = exact(formula, changing, "gamma", dispersion=0.5)

    def loglike(params):
        return direct_loglike(
            changing,
            lambda *at: params[0] + params[1:] @ np.array(TERMS[formula](*at), dtype=float),
            [0.7, 2],
            lambda n, mu: special.gammaln(n + 2) - n * np.log(2) - (n + 2) * np.log1p(mu / 2),
        )

    params = fit.params.to_numpy()
    assert fit.llf == pytest.approx(loglike(params), abs=1e-6)
    step = 1e-3 * fit.bse.to_numpy()
    assert loglike(params + step) == pytest.approx(loglike(params - step), abs=1e-7)


@pytest.mark.parametrize("frailty", ["inverse_gaussian", "lognormal", "gig", "gamma_mixture"])
def test_every_frailty_integrates_its_own_density(changing, frailty):
    fit = exact("carryover(0.7)", changing, frailty)
    z = np.geomspace(1e-7, 60, 4000)
    density, (a, b) = fit.frailty_density(z).to_numpy(), fit.params
    point = 1 - integrate.simpson(density * z, x=np.log(z))  # A mixture may hold a point at 1.

    def log_marginal(n, mu):
        spread = integrate.simpson(density * z ** (n + 1) * np.exp(-z * mu), x=np.log(z))
        return np.log(spread + point * np.exp(-mu))

    direct = direct_loglike(
        changing, lambda t, lag, n, x: a + b * (lag <= 0.7), [0.7], log_marginal
    )
    assert fit.llf == pytest.approx(direct, abs=1e-3)


def test_fixed_frailties_are_an_intercept_for_each_subject(changing):
    data = changing[changing.groupby("id")["event"].transform("sum") > 0]
    fixed, dummies = exact("carryover(1)", data, "fixed"), exact("C(id) + carryover(1)", data)
    assert fixed.params.iloc[-1] == pytest.approx(dummies.params.iloc[-1], abs=1e-7)
    assert fixed.bse.iloc[-1] == pytest.approx(dummies.bse.iloc[-1], rel=1e-5)


def test_steps_give_events_over_time_in_each_piece():
    fit = exact("steps(t, breaks=[4])", table(TINY))
    assert_allclose(fit.baseline([2, 7], kind="rate")["estimate"], [3 / 12, 2 / 8], rtol=1e-6)


@pytest.mark.parametrize("baseline", ["bs(t, df=5)", "ps(t)", "t + I(t**2)"])
def test_one_long_process_recovers_its_rate_and_carryover(baseline):
    def rate(t):
        return np.exp(np.sin(t / 500))

    data = pcm.simulate.events(1, rate, 1500, carryover={0.2: 0.5}, seed=4)
    fit = pcm.nhpp(f"event ~ {baseline} + carryover(0.2)", data, observed="exact").fit()
    assert fit.converged
    assert fit.cov_type == "naive"
    assert fit.dispersion == 0
    assert abs(fit.params["carryover(0.2)"] - 0.5) < 3 * fit.bse["carryover(0.2)"]
    curve = fit.baseline([300, 800, 1300], kind="rate")
    assert (np.abs(curve["estimate"] - rate(curve.index)) < 3 * curve["se"]).all()


def test_prediction_uses_the_history_of_the_new_rows():
    fit = pickle.loads(pickle.dumps(exact("carryover(2)", table(TINY))))
    fit.remove_data()
    low, high = 3 / 14, 2 / 6
    rows = [(1, 0, 1, 1), (1, 1, 1, 0), (1, 4, 5, 0), (1, 5, 8, 0), (2, 0, 2, 0)]
    new = table(rows, "id start t event")
    assert_allclose(fit.predict(new).sort_index(), [low, 0, high, high + 2 * low, 2 * low])
    rates = fit.predict(new, "rate").sort_index().drop(1)
    assert_allclose(rates, [low, high, low, low])
    assert fit.predict(new, "cumulative")[3] == pytest.approx(3 * low + 2 * high)
    with pytest.raises(pcm.DataError, match="event"):
        fit.predict(new.drop(columns="event"))


@pytest.mark.parametrize("term", ["carryover(2)", "n_previous()"])
@pytest.mark.parametrize("model", [pcm.nhpp, pcm.gee])
def test_history_terms_refuse_panel_counts(trial, model, term):
    with pytest.raises(pcm.DataError, match="need the time of every event"):
        model(f"N ~ np.log(t) + {term}", trial, cumulative=False)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("carryover(0)", "positive"),
        ("carryover('2')", "positive"),
        ("carryover(2, decay=-1)", "decay"),
        ("carryover(2, clock='events')", "Did you mean 'event'"),
        ("carryover(2, decy=1)", "Did you mean 'decay'"),
        ("carryover(t)", "not columns"),
        ("carryover()", "delta"),
        ("n_previous(2)", "n_previous"),
        ("carryover(50) + carryover(60)", "collinear"),
    ],
)
def test_bad_history_terms_say_what_is_wrong(term, message):
    with pytest.raises(pcm.DataError, match=message):
        exact(term, table(TINY))


def test_events_in_a_dropped_row_still_open_a_window():
    data = table(TINY).assign(x=0.0)
    data.loc[0, "x"] = np.nan
    with pytest.warns(pcm.DataWarning, match="Dropped 1 row"):
        two_rates(exact("carryover(2) + offset(x)", data), (2, 12), (2, 6))


def test_a_missing_response_is_a_gap():
    data = table([*TINY, ("c", 7, np.nan), ("c", 10, 0)])
    with pytest.warns(pcm.DataWarning, match="Dropped 1 row"):
        two_rates(exact("carryover(2)", data), (3, 17), (2, 6))


FORMS = {
    "duplicated index": lambda d: (d.set_axis([0] * len(d)), {}),
    "nullable": lambda d: (d.convert_dtypes(), {}),
    "boolean": lambda d: (d.assign(event=d["event"].astype("boolean")), {}),
    "text": lambda d: (d.astype(str), {}),
    "dict": lambda d: (d.to_dict("list"), {}),
    "ages": lambda d: (d.assign(t=d["t"] + 40.1, born=40.1), {"origin": "born"}),
    "seconds": lambda d: (d.assign(t=d["t"] * 86_400), {"time_unit": 86_400}),
    "dates": lambda d: (
        d.assign(t=pd.Timestamp("2020-02-27") + pd.to_timedelta(d["t"], unit="D")),
        {"origin": "2020-02-27"},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_of_the_table_give_the_same_fit(form):
    data, arguments = FORMS[form](table(TINY))
    before = pd.DataFrame(data).copy()
    fit = exact("carryover(2)", data, **arguments)
    two_rates(fit, (3, 14), (2, 6))
    low, high = 3 / 14, 2 / 6
    means = np.array([2 * low, high, 2 * high + 3 * low, high, 4 * low, 2 * high, 5 * low])
    assert_allclose(fit.fittedvalues, means[table(TINY).index], rtol=1e-6)
    pd.testing.assert_frame_equal(pd.DataFrame(data), before)


def test_the_unit_of_time_only_rescales(changing):
    unit = 3.1e7
    seconds = changing.assign(t=changing["t"] * unit, start=changing["start"] * unit)
    years = exact("t + carryover(2, decay=1.5)", changing).params.to_numpy()
    scaled = exact(f"t + carryover({2 * unit}, decay={1.5 / unit})", seconds).params.to_numpy()
    assert_allclose(scaled * [1, unit, 1] + [np.log(unit), 0, 0], years, atol=1e-6)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((2, 8, 9, -1), "negative"),
        ((2, 8, 9, 0.5), "whole number"),
        ((2, 8, np.nan, 0), "missing"),
        ((2, 7.5, 9, 0), "overlap"),
        ((2, 8, 9, 10**9), "limit"),
    ],
)
def test_bad_rows_are_refused(row, message):
    with pytest.raises(pcm.DataError, match=message):
        exact("carryover(2)", table([*GAPS, row], "id start t event"))


def test_no_events_at_all_or_in_any_window():
    with pytest.raises(pcm.DataError, match="no events"):
        exact("carryover(2)", table(TINY).assign(event=0))
    with pytest.warns(pcm.DataWarning, match=r"infinite.*carryover\(0.5\)"):
        fit = exact("carryover(0.5)", table(TINY))
    assert fit.params.iloc[0] == pytest.approx(np.log(5 / 18))


def test_calendar_years_are_not_taken_for_time_since_entry():
    data = pcm.simulate.events(30, 1.0, 5, seed=0)
    with pytest.raises(pcm.DataError, match="origin="):
        exact("carryover(1)", data.assign(t=data["t"] + 1990))


def test_ties_that_only_their_order_would_resolve_are_refused():
    data = pd.DataFrame(
        {
            "id": [1, 1, 1, 2, 2],
            "t": [5, 5, 9, 3, 8],
            "event": [1, 0, 0, 1, 0],
            "x": [0, 1, 1, 1, 0],
        }
    )
    with pytest.raises(pcm.DataError, match="differ in 'x'.*subject 1 at time 5"):
        pcm.nhpp("event ~ x", data, observed="exact")
    spelled = data.assign(start=[0, 5, 5, 0, 3])
    fits = [
        pcm.nhpp("event ~ x", d, observed="exact", frailty=None).fit()
        for d in (spelled, spelled[::-1])
    ]
    assert [fit.params["x"] for fit in fits] == pytest.approx([np.log(10 / 7)] * 2)
    with pytest.raises(pcm.DataError, match="very moment"):
        pcm.nhpp("event ~ 1", data.assign(t=[0, 5, 9, 3, 8]), observed="exact")
