import numpy as np
import pytest
from numpy.testing import assert_allclose

import panelcount as pcm

N = 20_000
ARM = {"covariates": {"x": np.arange(N) % 2}, "frailty": "gamma", "dispersion": 1.0, "seed": 1}


def by_subject(data, count):
    how = {count: "sum", "t": "max", "x": "first", "death": "sum", "dropout": "sum"}
    return data.groupby("id").agg({name: how[name] for name in how if name in data})


@pytest.mark.parametrize("kind", ["panel", "events"])
def test_deaths_and_counts_have_the_means_of_a_shared_gamma_frailty(kind):
    death = {"terminal": lambda t: 0.1 * t, "terminal_effects": {"x": np.log(2)}, **ARM}
    if kind == "panel":
        data, count = pcm.simulate.panel(N, lambda t: t**2 / 4, [1, 2, 4], **death), "N"
    else:
        data, count = pcm.simulate.events(N, lambda t: t / 2, 4, breaks=[2], **death), "event"
    subjects = by_subject(data, count)
    assert (subjects["death"] == (subjects["t"] < 4)).all()
    assert data.groupby("id").tail(1)["death"].sum() == data["death"].sum()
    # With a variance of 1, a share H / (1 + H) dies; events come at 5 or 2.5 times the hazard.
    dead = np.array([0.8 / 1.8, 1.6 / 2.6])
    arms = subjects.groupby("x")
    for name, truth in (("death", dead), (count, dead * [5, 2.5])):
        assert (abs(arms[name].mean() - truth) < 4 * arms[name].sem()).all()


def test_a_power_of_zero_frees_death_from_the_frailty():
    data = pcm.simulate.events(N, 1.0, 3, entry=1, terminal=0.5, power=0, **ARM)
    assert_allclose(data["death"].sum() / N, 1 - np.exp(-1), atol=0.014)  # four standard errors


def test_dropout_after_visits_follows_the_frailty():
    def chance(subjects, z):
        return np.where((subjects["x"] == 1) & (z > 1), 0.25, 0.02)

    data = pcm.simulate.panel(N, lambda t: 0.3 * t, range(1, 13), dropout=chance, **ARM)
    subjects = by_subject(data, "N")
    assert (subjects["dropout"] == (subjects["t"] < 12)).all()
    assert (data.groupby("id").size() == subjects["t"]).all()
    stay = [0.98**11, 0.75**11 / np.e + 0.98**11 * (1 - 1 / np.e)]
    assert_allclose(1 - subjects.groupby("x")["dropout"].mean(), stay, atol=0.02)


def test_death_and_dropout_compete():
    data = pcm.simulate.events(N, 0.5, 2, terminal=0.2, dropout=lambda _, z: 0.3 * z, **ARM)
    subjects = by_subject(data, "event")
    assert (subjects["death"] + subjects["dropout"] == (subjects["t"] < 2)).all()
    assert_allclose(subjects[["death", "dropout"]].mean(), [0.2, 0.3], atol=0.013)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"power": 2}, "need terminal="),
        ({"terminal": -1}, "terminal must"),
        ({"terminal": 1, "terminal_effects": {"y": 1}}, "terminal_effects names"),
        ({"terminal": 1, "covariates": {"death": [0, 1]}}, "cannot be named"),
        ({"dropout": 2}, "at most 1"),
    ],
)
def test_bad_endings(options, message):
    with pytest.raises(ValueError, match=message):
        pcm.simulate.panel(2, lambda t: t, [1, 2], **options)
