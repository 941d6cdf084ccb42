"""Weights, clusters and types of event, and the times and numbers at risk that are reported."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import panelcount as pcm

RELEASED = Path(__file__).parents[2] / "results" / "saved" / "format-1" / "outcomes"


@pytest.fixture
def cgd():
    data = pcm.datasets.load_cgd()
    return data.assign(w=1 + data["id"] % 3)


def copies(data):
    """Repeat each subject as often as its weight says, keeping its id as ``person``."""
    parts = [
        data[data["w"] > k].assign(person=data["id"], id=data["id"] + 1000 * k) for k in range(3)
    ]
    return pd.concat(parts, ignore_index=True)


def test_a_weight_is_a_cluster_of_copies(cgd):
    last = ~cgd["id"].duplicated(keep="last")
    cgd["death"] = last & (cgd["id"] % 4 == 0)
    weighted = pcm.mcf("event ~ treat", cgd, "exact", terminal="death", weights=10 * cgd["w"])
    copied = pcm.mcf("event ~ treat", copies(cgd), "exact", terminal="death", cluster="person")
    for method in ("at", "survival", "area", "while_alive", "contrast"):
        ours, theirs = (getattr(res, method)([200, 300]).iloc[:, :4] for res in (weighted, copied))
        assert_allclose(ours, theirs, atol=1e-9)
    assert weighted.test.statistic == pytest.approx(copied.test.statistic)


@pytest.mark.parametrize("method", ["isotonic", "ml"])
def test_weights_and_clusters_reach_the_bootstrap(bladder, method):
    bladder["w"], options = 1 + bladder["id"] % 3, {"method": method, "reps": 5, "seed": 0}
    weighted = pcm.mcf("N ~ treat", bladder, weights="w", **options)
    copied = pcm.mcf("N ~ treat", copies(bladder), cluster="person", **options)
    assert_allclose(*(res.at([12, 24]).iloc[:, :2] for res in (weighted, copied)), rtol=1e-4)


def test_centres_that_hold_both_arms(cgd):
    def difference(weights):
        return pcm.mcf("event ~ treat", cgd, "exact", weights=weights).contrast(250).iloc[0, 0]

    res = pcm.mcf("event ~ treat", cgd, "exact", cluster="center")
    nudged = [difference(1 + 1e-6 * (cgd["center"] == name)) for name in cgd["center"].unique()]
    row = res.contrast(250).iloc[0]
    assert row["se"] == pytest.approx(np.linalg.norm((nudged - row["estimate"]) / 1e-6), rel=1e-5)
    few = cgd.groupby("treat", observed=True)["center"].nunique().min()
    reach = stats.t.isf(0.025, few - 1) * np.sqrt(few / (few - 1)) * row["se"]
    assert row["upper"] == pytest.approx(row["estimate"] + reach)
    assert f"{few} clusters in a group" in str(res)
    assert res.test.pvalue > stats.chi2.sf(res.test.statistic, 1)
    with pytest.warns(pcm.DataWarning, match="one cluster"):
        single = pcm.mcf("event ~ treat", cgd, "exact", cluster="treat")
    assert single.test is None
    assert single.at(250)["se"].isna().all()
    assert single.contrast(250)["pvalue"].isna().all()


@pytest.mark.parametrize("observed", ["exact", "panel"])
def test_a_type_that_repeats_another_adds_nothing_to_the_test(cgd, observed):
    options = {"observed": observed, "reps": 20, "seed": 0, "cumulative": False}
    both = pd.concat([cgd.assign(kind="a"), cgd.assign(kind="b")])
    res = pcm.mcf("event ~ treat", both, types="kind", **options)
    one = pcm.mcf("event ~ treat", cgd, **options)
    assert (res.test.statistic, res.test.df) == pytest.approx((one.test.statistic, 1))
    assert list(res.contrast(200).index) == [("interferon", "a", 200), ("interferon", "b", 200)]
    assert_allclose(res.contrast(200), np.tile(one.contrast(200), (2, 1)))
    alone = pcm.mcf("event ~ 1", both, types="kind", **options)
    assert alone.test is None
    assert "not compared" not in str(alone)


def test_the_area_under_straight_lines():
    data = pd.DataFrame({"id": [1, 1, 2, 2], "t": [1, 3, 1, 3], "N": [3, 1, 1, 3]})
    res = pcm.mcf("N ~ 1", data, cumulative=False, reps=9, seed=0)
    assert res.area([1, 2])["estimate"].tolist() == [1, 3.5]


def test_a_thin_tail_is_neither_the_headline_nor_the_scale():
    ends = np.append(np.full(39, 11.0), 40)
    data = pcm.simulate.events(40, lambda t: np.where(t > 11, 5, 0.2), ends, seed=0)
    res = pcm.mcf("event ~ 1", data.assign(t=pd.to_timedelta(data["t"], "D")), "exact")
    assert [row[1:3] for row in res.summary().tables[2].data[1:]] == [["5", "40"], ["10", "40"]]
    (ax,) = res.plot().axes
    assert ax.get_ylim()[1] < 2 * res.at(11).iloc[0, 0] < res.at(40).iloc[0, 0] / 10
    assert ax.get_xlim()[1] < 13
    assert ax.get_xlabel() == "Time (days)"
    written = [text.get_text() for text in ax.texts]
    assert written == ["Number at risk", *map(str, res.at(ax.get_xticks())["at_risk"])]
    assert not res.plot(at_risk=False).axes[0].texts


def test_skin_cancer_is_summarised_where_both_arms_are_followed(reference):
    res = pcm.mcf("count ~ dfmo", reference("skin_cancer"), reps=5, seed=0)
    rows = np.array(res.summary().tables[2].data[1:], dtype=float)
    assert rows[:, 1].tolist() == [500, 1000, 1500] * 2
    assert rows[:, 2].min() >= 10
    assert rows[-1, 3] == pytest.approx(1.8, abs=0.2)  # the treated arm's crude mean


@pytest.mark.parametrize("name", ["mcf-exact", "mcf-panel"])
def test_results_saved_without_numbers_at_risk(name):
    res = pickle.loads((RELEASED / f"{name}.pickle").read_bytes())
    table = res.at(5)
    assert table["at_risk"].isna().all()
    expected = [table["estimate"].diff().iloc[1], np.hypot(*table["se"])]
    assert_allclose(res.contrast(5).iloc[0, :2], expected)
    assert f"{table['estimate'].iloc[0]:.3f}" in str(res.summary(times=5))
