"""The search for the few places where a step baseline jumps.

Each round offers a jump at the most promising place between every two in use, takes a Newton step
that keeps jumps from going negative, and forgets those that reach zero.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from panelcount.limits import check_limit
from panelcount.numerics.arrays import Flags, Floats, Ints
from panelcount.numerics.kernel import Weighted
from panelcount.numerics.likelihood import CountLikelihood
from panelcount.numerics.segments import Segments
from panelcount.numerics.solver import Control, Solution, maximize
from panelcount.numerics.step_mean import StepObjective

_TIE = 1e-9  # scores that differ by less than this share of a jump's cost are equal
_OPTIMAL = 1e-5  # no place may still gain more than this share of its cost
_DAMPINGS = 10.0 ** np.array([-12, -6, -3, -2, -1, 0, 1, 3])
_HALVINGS = 8
_PIVOTS = 20
_LONGEST_STEP = 5.0


def fewest_places(first: Ints, beyond: Ints, size: int) -> Ints:
    """Give the fewest places that leave none of the ranges ``first:beyond`` empty."""
    soonest = np.full(size + 1, size + 1)
    np.minimum.at(soonest, first, beyond)
    soonest = np.minimum.accumulate(soonest[::-1])[::-1]
    places, reached = [], soonest[0]
    while reached <= size:
        places.append(reached - 1)
        reached = soonest[reached]
    return np.array(places, dtype=int)


def check_size(n_jumps: int) -> None:
    """Refuse a baseline with more jumps than a design may have columns."""
    check_limit("design columns", n_jumps, "The step baseline", "Give fewer breaks=, or use bs().")


@dataclass(frozen=True)
class SupportSearch:
    """A maximiser over coefficients and non-negative jumps, one for each entry of `stratum`.

    The flat directions that it reports are in the coefficients and the jumps that are not zero.
    """

    stratum: Ints

    def __call__(
        self, likelihood: Weighted, start: Floats, lower: Floats, upper: Floats, control: Control
    ) -> Solution:
        """Maximise from a start with a finite value; coefficients are either free or fixed."""
        kernel, weights = likelihood.kernel, likelihood.weights
        assert isinstance(kernel, CountLikelihood)
        whole = StepObjective(kernel, weights, self.stratum, float(weights @ kernel.totals) + 1)
        width, params = whole.mean.width, start.copy()
        own, rounds, settled = np.arange(width), 0, False
        while rounds < control.maxiter and not settled:
            rounds += 1
            support = np.flatnonzero(params[width:])
            check_size(len(support))
            support = np.union1d(support, _promising(whole, params, _TIE))
            used = np.append(own, width + support)
            with np.errstate(all="ignore"):
                params[used], settled = _climb(
                    whole.on(support), params[used], lower[used] < upper[used], control.tol
                )
        # Jumps that the data cannot tell apart become one, at the last of their places.
        support = np.flatnonzero(params[width:])
        apart = whole.on(support).apart(params[np.append(own, width + support)])
        merged = np.bincount(np.cumsum(apart) - apart, params[width + support])
        params[width:], support = 0.0, support[apart]
        params[width + support] = merged
        # The general solver finishes, as it follows and reports coefficients that run to infinity.
        used = np.append(own, width + support)
        last = maximize(whole.on(support), params[used], lower[used], upper[used], control)
        params[used] = last.params
        optimal = settled and last.converged and not _promising(whole, params, _OPTIMAL).size
        flat = last.flat[(used < width) | (last.params != 0)]
        return replace(last, params=params, converged=optimal, iterations=rounds, flat=flat)


def _promising(objective: StepObjective, params: Floats, least: float) -> Ints:
    """Give the place with the best score in each stretch of no jumps; the last among equals."""
    gain, cost = objective.prices(params)
    in_use = params[objective.mean.width :] > 0
    # Running sums leave rounding errors where nobody is observed, or no events are expected.
    wanted = ~in_use & (gain - cost > least * cost + 1e-12 * cost.max())
    places = np.flatnonzero(wanted)
    if not places.size:
        return places
    stretch = np.cumsum(in_use)[places] + objective.stratum[places]
    runs = Segments(np.cumsum(np.diff(stretch, prepend=-1) != 0) - 1)
    score = (gain - cost)[places]
    best = score >= np.maximum.reduceat(score, runs.first)[runs.owner] - _TIE * cost[places]
    return np.asarray(np.maximum.reduceat(places * best, runs.first))


def _climb(
    objective: StepObjective, params: Floats, free: Flags, tol: float
) -> tuple[Floats, bool]:
    """Take one Newton step, damped until it helps, and tell whether there is no more to gain."""
    width, value = objective.mean.width, objective.value(params)
    gradient, curvature = objective.derivatives(params)
    if not np.isfinite(curvature).all():
        return params, True
    floor = np.append(np.full(width, -np.inf), -params[width:])
    scale, noise = np.abs(np.diag(curvature)) + 1e-9, 1e-13 * abs(value)
    for damping in _DAMPINGS:
        step = _floored_step(gradient, curvature + np.diag(damping * scale), floor, free)
        if step is None:
            continue
        settled = bool(gradient @ step <= tol + noise)
        step = step / max(1.0, np.abs(step).max() / _LONGEST_STEP)
        for halving in range(_HALVINGS):
            if objective.value(trial := params + step / 2**halving) >= value - noise:
                return trial, settled
    return params, True


def _floored_step(gradient: Floats, matrix: Floats, floor: Floats, free: Flags) -> Floats | None:
    """Maximise a quadratic above a floor; None if it is not concave enough for that to work.

    Hundreds of jumps can reach zero in one step, so they are fixed and released in blocks.
    """
    resting = (floor == 0) & (gradient <= 0)
    for _ in range(_PIVOTS):
        moving, step = free & ~resting, np.where(resting, floor, 0.0)
        try:
            root = linalg.cho_factor(matrix[moving][:, moving], check_finite=False)
        except linalg.LinAlgError:
            return None
        step[moving] = linalg.cho_solve(root, (gradient - matrix @ step)[moving])
        pull = gradient - matrix @ step
        wrong = (step < floor) | (resting & (pull > 1e-12 * np.abs(np.diag(matrix))))
        if not wrong.any():
            return step if gradient @ step >= 0 else None
        resting = resting ^ wrong
    return None
