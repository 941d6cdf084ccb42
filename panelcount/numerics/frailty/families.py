"""Names that are imported from `panelcount.numerics.frailty`."""

from panelcount.numerics.frailty import (
    ByVariance,
    Family,
    GIGFamily,
    Known,
    Reported,
    differentiate,
)

__all__ = ["ByVariance", "Family", "GIGFamily", "Known", "Reported", "differentiate"]
