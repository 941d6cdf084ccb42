"""The integral over a gamma frailty z that scales a rate by z and a hazard by z**power.

A subject has n events, d = 1 if it died and else 0, and at z = 1 the integrated rate R and hazard H.
With k = 1 / variance, its log marginal likelihood is an integral over u = log z::

    M = log of the integral of exp(L(u)) du
    L(u) = (n + power d) u - R e**u - H e**(power u) + k (1 + u - e**u) + c(k)
    c(k) = k log k - k - log Gamma(k)

L is concave. The rule is the trapezoidal one, whose error falls exponentially with the step for such
integrands, over the range where L is within 34 of its peak. Its derivatives in (R, H, variance,
power) are ``E[L']`` and ``E[L''] + Cov(L')`` under the posterior, from the same nodes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from panelcount.numerics.arrays import Floats, Ints

_DEPTH = 34.0
_STEP, _STEP_IN_SD = 0.3, 0.55
_LONG_TAIL, _SQUEEZED_FROM = 8.0, 3.0  # distances to the left of the mode
_MOST_NODES = 4096
_BLOCK_CELLS = 100_000
_LEAST_HAZARD = 1e-100  # keeps z**power finite at the nodes
_SERIES_ABOVE = 50.0


@dataclass(frozen=True)
class Totals:
    """Each of m subjects' `events` n, `died` d, integrated `rate` R and integrated `hazard` H."""

    events: Floats
    died: Floats
    rate: Floats
    hazard: Floats


@dataclass(frozen=True)
class Marginal:
    """M (m,), its `gradient` (m, 4) and its `hessian` (m, 4, 4); zero if they were not asked for.

    The posterior mean and variance of z are ``-gradient[:, 0]`` and ``hessian[:, 0, 0]``.
    """

    values: Floats
    gradient: Floats
    hessian: Floats


@dataclass(frozen=True)
class JointGamma:
    """A gamma frailty of mean 1 and positive `variance`, whose `power` scales the hazard."""

    variance: float
    power: float

    def marginal(self, totals: Totals, order: int = 0) -> Marginal:
        """Give M with its derivatives up to an `order`; NaN where a total is not finite."""
        size, shape, power = len(totals.rate), 1 / self.variance, self.power
        found = Marginal(np.full(size, np.nan), np.zeros((size, 4)), np.zeros((size, 4, 4)))
        exponent = totals.events + power * totals.died
        hazard = np.maximum(totals.hazard, _LEAST_HAZARD)
        constant, slope, bend = _constants(shape)
        for own, u, log_weights in _nodes(exponent + shape, totals.rate + shape, hazard, power):
            z, powered, prior = np.exp(u), np.exp(power * u), u - np.expm1(u)
            exposed = hazard[own, None] * powered
            logs = exponent[own, None] * u - totals.rate[own, None] * z - exposed
            logs += shape * prior + log_weights
            peak = logs.max(axis=1)
            masses = np.exp(logs - peak[:, None])
            total = masses.sum(axis=1)
            found.values[own] = peak + np.log(total) + constant
            if not order:
                continue
            masses /= total[:, None]
            by_variance, by_power = (
                -(shape**2) * (prior + slope),
                u * (totals.died[own, None] - exposed),
            )
            scores = np.stack([-z, -powered, by_variance, by_power], axis=1)
            found.gradient[own] = mean = (scores @ masses[..., None])[..., 0]
            if order == 1:
                continue
            scores -= mean[..., None]
            hessian = (scores * masses[:, None]) @ scores.transpose(0, 2, 1)
            hessian[:, [1, 3], [3, 1]] -= np.sum(masses * u * powered, axis=1)[:, None]
            hessian[:, 2, 2] += shape**4 * bend - 2 * shape * mean[:, 2]
            hessian[:, 3, 3] -= np.sum(masses * u**2 * exposed, axis=1)
            found.hessian[own] = hessian
        return found


def _constants(k: float) -> tuple[float, float, float]:
    """Give c(k) and its two derivatives; by Stirling's series where their terms would cancel."""
    if k <= _SERIES_ABOVE:
        value, slope = k * np.log(k) - k - special.gammaln(k), np.log(k) - special.digamma(k)
        return value, slope, 1 / k - float(special.polygamma(1, k))
    v = 1 / k
    value = np.log(k / (2 * np.pi)) / 2 - v / 12 + v**3 / 360 - v**5 / 1260
    slope = v / 2 + v**2 / 12 - v**4 / 120 + v**6 / 252
    return value, slope, -(v**2) / 2 - v**3 / 6 + v**5 / 30 - v**7 / 42


def _mode(a: Floats, b: Floats, hazard: Floats, power: float) -> Floats:
    """Maximise ``a u - b e**u - hazard e**(power u)``.

    The log of the slope's falling terms over its rising ones is increasing, and either convex or
    concave, so Newton's method finds its zero from anywhere.
    """
    u = np.zeros(len(a))
    for _ in range(50):
        first, second = b * np.exp(u), power * hazard * np.exp(power * u)
        if power >= 0:
            falling = first + second
            step = np.log(falling / a) * falling / (first + power * second)
        else:
            falling, rising = first + np.maximum(-a, 0), np.maximum(a, 0) - second
            step = np.log(falling / rising) / (first / falling + power * second / rising)
        u -= step
        if not (np.abs(step) > 1e-7).any():
            break
    return u


def _reach(size: Floats) -> tuple[Floats, Floats]:
    """Bound how far d goes below and above 0 before ``size * (e**d - 1 - d)`` passes the depth."""
    depth = _DEPTH / size
    root = np.sqrt(2 * depth)
    return depth + np.minimum(root, 1), np.log1p(depth + root)


def _nodes(
    a: Floats, b: Floats, hazard: Floats, power: float
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Give blocks of subjects that need about as many nodes, with those nodes and their log weights.

    With few events the left tail is long. If nothing cuts it short, as a negative power does, even
    steps in x are squeezed into ``u = x - exp(c - x)``, where c lies to the left of the mode.
    """
    with np.errstate(all="ignore"):
        mode = _mode(a, b, hazard, power)
        first, second = b * np.exp(mode), hazard * np.exp(power * mode)
        left, right = _reach(first)
        if power:
            other = np.array(_reach(second))[:: 1 if power > 0 else -1] / abs(power)
            left, right = np.fmin([left, right], other)
        step = np.minimum(
            _STEP / max(1, abs(power)), _STEP_IN_SD / np.sqrt(first + power**2 * second)
        )
        squeezed = (left > _LONG_TAIL) & (power >= 0)
        left = np.where(squeezed, _SQUEEZED_FROM + np.log(left - _SQUEEZED_FROM), left)
        width = left + right + squeezed * np.exp(-_SQUEEZED_FROM)
        needed = np.minimum(width / step + 1, _MOST_NODES)
        counts = np.ceil(2 ** (np.ceil(2 * np.log2(needed)) / 2))
    for count in np.unique(counts[np.isfinite(counts)]).astype(int):
        alike = np.flatnonzero(counts == count)
        for own in np.array_split(alike, 1 + len(alike) * count // _BLOCK_CELLS):
            x = width[own, None] * np.linspace(0, 1, count) - left[own, None]
            pull = np.exp(np.where(squeezed[own, None], -_SQUEEZED_FROM - x, -np.inf))
            yield (
                own,
                mode[own, None] + x - pull,
                np.log((1 + pull) * width[own, None] / (count - 1)),
            )
