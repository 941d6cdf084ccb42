"""A model's mean for any rows at any times."""

from typing import Protocol

import numpy as np
from scipy import sparse

from panelcount.formula.design import Rows
from panelcount.frame.model_data import ModelData
from panelcount.numerics.arrays import Floats
from panelcount.numerics.influence import Gradients


class Curve(Protocol):
    """Expected counts and rates for any rows, each with its gradient in the parameters.

    If the baseline has no parameters, the gradients are sparse and go on into the baseline's values:
    see `inference.baseline.BaselineCovariance`. So callers combine their rows only by products on
    the left, by sums and by `Segments`.
    """

    @property
    def increasing(self) -> bool:
        """Whether the cumulative mean is sure not to fall."""

    @property
    def log_linear_rate(self) -> bool:
        """Whether a rate's limits belong on the log scale, which blows up where it can be zero."""

    def limits(self, rows: Rows) -> tuple[Floats, Floats]:
        """Give the times between which subjects like each row were followed."""

    def count(
        self, params: Floats, rows: Rows, start: Floats, stop: Floats
    ) -> tuple[Floats, Gradients]:
        """Give the expected count of ``(start, stop]`` for each row."""

    def rate(self, params: Floats, rows: Rows, times: Floats) -> tuple[Floats, Gradients]:
        """Give the rate of each row at its time."""

    def warn_outside(self, rows: Rows, times: Floats) -> None:
        """Say how the curve is continued, if any of the times lies outside follow-up."""


def expected_counts(curve: Curve, params: Floats, data: ModelData) -> tuple[Floats, Gradients]:
    """Give the expected count of each interval, or that each prompt stands for, with gradients."""
    if data.odds is None:
        counts, gradients = curve.count(
            params, data.rows, data.intervals.start, data.intervals.stop
        )
        if data.share is None:
            return counts, gradients
        return data.share * counts, sparse.diags_array(data.share) @ gradients
    rates, gradients = curve.rate(params, data.rows, data.intervals.stop)
    factor = np.where(data.counts == 0, data.odds, 0)
    return factor * rates, factor[:, None] * gradients


def fitted_values(curve: Curve, params: Floats, data: ModelData) -> Floats:
    """Give the expected count of each row of the table; in a diary, its chance of being an event."""
    if data.odds is None:
        return data.intervals.table_rows.sum(expected_counts(curve, params, data)[0])
    odds = data.odds * curve.rate(params, data.rows, data.intervals.stop)[0]
    return odds / (1 + odds)
