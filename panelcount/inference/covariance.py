"""The choice of covariance, and what it yields."""

from dataclasses import dataclass

import numpy as np

from panelcount.arguments import check_choice, check_flag
from panelcount.errors import DataError
from panelcount.inference.replication import Replication
from panelcount.inference.resampling import Resampler
from panelcount.inference.sandwich import model_based, sandwich, smoothing_bias
from panelcount.numerics.arrays import Flags, Floats

_KINDS = ("sandwich", "robust", "naive", "jackknife", "bootstrap", "none")


@dataclass(frozen=True)
class Covariance:
    """A covariance matrix and how it was found.

    `replicates` has a row for every resample, NaN where it failed, and `replicate_errors` holds the
    standard errors of bootstrap replicates. `fallback` says that the kind was not the user's choice
    but forced by a lack of subjects.
    """

    kind: str
    matrix: Floats
    one_step: bool = False
    fallback: bool = False
    n_resamples: int = 0
    n_failed: int = 0
    replicates: Floats | None = None
    replicate_errors: Floats | None = None


@dataclass(frozen=True)
class CovarianceRequest:
    """What the user asked for, checked before any fitting starts; no `kind` means the default."""

    kind: str | None
    one_step: bool
    replication: Replication

    def __post_init__(self) -> None:
        check_choice("cov_type", self.kind, (*_KINDS, None))
        check_flag("one_step", self.one_step)
        if self.one_step and self.kind not in ("jackknife", "bootstrap"):
            raise ValueError("one_step=True needs cov_type='jackknife' or 'bootstrap'.")

    def compute(self, resampler: Resampler, enough_subjects: bool) -> Covariance:
        """Find the covariance; by default the sandwich, if there are `enough_subjects` for it."""
        kind = {None: "sandwich" if enough_subjects else "naive", "robust": "sandwich"}.get(
            self.kind, str(self.kind)
        )
        n_subjects, size = resampler.estimator.n_subjects, len(resampler.estimate.params)
        if kind == "none":
            return Covariance(kind, np.full((size, size), np.nan))
        if kind == "naive":
            matrix = model_based(resampler.equations(), np.ones(n_subjects))
            return Covariance(kind, matrix, fallback=self.kind is None)
        if n_subjects == 1:
            raise DataError(
                f"cov_type={self.kind!r} measures how subjects differ, and the data hold only one. "
                "Use cov_type='naive', or check groups=."
            )
        if kind == "sandwich":
            return Covariance(kind, sandwich(resampler.equations(), np.ones(n_subjects)))
        if kind == "jackknife":
            replicates, errors = resampler.jackknife(self.one_step, self.replication), None
            # (n - 1) / n times the sum of squares, scaled up for any replicates that failed.
            factor = (n_subjects - 1) ** 2 / n_subjects
        else:
            replicates, errors = resampler.bootstrap(self.one_step, self.replication)
            factor = 1.0
        good = replicates[succeeded(replicates)]
        matrix = np.full((size, size), np.nan)
        if len(good) > 1:
            matrix = factor * np.cov(good, rowvar=False).reshape(size, size)
            if resampler.estimate.penalty is not None and resampler.estimate.penalty.any():
                matrix += smoothing_bias(resampler.equations(), np.ones(n_subjects))
        return Covariance(
            kind,
            matrix,
            one_step=bool(self.one_step),
            n_resamples=len(replicates),
            n_failed=len(replicates) - len(good),
            replicates=replicates,
            replicate_errors=errors,
        )


def succeeded(replicates: Floats) -> Flags:
    """Tell which replicates have values."""
    return np.asarray(np.isfinite(replicates).all(axis=1))


def propagate(gradients: Floats, matrix: Floats, infinite: Floats) -> Floats:
    """Give delta-method standard errors; NaN for what moves with an infinite coefficient."""
    variances = np.sum((gradients @ matrix) * gradients, axis=1)
    return np.where(estimable(gradients, infinite), np.sqrt(np.maximum(variances, 0)), np.nan)


def estimable(gradients: Floats, infinite: Floats) -> Flags:
    """Tell which linear functions of the parameters stay put along the infinite directions."""
    moves = np.abs(gradients @ infinite) > 1e-4 * (np.abs(gradients) @ np.abs(infinite))
    return np.asarray(~moves.any(axis=1))
