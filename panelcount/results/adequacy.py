"""The checks of a model's adequacy that the results of `gee` and `nhpp` share."""

from panelcount.results.base import Results


class AdequacyResults(Results):
    """Results of a model with one curve and one frailty, which can be tested against others."""
