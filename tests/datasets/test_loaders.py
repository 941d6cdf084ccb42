import importlib
from pathlib import Path

import numpy as np
import pytest

import panelcount as pcm
from panelcount import datasets

SIZES = {
    "bladder": (116, 292, 574),
    "bladder_recurrences": (116, 292, 189),
    "rhdnase": (645, 956, 361),
    "grampus": (1, 56, 56),
    "lhd": (6, 152, 152),
    "valve_seats": (41, 89, 48),
    "cgd": (128, 203, 76),
}
SIMULATED = ["cherry_bark_moth", "smoking_diary"]
NAMES = [*SIZES, *SIMULATED]
SCRIPTS = Path(__file__).parents[2] / "datasets"


def load(name):
    return getattr(datasets, f"load_{name}")().drop(columns="start", errors="ignore")


@pytest.mark.parametrize("name", SIZES)
def test_published_sizes(name):
    data = load(name)
    assert (data["id"].nunique(), len(data), data.iloc[:, 2].sum()) == SIZES[name]


@pytest.mark.parametrize("name", NAMES)
def test_every_table_is_complete_described_and_credited(name):
    data = load(name)
    assert list(data)[:3] in (["id", "t", "N"], ["id", "t", "event"])
    assert data.notna().all(axis=None)
    assert data.attrs["simulated"] == (name in SIMULATED)
    assert all(column in datasets.describe(name).split("Columns:")[1] for column in data)
    assert f"`{name}.csv`" in (SCRIPTS / "README.md").read_text(encoding="utf-8")
    data["t"] = 0
    assert load(name)["t"].min() > 0


def test_facts_stated_by_cigsar():
    machines = datasets.load_lhd().groupby("id")["t"]
    assert machines.size().tolist() == [23, 25, 27, 28, 26, 23]
    assert machines.max().tolist() == [2496, 3526, 4743, 2913, 3230, 3309]
    waits = np.diff(datasets.load_grampus()["t"])
    assert [(waits <= delta).sum() for delta in (5, 10, 15, 50, 125)] == [1, 3, 4, 9, 24]


def test_bladder_deaths_end_follow_up():
    data = datasets.load_bladder_recurrences()
    assert data["death"].sum() == data.groupby("id").tail(1)["death"].sum() == 28


def test_rhdnase_is_not_at_risk_during_a_course_or_just_after(reference):
    courses = reference("rhdnase").dropna()
    pairs = datasets.load_rhdnase().merge(courses, on="id")
    assert ((pairs["t"] <= pairs["iv_start"]) | (pairs["start"] >= pairs["iv_stop"] + 6)).all()
    assert ((pairs["t"] == pairs["iv_start"]) & (pairs["event"] == 1)).sum() == 361


def test_cgd_arms():
    events = datasets.load_cgd().groupby("treat", observed=True)["event"].sum()
    assert list(events.items()) == [("placebo", 56), ("interferon", 20)]


@pytest.mark.parametrize(
    ("name", "copy", "columns"),
    [
        ("cgd", "cgd", ["stop", "event"]),
        ("valve_seats", "valve_seats", ["time", "event"]),
        ("bladder", "bladder_panel", ["time", "count"]),
    ],
)
def test_agreement_with_independent_copies(reference, name, copy, columns):
    ours, theirs = load(name).iloc[:, 1:3], reference(copy)[columns]
    assert sorted(ours.to_numpy().tolist()) == sorted(theirs.to_numpy().tolist())


@pytest.mark.parametrize("name", SIMULATED)
def test_simulated_tables_are_their_seeded_simulations(monkeypatch, name):
    monkeypatch.syspath_prepend(SCRIPTS)
    script = importlib.import_module(f"build_{name}")
    assert script.build().to_csv(index=False, lineterminator="\n") == script.TARGET.read_text()


def test_the_diary_gives_back_its_stated_truth():
    diary = datasets.load_smoking_diary()
    options = {"observed": "sampled", "density": "density", "event_prob": "p"}
    model = pcm.mixed("event ~ age + restless", diary, "~ 1 + restless", k=2, **options)
    res = model.fit(n_starts=1)
    truth = {"class0:restless": -0.2, "class1:restless": 0.8, "age": 0.006}
    assert res.n_subjects == 304
    assert all(abs(res.params[name] - truth[name]) < 3 * res.bse[name] for name in truth)
    assert abs(res.weights[0] - 0.35) < 3 * res.shares()["se"][0]


def test_an_unknown_name():
    with pytest.raises(ValueError, match="Did you mean 'lhd'"):
        datasets.describe("LHD")
