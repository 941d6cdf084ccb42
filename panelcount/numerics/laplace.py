"""Normal random effects, integrated out by Laplace's method with all subjects' modes found at once.

The effects are ``L @ u`` for standard normal u and a lower triangular L, whose entries follow the
coefficients among the parameters. A variance of zero is then an ordinary point.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.kernel import ScoreSums
from panelcount.numerics.likelihood import EventTimes
from panelcount.numerics.means import Mean
from panelcount.numerics.penalized import LikelihoodEstimator
from panelcount.numerics.segments import Segments

_STEP = 1e-5
_NOTHING = 1e-4  # a standard deviation on the log scale that is taken as zero


def triangle(entries: Floats) -> Floats:
    """Arrange parameters, row by row, as a lower triangular matrix."""
    size = int(np.sqrt(2 * len(entries)))
    root = np.zeros((size, size))
    root[np.tril_indices(size)] = entries
    return root


@dataclass(frozen=True)
class Modes:
    """Each subject's mode of u and the inverse of the curvature there, with each row's terms."""

    u: Floats
    inverse: Floats
    values: Floats
    fitted: Floats
    weight: Floats


@dataclass(frozen=True)
class LaplaceLikelihood:
    """Rows whose `mean` is multiplied by ``exp(effects[row] @ L @ u)``.

    If `logistic`, the mean is the odds that a row is an event. `frozen` holds two matrices for each
    subject, which turn the objective into that of the h-likelihood method; see `freeze`.
    """

    mean: Mean
    counts: Floats
    subjects: Segments
    effects: Floats
    event_times: EventTimes | None = None
    logistic: bool = False
    frozen: tuple[Floats, Floats] | None = None

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return len(self.subjects)

    def split(self, params: Floats) -> tuple[Floats, Floats]:
        """Separate the coefficients from L."""
        size = len(params) - self.effects.shape[1] * (self.effects.shape[1] + 1) // 2
        return params[:size], triangle(params[size:])

    def _products(self, weight: Floats, left: Floats, right: Floats) -> Floats:
        return self.subjects.sum((weight[:, None] * left)[:, :, None] * right[:, None, :])

    def modes(self, means: Floats, root: Floats, start: Floats | None = None) -> Modes:
        """Find the modes by Newton's method, halving the step of any subject that it does not help."""
        loadings, owner = self.effects @ root, self.subjects.owner

        def at(u: Floats) -> tuple[Floats, Floats]:
            shift = np.einsum("rq,rq->r", loadings, u[owner])
            scaled = means * np.exp(shift)
            rows = self.counts * shift - (np.log1p(scaled) if self.logistic else scaled)
            fitted = scaled / (1 + scaled) if self.logistic else scaled
            return self.subjects.sum(rows) - np.sum(u**2, axis=1) / 2, fitted

        u = np.zeros((self.n_subjects, len(root))) if start is None else start
        values, fitted = at(u)
        for _ in range(100):
            weight = fitted * (1 - fitted) if self.logistic else fitted
            inverse = _inverses(self._products(weight, loadings, loadings) + np.eye(len(root)))
            slope = self.subjects.sum((self.counts - fitted)[:, None] * loadings) - u
            step = np.einsum("iab,ib->ia", inverse, slope)
            if not np.abs(step).max() > 1e-11:
                break
            for _ in range(40):
                reached, new = at(u + step)
                if not (worse := ~(reached >= values - 1e-9 * (1 + np.abs(values)))).any():
                    break
                step[worse] /= 2
            u, values, fitted = u + step, reached, new
        return Modes(u, inverse, values, fitted, weight)

    @cached_property
    def _constants(self) -> Floats:
        return -self.subjects.sum(special.gammaln(self.counts + 1))

    def values(self, params: Floats) -> Floats:
        """Give each subject's approximate log likelihood."""
        own, root = self.split(params)
        means = self.mean.values(own)
        if not np.isfinite(means).all():
            return np.full(self.n_subjects, -np.inf)
        modes = self.modes(means, root)
        if self.event_times is None:
            events = self.subjects.sum(special.xlogy(self.counts, means)) + self._constants
        else:
            events = self.event_times.matrix @ own + self.event_times.offset
        if self.frozen is None:
            return events + modes.values + np.linalg.slogdet(modes.inverse)[1] / 2
        inverse = self._frozen_inverse(root)
        restricted = np.einsum("iab,iab->i", self.frozen[1], root @ inverse @ root.T)
        return events + modes.values + (np.linalg.slogdet(inverse)[1] + restricted) / 2

    def _frozen_inverse(self, root: Floats) -> Floats:
        assert self.frozen is not None
        return _inverses(root.T @ self.frozen[0] @ root + np.eye(len(root)))

    def scores(self, params: Floats, start: Floats | None = None) -> tuple[Floats, Floats]:
        """Give each subject's gradient, and the modes."""
        own, root = self.split(params)
        mean, owner = self.mean.expand(own), self.subjects.owner
        modes = self.modes(mean.values, root, start)
        residual, u = self.counts - modes.fitted, modes.u[owner]
        if self.frozen is None:
            # The determinant moves with each row's mean, both directly and through the mode.
            loadings = self.effects @ root
            solved = np.einsum("rab,rb->ra", modes.inverse[owner], loadings)
            bend = (
                modes.weight
                * (1 - 2 * modes.fitted * self.logistic)
                * np.sum(solved * loadings, axis=1)
            )
            pull = np.einsum(
                "iab,ib->ia", modes.inverse, self.subjects.sum(bend[:, None] * loadings)
            )[owner]
            slope = residual + (modes.weight * np.sum(loadings * pull, axis=1) - bend) / 2
            rows = (
                slope[:, None] * u - modes.weight[:, None] * solved - residual[:, None] * pull / 2
            )
            by_root = self._products(np.ones(len(u)), self.effects, rows)
        else:
            slope, shrunk = residual, root @ self._frozen_inverse(root)
            curved, restricted = self.frozen[0] @ shrunk, self.frozen[1] @ shrunk
            by_root = self._products(residual, self.effects, u) - curved + restricted
            by_root -= curved @ root.T @ restricted
        if self.event_times is not None:
            slope = slope - self.counts
        relative = np.divide(slope, mean.values, out=np.zeros(len(slope)), where=mean.values > 0)
        by_coefficient = self.subjects.sum(relative[:, None] * mean.jacobian)
        if self.event_times is not None:
            by_coefficient += self.event_times.matrix
        lower = np.tril_indices(len(root))
        return np.hstack([by_coefficient, by_root[:, lower[0], lower[1]]]), modes.u

    def evaluate(self, params: Floats) -> "LaplaceEvaluation":
        """Give the derivatives."""
        return LaplaceEvaluation(self, params)

    def freeze(self, params: Floats, weights: Floats) -> "LaplaceLikelihood":
        """Give the objective whose fixed point is the h-likelihood estimate (Lee and Nelder, 1996).

        With the rows' weights held as they are now, the coefficients maximise the joint likelihood
        of data and effects. L maximises the adjusted profile likelihood, whose determinant also spans
        the coefficients; that part is shared out among subjects to first order.
        """
        own, root = self.split(params)
        mean = self.mean.expand(own)
        modes = self.modes(mean.values, root)
        columns = mean.jacobian / np.where(mean.values > 0, mean.values, 1.0)[:, None]
        cross = self._products(modes.weight, self.effects, columns)
        information = columns.T @ ((weights[self.subjects.owner] * modes.weight)[:, None] * columns)
        information -= np.einsum(
            "i,iap,iab,ibq->pq", weights, cross, root @ modes.inverse @ root.T, cross, optimize=True
        )
        inverse = np.linalg.pinv(information, 1e-10, hermitian=True)
        curved = self._products(modes.weight, self.effects, self.effects)
        return replace(self, frozen=(curved, cross @ inverse @ cross.transpose(0, 2, 1)))


