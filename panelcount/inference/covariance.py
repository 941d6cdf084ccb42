"""The choice of covariance, and what it yields."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from panelcount.arguments import check_choice, check_flag
from panelcount.errors import DataError
from panelcount.inference.baseline import BaselineCovariance
from panelcount.inference.replication import Replication
from panelcount.inference.resampling import Resampler
from panelcount.inference.sandwich import model_based, robust, smoothing_bias
from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.influence import Gradients, StepInfluence
from panelcount.serialization import State

_KINDS = ("sandwich", "robust", "naive", "jackknife", "bootstrap", "none")


@dataclass(frozen=True)
class Covariance:
    """The covariance `matrix` (p, p) of the parameters, and how it was found.

    `replicates` has a row for every resample, NaN where it failed, and `replicate_errors` holds the
    standard errors of bootstrap replicates. `fallback` says that the kind was not the user's choice
    but forced by a lack of units. A `baseline` without parameters has its own.
    """

    kind: str
    matrix: Floats
    one_step: bool = False
    fallback: bool = False
    n_resamples: int = 0
    n_failed: int = 0
    replicates: Floats | None = None
    replicate_errors: Floats | None = None
    baseline: BaselineCovariance | None = None

    @classmethod
    def from_state(cls, state: State) -> "Covariance":
        """Undo `dataclasses.asdict`."""
        if baseline := state.get("baseline"):
            by_unit = baseline["by_unit"] and StepInfluence(**baseline["by_unit"])
            baseline = BaselineCovariance(baseline["variance"], baseline["cross"], by_unit)
        return replace(cls(**state), baseline=baseline)

    def split(self, gradients: Gradients) -> tuple[Floats, sparse.csr_array | None]:
        """Give gradients in all the parameters (m, p), and any in a baseline's values (m, T).

        Dense gradients may stop at the coefficients. For sparse ones, see `BaselineCovariance`.
        """
        size = len(self.matrix)
        if isinstance(gradients, np.ndarray):
            return np.pad(gradients, ((0, 0), (0, size - gradients.shape[1]))), None
        both = sparse.csr_array(gradients)
        in_baseline = both[:, size:]
        in_baseline.sum_duplicates()
        in_baseline.eliminate_zeros()
        return both[:, :size].toarray(), in_baseline

    def errors(self, gradients: Gradients, infinite: Floats) -> Floats:
        """Give delta-method standard errors (m,); NaN for what moves with an infinite coefficient."""
        g, h = self.split(gradients)
        variances = np.sum((g @ self.matrix) * g, axis=1)
        if h is not None:
            variances += self.baseline.variances(g, h) if self.baseline else np.nan
        return np.where(estimable(g, infinite), np.sqrt(np.maximum(variances, 0)), np.nan)

    def factored(self, gradients: Gradients) -> tuple[Floats, Floats]:
        """Give A and M such that ``A @ M @ A.T`` (m, m) is the covariance of some functions."""
        g, h = self.split(gradients)
        if h is None or self.baseline is None:
            return g, self.matrix
        return np.eye(len(g)), g @ self.matrix @ g.T + self.baseline.covariances(g, h)

    def without_units(self) -> "Covariance":
        """Drop everything that is held by unit."""
        replicates = None if self.kind == "jackknife" else self.replicates
        baseline = self.baseline and self.baseline.without_units()
        return replace(self, replicates=replicates, baseline=baseline)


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

    def compute(self, resampler: Resampler, enough_units: bool) -> Covariance:
        """Find the covariance; by default the sandwich, if there are `enough_units` for it.

        The bootstrap's is the covariance of its replicates. The jackknife's is ``(G - 1) / G`` times
        their sum of squares about the mean, scaled up for any that failed. The model-based one
        takes sampling weights at face value, as weighted regressions do.
        """
        default = "sandwich" if enough_units else "naive"
        kind = "sandwich" if self.kind == "robust" else self.kind or default
        units, size = resampler.units, len(resampler.estimate.params)
        found = Covariance(kind, np.full((size, size), np.nan))
        if kind == "none":
            return found
        if kind != "naive" and len(units) == 1:
            raise DataError(
                f"cov_type={self.kind!r} measures how subjects differ, and the data hold only one. "
                "Use cov_type='naive', or check groups=."
            )
        equations = resampler.equations()
        baseline = BaselineCovariance.of(equations, units, model_based=kind == "naive")
        found = replace(found, one_step=bool(self.one_step), baseline=baseline)
        if kind == "naive":
            matrix = model_based(equations) / units.mean_weight
            return replace(found, matrix=matrix, fallback=self.kind is None)
        if kind == "sandwich":
            return replace(found, matrix=robust(equations))
        if kind == "jackknife":
            replicates = resampler.jackknife(None if self.one_step else self.replication)
        else:
            replicates, errors = resampler.bootstrap(self.one_step, self.replication)
            found = replace(found, replicate_errors=errors)
        good, count = replicates[succeeded(replicates)], len(replicates)
        if len(good) > 1:
            factor = (count - 1) ** 2 / count if kind == "jackknife" else 1.0
            matrix = factor * np.cov(good, rowvar=False).reshape(size, size)
            if equations.roughness.any():
                matrix += smoothing_bias(equations)
            found = replace(found, matrix=matrix)
        return replace(found, n_resamples=count, n_failed=count - len(good), replicates=replicates)


def succeeded(replicates: Floats) -> Flags:
    """Tell which replicates have values."""
    return np.asarray(np.isfinite(replicates).all(axis=1))


def estimable(gradients: Floats, infinite: Floats) -> Flags:
    """Tell which linear functions of the parameters stay put along the infinite directions."""
    moves = np.abs(gradients @ infinite) > 1e-4 * (np.abs(gradients) @ np.abs(infinite))
    return np.asarray(~moves.any(axis=1))
