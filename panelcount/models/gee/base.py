"""What the proportional mean model is, whichever way its baseline is built."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from panelcount.errors import first_few, warn
from panelcount.models.gee.curve import CumulativeCurve, Span
from panelcount.models.gee.settings import Settings
from panelcount.models.heterogeneity import SubjectFrailty
from panelcount.models.interface import Description, Likelihood, Refittable
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.frailty import ByVariance, Family, Gamma, Known


@dataclass(frozen=True)
class ProportionalMean(Refittable):
    """The count of ``(s, t]`` has the mean ``(baseline(t) - baseline(s)) * exp(x @ params)``."""

    name = "gee"
    abilities = frozenset({"forecasts", "simulation"})

    settings: Settings
    span: Span

    @property
    def curve(self) -> CumulativeCurve:
        """The cumulative mean."""
        return CumulativeCurve(self.frame.design, self.span, self.settings.monotone)

    @property
    def _variance_rule(self) -> str | float:
        return self.settings.dispersion if self.settings.cov == "frailty" else 0.0

    @property
    def likelihood(self) -> Likelihood | None:
        """That of a gamma frailty, whose score the equation is; none for running totals."""
        if self.settings.cov == "independence":
            return None
        return Likelihood(self._variance_rule == "ml" or not isinstance(self._variance_rule, str))

    @property
    def family(self) -> Family:
        """The gamma distributions, or the one that a fixed variance gives."""
        rule, sizes = self._variance_rule, self.frame.sizes
        if isinstance(rule, str):
            return ByVariance(sizes.subjects / sizes.events)
        return Known(Gamma(rule))

    def heterogeneity(self, estimate: Estimate) -> SubjectFrailty:
        """Take the working covariance's frailty as a gamma."""
        return SubjectFrailty(self.curve, estimate.params, Gamma(estimate.dispersion))

    def describe(self, estimate: Estimate) -> Description:
        """Name the estimator."""
        return self.settings.describe(estimate.dispersion)

    def to_state(self) -> dict[str, Any]:
        """Describe all but the frame in plain values."""
        return {"settings": asdict(self.settings), "span": asdict(self.span)}

    def _baseline_notes(self, estimate: Estimate) -> list[str]:
        design, size, notes = self.frame.design, len(self.span.zero), []
        events = self.frame.shards().sum(
            lambda s: np.bincount(design.stratum(s.rows), s.counts, size)
        )
        if empty := [repr(design.strata_levels[i]) for i in np.flatnonzero(events == 0)]:
            notes.append(
                f"Stratum {first_few(empty)} of {design.strata} has no events, so its baseline is "
                "zero and its intercept minus infinity."
            )
            warn(notes[-1])
        elif estimate.held.shape[1] > estimate.infinite.shape[1]:
            notes.append(
                "Some baseline coefficients have no finite or no unique value, as happens when the "
                "mean stays at zero for a while. They are held fixed; read the curve, not them."
            )
        if self.span.zero.any():
            entries = first_few(f"{time:g}" for time in self.span.zero)
            notes.append(f"The baseline counts events from the earliest entry, at time {entries}.")
        return notes
