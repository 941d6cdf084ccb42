"""Saving the results of mcf."""

from pandas.testing import assert_frame_equal

import panelcount as pcm


def test_mean_curves_are_saved_and_opened_like_fits(tmp_path):
    res = pcm.mcf("event ~ treat", pcm.datasets.load_cgd(), observed="exact")
    res.save(tmp_path / "curves.pickle")
    assert_frame_equal(pcm.load(tmp_path / "curves.pickle").area(300), res.area(300))
