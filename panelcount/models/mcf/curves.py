"""One group's mean cumulative function with its uncertainty, at any times."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from panelcount.inference.intervals import pointwise_multiplier, wald_limits
from panelcount.numerics.arrays import Floats
from panelcount.numerics.estimators.panel_mean import Polyline
from panelcount.numerics.follow_up import ROUNDING
from panelcount.serialization import Saved

COLUMNS = ["estimate", "se", "lower", "upper"]
_BLOCK_CELLS = 2_000_000


@dataclass(frozen=True)
class StepCurve(Saved, tag="step curve"):
    """A Nelson-Aalen estimate: its value and variance from each of `times` on."""

    times: Floats
    values: Floats
    variance: Floats

    def at(self, times: Floats, alpha: float) -> Floats:
        """Give rows of the estimate, its standard error, and limits symmetric on the log scale."""
        place = np.searchsorted(self.times, times * (1 + ROUNDING), side="right")
        values = np.append(0.0, self.values)[place]
        errors = np.sqrt(np.append(0.0, self.variance)[place])
        limits = wald_limits(values, pointwise_multiplier(alpha) * errors, log_scale=True)
        return np.column_stack([values, errors, *limits])


@dataclass(frozen=True)
class ResampledCurve(Saved, tag="resampled curve"):
    """An estimate from visits at `times`, with its bootstrap replicates."""

    times: Floats
    estimate: Polyline
    replicates: list[Polyline]

    def at(self, times: Floats, alpha: float) -> Floats:
        """Give rows of the estimate, its standard error and percentile limits."""
        table = np.full((len(times), 4), np.nan)
        table[:, 0] = self.estimate(times)
        if len(self.replicates) < 2:
            return table
        step, levels = max(1, _BLOCK_CELLS // len(self.replicates)), [alpha / 2, 1 - alpha / 2]
        for block in (slice(first, first + step) for first in range(0, len(times), step)):
            draws = np.array([replicate(times[block]) for replicate in self.replicates])
            table[block, 1] = draws.std(axis=0, ddof=1)
            table[block, 2:] = np.quantile(draws, levels, axis=0, method="weibull").T
        return table


@dataclass(frozen=True)
class Group(Saved, tag="mcf group"):
    """A group's levels, size and curve. The curve's `times` run from first entry to last exit."""

    levels: tuple[Hashable, ...]
    label: str
    subjects: int
    events: int
    curve: StepCurve | ResampledCurve
