import itertools
import warnings
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import panelcount as pcm
from panelcount.inference import intervals, parallel
from panelcount.inference.parallel import Streams
from panelcount.inference.resampling import Resampler

# Knots are fixed on the whole sample, so a refit by hand must spell them out.
FORMULA = "N ~ bs(t, knots=[4, 7], lower_bound=1, upper_bound=11) + arm + x"
SETTINGS = [{"cov": "independence"}, {"cov": "poisson"}] + [
    {"dispersion": rule} for rule in ("zeger", "breslow", "pseudo", "ml")
]


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_jackknife_equals_refitting_without_each_subject(trial, settings):
    trial = trial[trial["id"] <= 15]
    res = pcm.gee(FORMULA, trial, **settings).fit("jackknife")
    refits = np.array(
        [pcm.gee(FORMULA, trial[trial["id"] != i], **settings).fit().params for i in range(1, 16)]
    )
    assert_allclose(res.replicates, refits, atol=1e-7)
    centred = refits - refits.mean(axis=0)
    assert_allclose(res.cov_params(), 14 / 15 * centred.T @ centred, atol=1e-7)
    assert_allclose(res.influence(), res.params.to_numpy() - refits, atol=1e-7)


def resample(data, seed, number):
    ids = data["id"].unique()
    drawn = ids[Streams.from_seed(seed).generator(number).integers(len(ids), size=len(ids))]
    return pd.concat([data[data["id"] == i].assign(id=copy) for copy, i in enumerate(drawn)])


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_a_subject_drawn_twice_counts_as_two(trial, settings):
    res = pcm.gee(FORMULA, trial, **settings).fit("bootstrap", reps=2, seed=3)
    for number in range(2):
        refit = pcm.gee(FORMULA, resample(trial, 3, number), **settings).fit()
        assert_allclose(res.replicates.loc[number], refit.params, atol=1e-7)


def test_bootstrap_intervals_by_hand(trial):
    def model(data):
        return pcm.gee("N ~ np.log(t) + x", data)

    res, plain = model(trial).fit("bootstrap", reps=19, seed=5), model(trial).fit()
    refits = [model(resample(trial, 5, number)).fit() for number in range(19)]
    draws = np.sort([refit.params for refit in refits], axis=0)
    pivots = np.sort([(refit.params - plain.params) / refit.bse for refit in refits], axis=0)
    # With 19 resamples, the 10% and 90% points are the 2nd and 18th in order.
    assert_allclose(res.conf_int(0.2, "percentile"), draws[[1, 17]].T, atol=1e-7)
    studentized = plain.params.to_numpy() - pivots[[17, 1]] * plain.bse.to_numpy()
    assert_allclose(res.conf_int(0.2, "studentized"), studentized.T, atol=1e-6)
    assert_allclose(res.bse, draws.std(axis=0, ddof=1), atol=1e-7)


def test_one_step_forms_are_one_scoring_step_of_statsmodels(trial):
    def step(data, start):
        data = data.assign(total=data.groupby("id")["N"].cumsum())
        glm = smf.glm("total ~ np.log(t) + x", data, family=sm.families.Poisson())
        return start - np.linalg.solve(glm.hessian(start), glm.score(start))

    model = pcm.gee("N ~ np.log(t) + x", trial, cov="independence")
    jackknife, start = model.fit("jackknife", one_step=True), model.fit().params.to_numpy()
    assert_allclose(jackknife.replicates.loc[7], step(trial[trial["id"] != 7], start), atol=1e-9)
    bootstrap = model.fit("bootstrap", one_step=True, reps=2, seed=1)
    assert_allclose(bootstrap.replicates.loc[1], step(resample(trial, 1, 1), start), atol=1e-9)


@pytest.mark.parametrize("one_step", [False, True])
def test_a_seed_gives_the_same_answer_at_any_n_jobs(trial, one_step):
    model = pcm.gee("N ~ np.log(t) + x", trial)
    fits = [
        model.fit("bootstrap", one_step, reps=30, seed=seed, n_jobs=jobs).replicates
        for seed, jobs in [(1, None), (1, 2), (np.random.default_rng(1), 1), (2, None)]
    ]
    assert fits[0].equals(fits[1])
    assert fits[0].equals(fits[2])
    assert not np.allclose(fits[0], fits[3])


def test_progress_bar(trial, capsys, monkeypatch):
    model = pcm.gee("N ~ np.log(t)", trial)
    model.fit("bootstrap", reps=5, seed=0, progress=True)
    assert "5/5" in capsys.readouterr().err
    monkeypatch.setattr("panelcount.inference.parallel._QUIET_SECONDS", 1e6)
    model.fit("bootstrap", reps=5, seed=0)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("panelcount.inference.parallel._QUIET_SECONDS", 0)
    model.fit("jackknife", progress=False)
    assert capsys.readouterr().err == ""
    model.fit("jackknife")
    assert "40/40" in capsys.readouterr().err


def test_the_multiprocessing_backend_gives_the_same_resamples(trial):
    def shifted(x):
        return x + 1

    model = pcm.gee("N ~ np.log(t) + shifted(x)", trial)
    with joblib.parallel_config(backend="multiprocessing"):
        parallel = model.fit("bootstrap", reps=7, seed=1, n_jobs=2)
    assert parallel.replicates.equals(model.fit("bootstrap", reps=7, seed=1).replicates)


def test_hours_of_work_are_announced_after_one_refit(monkeypatch):
    model = pcm.nhpp("N ~ 1", pcm.simulate.panel(60, lambda t: 3 * t, [1], seed=0))
    ticks = itertools.count(step=300.0)
    monkeypatch.setattr(parallel, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    refits = []
    monkeypatch.setattr(Resampler, "_without", lambda self, unit: refits.append(unit))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(pcm.DataWarning, match=r"about 5 hours\. one_step=True"):
            model.fit("jackknife")
    assert refits == [0]


def test_simultaneous_multiplier_has_sidak_and_pointwise_as_its_extremes():
    independent = intervals.simultaneous_multiplier(np.eye(5), np.diag([1e-8, 1, 2, 3, 1e8]), 0.05)
    # The tolerance is three Monte Carlo standard errors of the quantile.
    assert independent == pytest.approx(stats.norm.isf((1 - 0.95**0.2) / 2), abs=0.025)
    same = intervals.simultaneous_multiplier(np.ones((5, 1)), np.eye(1), 0.05)
    assert same == pytest.approx(1.96, abs=0.03)


def test_forecast_intervals_cover_future_counts():
    data = pcm.simulate.panel(
        3000, lambda t: 4 * t, [1, 2, 3, 6], frailty="gamma", dispersion=1, seed=0
    )
    res = pcm.gee("N ~ np.log(t)", data[data["id"] <= 1000], dispersion="ml").fit()
    new = data[data["id"] > 1000]
    forecast = res.forecast(new[new["t"] <= 3], until=6)
    future = new[new["t"] == 6].set_index("id")["N"]
    # Whole-number limits cover a little more than 95%.
    assert 0.945 < future.between(forecast["lower"], forecast["upper"]).mean() < 0.985
    assert ((future - forecast["estimate"]) / forecast["se"]).std() == pytest.approx(1, abs=0.08)