def _inverses(matrices: Floats) -> Floats:
    if matrices.shape[-1] == 1:
        return 1 / matrices
    return np.linalg.inv(np.where(np.isfinite(matrices), matrices, np.eye(matrices.shape[-1])))


class LaplaceEvaluation(ScoreSums):
    """Exact scores, and their differences for the curvature."""

    def __init__(self, kernel: LaplaceLikelihood, params: Floats) -> None:
        self._kernel, self._params = kernel, params
        self.scores, self._modes = kernel.scores(params)

    @cached_property
    def _hessians(self) -> Floats:
        moved = self._params + _STEP * np.eye(len(self._params))
        columns = [self.scores - self._kernel.scores(point, self._modes)[0] for point in moved]
        matrices = np.stack(columns, axis=1) / _STEP
        return (matrices + matrices.transpose(0, 2, 1)) / 2

    def total(self, weights: Floats) -> Floats:
        """Add up the negative Hessians under weights for subjects."""
        return np.tensordot(weights, self._hessians, 1)

    def times(self, direction: Floats) -> Floats:
        """Multiply each subject's negative Hessian by a vector."""
        return self._hessians @ direction


@dataclass(frozen=True)
class LaplaceEstimator(LikelihoodEstimator):
    """Maximum approximate likelihood or, if `hierarchical`, the h-likelihood method.

    `intercept` is the combination of the effects that makes the random intercept, if there is one.
    """

    kernel: LaplaceLikelihood
    hierarchical: bool = False
    intercept: Floats | None = None

    def dispersion(self, params: Floats) -> float:
        """Give the variance of the frailty, scaled to mean 1, that the random intercept amounts to."""
        root = self.kernel.split(params)[1]
        return (
            0.0 if self.intercept is None else float(np.expm1(np.sum((self.intercept @ root) ** 2)))
        )

    def canonical(self, params: Floats) -> Floats:
        """Give L a positive diagonal, with a column of exact zeros for each variance that vanishes."""
        own, root = self.kernel.split(params)
        rest, root = root @ root.T, np.zeros_like(root)
        for column in range(len(root)):
            if rest[column, column] > _NOTHING**2:
                root[column:, column] = rest[column:, column] / np.sqrt(rest[column, column])
                rest = rest - np.outer(root[:, column], root[:, column])
        root[np.sum(root**2, axis=1) <= _NOTHING**2] = 0
        return np.append(own, root[np.tril_indices(len(root))])

    def idle(self, params: Floats) -> Flags:
        """Mark the entries of L in a column, or a row, that has vanished."""
        own, root = self.kernel.split(params)
        rows, columns = np.tril_indices(len(root))
        return np.append(
            np.zeros(len(own), dtype=bool),
            (np.diag(root) == 0)[columns] | (np.sum(root**2, axis=1) == 0)[rows],
        )

    def unstuck(self, params: Floats) -> Floats:
        """Move off a variance of zero, where the score vanishes whatever the data say."""
        own, root = self.kernel.split(params)
        root = root + 0.05 * np.diag(np.diag(root) == 0)
        return np.append(own, root[np.tril_indices(len(root))])

    def frozen(self, params: Floats, weights: Floats) -> "LaplaceEstimator | None":
        """Freeze the kernel, for the h-likelihood method."""
        return (
            replace(self, kernel=self.kernel.freeze(params, weights)) if self.hierarchical else None
        )
