"""Families of frailty laws, indexed by parameters that suit the solver.

A variance v is held as ``log(1 + v / unit)``, where `unit` is one over a subject's average number of
events. That is zero at zero, and about equally well determined wherever it lies.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Protocol

import numpy as np
from scipy import special

from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.frailty.distributions import (
    FrailtyDistribution,
    Gamma,
    GammaMixture,
    Lognormal,
)
from panelcount.numerics.frailty.gig import GeneralizedInverseGaussian

_STEP = 3e-4
_ROUNDING = 1e-14
_LARGEST = 20.0
_LOGIT = 12.0
_GAMMA_ANGLE = -60.0


@dataclass(frozen=True)
class Reported:
    """A parameter as users know it: its value on a scale fit for a Wald interval, and the way back.

    It is not `determined` where the law has collapsed into a simpler one that does without it.
    """

    name: str
    linked: float
    unlink: Callable[[Floats], Floats]
    determined: bool = True


class Family(Protocol):
    """Laws indexed by a vector of parameters between two bounds."""

    @property
    def bounds(self) -> Floats:
        """The lower bounds in row 0, and the upper in row 1."""

    def distribution(self, params: Floats) -> FrailtyDistribution:
        """Give one member."""

    def starts(self, variance: float) -> list[Floats]:
        """Give starting points for data with about this frailty variance."""

    def report(self, params: Floats) -> list[Reported]:
        """Give the parameters to show."""

    def canonical(self, params: Floats) -> Floats:
        """Give the one standard way to write the same law."""

    def idle(self, params: Floats) -> Flags:
        """Mark the parameters that have no effect on the law at this point."""


@dataclass(frozen=True)
class Known:
    """A single law, with nothing to estimate."""

    member: FrailtyDistribution

    @property
    def bounds(self) -> Floats:
        """No bounds, as there are no parameters."""
        return np.empty((2, 0))

    def distribution(self, params: Floats) -> FrailtyDistribution:
        """Give the law."""
        return self.member

    def starts(self, variance: float) -> list[Floats]:
        """Give the one empty start."""
        return [np.empty(0)]

    def report(self, params: Floats) -> list[Reported]:
        """Give no parameters."""
        return []

    def idle(self, params: Floats) -> Flags:
        """Mark none."""
        return np.zeros(0, dtype=bool)

    def canonical(self, params: Floats) -> Floats:
        """Give the parameters back."""
        return params


def by_variance(name: str, variance: float) -> FrailtyDistribution:
    """Give the gamma, inverse Gaussian or lognormal law of some variance."""
    if name == "gamma" or variance < 1e-12:
        return Gamma(variance)
    return (
        Lognormal(variance)
        if name == "lognormal"
        else GeneralizedInverseGaussian(-0.5, 1 / variance)
    )


@dataclass(frozen=True)
class ByVariance:
    """A family whose one parameter is the variance."""

    unit: float
    name: str = "gamma"

    @property
    def bounds(self) -> Floats:
        """The bounds of the parameter."""
        return np.array([[0.0], [_LARGEST]])

    def variances(self, params: Floats) -> Floats:
        """Convert parameters to variances, and anything below zero to zero."""
        return self.unit * np.expm1(np.maximum(params, 0))

    def held_as(self, variances: Floats | list[float] | float) -> Floats:
        """Convert variances to parameters."""
        return np.minimum(np.log1p(np.atleast_1d(variances) / self.unit), _LARGEST)

    def distribution(self, params: Floats) -> FrailtyDistribution:
        """Give one member."""
        return by_variance(self.name, float(self.variances(params)[0]))

    def starts(self, variance: float) -> list[Floats]:
        """Give the start at that variance."""
        return [self.held_as(variance)]

    def report(self, params: Floats) -> list[Reported]:
        """Give the variance."""
        variance = self.distribution(params).variance
        return [Reported("variance", float(np.log1p(variance / self.unit)), self.variances)]

    def idle(self, params: Floats) -> Flags:
        """Mark none."""
        return np.zeros(len(params), dtype=bool)

    def canonical(self, params: Floats) -> Floats:
        """Give the parameters back."""
        return params


@dataclass(frozen=True)
class GIGFamily(ByVariance):
    """Generalised inverse Gaussian laws, with (index, omega) in polar coordinates.

    One over the radius is about the variance, and is held like one. The second parameter is the
    logit of the angle as a share of 180 degrees; at minus infinity the law is the gamma.
    """

    @property
    def bounds(self) -> Floats:
        """The bounds of the two parameters."""
        return np.array([[0.0, _GAMMA_ANGLE], [_LARGEST, _LOGIT]])

    def _index_and_omega(self, params: Floats) -> tuple[float, float]:
        radius, angle = 1 / self.variances(params)[0], np.pi * special.expit(params[1])
        return radius * np.cos(angle), radius * np.sin(angle)

    def distribution(self, params: Floats) -> FrailtyDistribution:
        """Give one member."""
        if params[0] < 1e-9:
            return Gamma(0.0)
        return GeneralizedInverseGaussian(*self._index_and_omega(params))

    def starts(self, variance: float) -> list[Floats]:
        """Give a start at the inverse Gaussian, one near the gamma, and the gamma itself."""
        variance = max(variance, self.unit / 20)
        radius, angle = np.hypot(0.5, 1 / variance), np.arctan2(1 / variance, -0.5)
        near_gamma = [np.append(self.held_as(variance), logit) for logit in (-3, _GAMMA_ANGLE)]
        return [np.append(self.held_as(1 / radius), special.logit(angle / np.pi)), *near_gamma]

    def report(self, params: Floats) -> list[Reported]:
        """Give the variance and, unless that is zero, the index and omega."""
        if params[0] < 1e-9:
            return super().report(params)
        index, omega = self._index_and_omega(params)
        shape = [
            Reported("index", index, np.asarray),
            Reported("omega", np.log(omega), np.exp, not self.idle(params)[1]),
        ]
        return super().report(params) + shape

    def idle(self, params: Floats) -> Flags:
        """Mark the angle if the law is a gamma or a point."""
        return np.array([False, params[0] < 1e-9 or params[1] < -_LOGIT])


@dataclass(frozen=True)
class GammaMixtureFamily(ByVariance):
    """Mixtures of gammas: each component's variance, then the logits of shares against the first."""

    components: int = 2

    @property
    def bounds(self) -> Floats:
        """The bounds of the variances and logits."""
        size = self.components
        return np.array([[0.0, _LARGEST]] * size + [[-_LOGIT, _LOGIT]] * (size - 1)).T

    def distribution(self, params: Floats) -> GammaMixture:
        """Give one member."""
        shares = special.softmax(np.append(0, params[self.components :]))
        return GammaMixture(shares, self.variances(params[: self.components]))

    def starts(self, variance: float) -> list[Floats]:
        """Give starts that spread around the variance, and the single gamma itself."""
        around, steps = max(variance, self.unit / 20), np.arange(self.components)
        spread = [
            np.append(
                self.held_as(around * np.geomspace(low, high, self.components)), tilt * steps[1:]
            )
            for low, high, tilt in ((0.1, 2, 0.0), (0.4, 6, -1.5))
        ]
        return [
            *spread,
            np.append(self.held_as(np.full(self.components, variance)), 0.0 * steps[1:]),
        ]

    def report(self, params: Floats) -> list[Reported]:
        """Give the overall variance, and each component's share and variance."""
        rows, apart = super().report(params), not self.idle(params).any()
        for number, share in enumerate(self.distribution(params).shares):
            rows.append(Reported(f"share {number + 1}", special.logit(share), special.expit, apart))
            rows.append(Reported(f"variance {number + 1}", params[number], self.variances, apart))
        return rows

    def idle(self, params: Floats) -> Flags:
        """Mark the shares if two components coincide or one is empty."""
        alike = np.diff(np.sort(params[: self.components])).min() < 0.01
        empty = self.distribution(params).shares.min() < 1e-4
        return (np.arange(len(params)) >= self.components) & (alike or empty)

    def canonical(self, params: Floats) -> Floats:
        """Put the components in order of rising variance."""
        order = np.argsort(params[: self.components], kind="stable")
        logits = np.append(0, params[self.components :])[order]
        return np.append(params[order], np.clip(logits[1:] - logits[0], -_LOGIT, _LOGIT))


