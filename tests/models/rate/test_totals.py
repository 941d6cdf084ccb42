"""What the summary says of a regression on totals."""

import pytest

import panelcount as pcm


@pytest.fixture(scope="module")
def totals():
    rows = pcm.datasets.load_rhdnase().eval("days = t - start")
    return rows.groupby(["id", "center"], as_index=False)[["event", "days"]].sum()


@pytest.mark.parametrize(("frailty", "name"), [("gamma", "Negative binomial"), (None, "Poisson")])
def test_the_model_has_its_usual_name(totals, frailty, name):
    res = pcm.nhpp("event ~ 1", totals, exposure="days", frailty=frailty).fit()
    assert f"{name} regression" in str(res.summary())


def test_a_centre_with_no_events_is_named(totals):
    with pytest.warns(pcm.DataWarning, match="Stratum 51 of center has no events"):
        res = pcm.nhpp(
            "event ~ 1", totals.query("center > 47"), exposure="days", strata="center"
        ).fit()
    assert "for a while" not in " ".join(str(res.summary()).split())
