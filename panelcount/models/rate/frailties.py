"""The user's choice of frailty, and the estimator that it gives."""

from dataclasses import dataclass

from panelcount.arguments import check_choice, check_whole, is_number
from panelcount.frame.model_frame import ModelFrame
from panelcount.models.rate.process import Process
from panelcount.numerics.estimators.poisson_process import ConditionalEstimator, ProcessEstimator
from panelcount.numerics.frailty import FRAILTIES, ByVariance, Conditional, Family, Known
from panelcount.numerics.likelihoods.logistic import LogisticEstimator, LogisticLikelihood

_MOST_COMPONENTS = 6


@dataclass(frozen=True)
class FrailtySettings:
    """The user's choice of frailty, checked."""

    frailty: str | None = "gamma"
    dispersion: str | float = "ml"
    n_components: int = 2

    def __post_init__(self) -> None:
        check_choice("frailty", self.frailty, tuple(FRAILTIES))
        check_whole("n_components", self.n_components, 2)
        if self.n_components != 2 and self.frailty != "gamma_mixture":
            raise ValueError("n_components= needs frailty='gamma_mixture'.")
        if self.n_components > _MOST_COMPONENTS:
            raise ValueError(f"The limit on n_components is {_MOST_COMPONENTS}.")
        if isinstance(self.dispersion, str):
            check_choice("dispersion", self.dispersion, ("ml", "pseudo"))
            if self.dispersion == "pseudo" and self.frailty != "gamma":
                raise ValueError("dispersion='pseudo' needs frailty='gamma'.")
        elif not is_number(self.dispersion) or self.dispersion < 0:
            raise ValueError(
                f"dispersion must be 'ml', 'pseudo' or 0 or more: {self.dispersion!r}."
            )
        elif not FRAILTIES[self.frailty].of_variance:
            names = tuple(name for name, frailty in FRAILTIES.items() if frailty.of_variance)
            raise ValueError(f"A fixed dispersion needs a frailty among {names}.")

    def family(self, frame: ModelFrame) -> Family:
        """Give the distributions to choose from."""
        frailty, unit = FRAILTIES[self.frailty], frame.sizes.subjects / frame.sizes.events
        if frailty.family:
            return frailty.family(unit, self.n_components)
        assert frailty.of_variance
        family = ByVariance(unit, frailty.of_variance)
        fixed = not isinstance(self.dispersion, str)
        return Known(family.member(float(self.dispersion))) if fixed else family

    def describe(self) -> str:
        """Name the frailty for the summary."""
        name = FRAILTIES[self.frailty].label
        if not isinstance(self.dispersion, str):
            return f"{name}, variance fixed at {self.dispersion:g}"
        return name + ", variance by pseudo-likelihood" * (self.dispersion == "pseudo")

    def check_against(self, frame: ModelFrame) -> None:
        """Refuse what cannot be done with sampled covariates."""
        if not frame.observation.has_intervals and self.dispersion == "pseudo":
            raise ValueError("dispersion='pseudo' needs known totals, so not observed='sampled'.")
        if frame.observation.integral == "waagepetersen" and self.frailty not in ("gamma", None):
            raise ValueError("integral='waagepetersen' takes frailty='gamma' or None.")


def estimator_under(
    process: Process, family: Family, pseudo: bool = False
) -> ProcessEstimator | LogisticEstimator:
    """Give a process's maximum likelihood estimator; `pseudo` is for the frailty variance."""
    loglik = process.loglik(family)
    parts = process.coordinates.extended(family.bounds), process.smooths, family.bounds.shape[1]
    if isinstance(loglik, LogisticLikelihood):
        return LogisticEstimator(loglik, *parts)
    kind = ConditionalEstimator if family == Known(Conditional()) else ProcessEstimator
    return kind(loglik, *parts, pseudo=pseudo)