@dataclass(frozen=True)
class Slopes:
    """By subject, the derivatives that involve a family's parameters.

    They are the `gradient` and `hessian` of the log mixing integral, and the gradient of the
    posterior mean, `cross`.
    """

    gradient: Floats
    hessian: Floats
    cross: Floats


def differentiate(family: Family, params: Floats, observed: Floats, expected: Floats) -> Slopes:
    """Differentiate by central differences, moved inside where a parameter is at its lower bound."""
    size, n_subjects = len(params), len(observed)
    gradient, cross = np.empty((2, n_subjects, size))
    hessian = np.empty((n_subjects, size, size))
    if not size:
        return Slopes(gradient, hessian, cross)
    centre, steps = np.maximum(params, family.bounds[0] + _STEP), _STEP * np.eye(size)

    def value(step: Floats) -> Floats:
        return family.distribution(centre + step).log_marginal(observed, expected)

    middle, inert = value(np.zeros(size)), np.zeros(size, dtype=bool)
    for i, step in enumerate(steps):
        above, below = value(step), value(-step)
        inert[i] = (np.abs([above, below] - middle) <= _ROUNDING * (1 + np.abs(middle))).all()
        gradient[:, i] = (above - below) / (2 * _STEP)
        hessian[:, i, i] = (above - 2 * middle + below) / _STEP**2
        means = [
            family.distribution(centre + s).posterior(observed, expected)[0] for s in (step, -step)
        ]
        cross[:, i] = (means[0] - means[1]) / (2 * _STEP)
    for i, j in combinations(range(size), 2):
        both = steps[i] + steps[j]
        diagonal = (value(both) - 2 * middle + value(-both)) / _STEP**2
        hessian[:, i, j] = hessian[:, j, i] = (diagonal - hessian[:, i, i] - hessian[:, j, j]) / 2
    gradient += hessian @ (params - centre)
    # A parameter with no effect, such as the share of two equal components, must not chase rounding.
    gradient[:, inert] = 0
    return Slopes(gradient, hessian, cross)
