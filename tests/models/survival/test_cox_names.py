"""What cox's models are called, and what their summaries count."""

import panelcount as pcm


def test_the_summary_of_ghosh_and_lin_counts_the_deaths():
    data = pcm.datasets.load_bladder_recurrences()
    res = pcm.cox("event ~ treat", data, terminal="death").fit()
    assert f"{data['death'].sum()} subjects died" in str(res.summary())
