"""Names that are imported from `panelcount.numerics.frailty`."""

from panelcount.numerics.frailty import (
    FRAILTIES,
    ByVariance,
    Family,
    FrailtyDistribution,
    GIGFamily,
    Known,
    Reported,
    differentiate,
)

__all__ = ["ByVariance", "Family", "GIGFamily", "Known", "Reported", "differentiate"]


def by_variance(name: str, variance: float) -> FrailtyDistribution:
    """Give a named distribution of some variance."""
    of_variance = FRAILTIES[name].of_variance
    assert of_variance
    return ByVariance(1.0, of_variance).member(variance)
