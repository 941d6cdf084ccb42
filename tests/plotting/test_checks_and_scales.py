"""Residuals for exact times, and the scales and labels of axes."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import panelcount as pcm
from panelcount.plotting.bands import Curve, scale_to_lines, thin_from


@pytest.fixture(scope="module")
def events():
    def end(rng, n):
        return rng.uniform(2, 6, n)

    return pcm.simulate.events(400, lambda t: 0.3 * t, end, frailty="gamma", dispersion=1.0, seed=0)


def residuals(formula, data):
    figure = pcm.nhpp(formula, data, observed="exact").fit().plot_diagnostics()
    return figure.axes[0].get_lines()[0].get_ydata()


def test_periods_clear_a_true_model_and_condemn_a_false_one(events):
    true = residuals("event ~ np.log(t)", events)
    assert len(true) == 12
    assert 0.2 < np.mean(true**2) < 2.2  # the central 99% of a chi-square on 11, over 12
    false = residuals("event ~ 1", events)
    assert false[0] < -5
    assert false[-1] > 5


def test_a_free_baseline_is_checked_by_groups_of_subjects(events):
    def lines(group):
        figure = pcm.cox("event ~ group", events.assign(group=group)).fit().plot_diagnostics()
        return np.array([line.get_ydata() for line in figure.axes[0].get_lines()[:2]])

    assert np.abs(lines(events["id"] % 2)).max() < 3
    early = events[(events["event"] == 1) & (events["t"] < 1.5)]["id"]
    assert np.abs(lines(events["id"].isin(early))).max() > 4


def test_one_machine_has_no_panels_of_subjects():
    data = pcm.simulate.events(1, 5.0, 20, seed=0)
    figure = (
        pcm.nhpp("event ~ np.log(t)", data, observed="exact", frailty=None).fit().plot_diagnostics()
    )
    assert [ax.get_title("left") for ax in figure.axes] == ["Periods", "Waits"]


@pytest.mark.parametrize("log_scale", [False, True])
def test_neither_a_thin_tail_nor_a_runaway_band_sets_the_scale(log_scale):
    x, estimate = np.arange(6.0), np.array([0, 1, 2, 2, 2, 50.0])
    band = {
        "estimate": estimate,
        "lower": estimate - 0.1,
        "upper": np.array([0, 1, 2, 1e9, np.inf, 60]),
    }
    ax = plt.subplots()[1]
    scale_to_lines(ax, [Curve("a", 0, x, band, thin_from=4)], log_scale)
    assert 2 < ax.get_ylim()[1] < 4.5
    assert thin_from(np.arange(100.0)) == 90
    assert thin_from(np.array([7.0])) == 7


def test_axes_name_the_unit_of_time(trial):
    days = trial.assign(t=pd.to_timedelta(7 * trial["t"], "D"))
    res = pcm.nhpp("N ~ np.log(t) + arm", days, time_unit="weeks").fit()
    (ax,) = res.plot().axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time (weeks)", "Events per week")
    assert ax.get_title("left") == ""  # There is nothing to adjust for.
    assert res.plot(term="np.log(t)").axes[0].get_xlabel() == "Time (weeks)"
