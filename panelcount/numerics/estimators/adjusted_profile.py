"""The adjusted profile likelihood of one class's frailty variance (Cox and Reid, 1987).

Maximum likelihood takes the rate's coefficients as known, which biases a variance down. With u the
variance's parameter, and all others at their best for it, the adjusted profile is::

    l(u) - log det I(u) / 2

where l is the penalised log likelihood, and I its information on the coefficients when the classes
are known to be as in the fit.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate

from panelcount.numerics.arrays import Floats
from panelcount.numerics.estimators.em import MixtureEstimator
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.information import invert
from panelcount.numerics.likelihoods.subject import WeightedLikelihood
from panelcount.numerics.solver import Control

_STEP, _LONGEST = 1.25, 0.6  # between points, in standard errors, and at most
_MOST_POINTS, _FAR = 8, 4.0  # on each side, which ends once the profile has fallen this far
_CLOSE = Control(20, 0.01)


@dataclass(frozen=True)
class Profile:
    """The adjusted profile's `values` at rising `points`, and u's model-based standard `error`."""

    points: Floats
    values: Floats
    error: float

    def limits(self, reach: float) -> Floats:
        """Give where the signed root of twice the fall from the top is minus and plus `reach`.

        Past the outermost points the root is taken to go on straight.
        """
        grid = np.linspace(self.points[0], self.points[-1], 801)
        values = interpolate.CubicSpline(self.points, self.values)(grid)
        roots = np.sign(np.arange(len(grid)) - values.argmax()) * np.sqrt(
            2 * (values.max() - values)
        )
        roots = np.maximum.accumulate(roots)
        below = (grid[40] - grid[0]) / max(roots[40] - roots[0], 1e-9) * min(-reach - roots[0], 0)
        above = (
            (grid[-1] - grid[-41]) / max(roots[-1] - roots[-41], 1e-9) * max(reach - roots[-1], 0)
        )
        return np.asarray(np.interp([-reach, reach], roots, grid) + np.array([below, above]))


def adjusted_profiles(
    estimator: MixtureEstimator, estimate: Estimate, weights: Floats
) -> list[Profile]:
    """Profile each nuisance parameter, with the smoothing parameters as they were estimated."""
    space, penalty = estimator.coordinates, estimator.working_penalty(estimate)
    params, objective = (
        space.working(estimate.params),
        WeightedLikelihood(estimator.loglik, weights),
    )
    held = space.held(estimate.held) & ~estimator.nuisance
    free, finite = ~held & np.isfinite(penalty), np.where(np.isinf(penalty), 0, penalty)
    labelled = replace(estimator.loglik, labels=estimator.posterior(estimate))
    coefficients = np.ix_(*[free & ~estimator.nuisance] * 2)
    information = objective.unpenalized(params)[1] + np.diag(finite)

    def adjusted(point: Floats) -> float:
        objective.penalty = finite
        with np.errstate(all="ignore"):
            known = labelled.evaluate(point).complete(weights) + np.diag(finite)
            return objective.value(point) - float(np.linalg.slogdet(known[coefficients])[1]) / 2

    profiles, centre = [], adjusted(params)
    for column in np.flatnonzero(estimator.nuisance):
        own = np.arange(len(params)) == column
        moving, path = (free & ~estimator.idle(params)) | own, 1.0 * own
        covariance = invert(information[np.ix_(moving, moving)])[0][own[moving]][0]
        error = float(np.sqrt(max(covariance[own[moving]][0], 0)))
        if error > 0:
            path[moving] = covariance / error**2
        found = {params[column]: centre}
        for sign in (1, -1):
            point, move = params, sign * path * min(_STEP * error or _LONGEST, _LONGEST)
            for _ in range(_MOST_POINTS):
                start = np.clip(point + move, space.lower, space.upper)
                if abs(start[column] - point[column]) < 1e-6:
                    break
                start = max(start, np.where(own, start, point), key=objective.value)
                reached = estimator.maximize(objective, start, penalty, held | own, _CLOSE).params
                if not np.isfinite(value := adjusted(reached)):
                    break
                found[reached[column]], move, point = value, 1.1 * (reached - point), reached
                if value < max(found.values()) - _FAR and len(found) > 2:
                    break
        points, values = np.array(sorted(found.items())).T
        profiles.append(Profile(points, values - centre, error))
    return profiles
