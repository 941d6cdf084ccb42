"""Names that are imported from `panelcount.numerics.frailty`."""

from panelcount.numerics.frailty import (
    Conditional,
    FrailtyDistribution,
    Gamma,
    GammaMixture,
    Lognormal,
)

__all__ = ["Conditional", "FrailtyDistribution", "Gamma", "GammaMixture", "Lognormal"]
