"""The inverse Gaussian frailty."""

from panelcount.numerics.frailty.base import Frailty
from panelcount.numerics.frailty.gig import GeneralizedInverseGaussian


def inverse_gaussian(variance: float) -> GeneralizedInverseGaussian:
    """Give the generalised inverse Gaussian distribution of index -1/2 and omega 1 / variance."""
    return GeneralizedInverseGaussian(-0.5, 1 / variance)


INVERSE_GAUSSIAN = Frailty(
    "inverse Gaussian", inverse_gaussian, draw=lambda rng, v: rng.wald(1.0, 1 / v)
)
