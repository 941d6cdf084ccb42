"""Plots of trials with many centres, and of totals."""

import panelcount as pcm


def legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def test_many_strata_are_averaged_over_and_few_are_drawn():
    data = pcm.datasets.load_rhdnase().eval("region = center % 2")
    many, few = (pcm.cox("event ~ treat", data, strata=s).fit() for s in ("center", "region"))
    assert legend(many.plot())[:2] == ["placebo", "rhDNase"]
    assert legend(few.plot())[:2] == ["0", "1"]


def test_totals_have_no_empirical_curve_over_time():
    rows = pcm.datasets.load_rhdnase().eval("days = t - start")
    totals = rows.groupby("id")[["event", "days"]].sum()
    assert "empirical" not in legend(pcm.nhpp("event ~ 1", totals, exposure="days").fit().plot())
