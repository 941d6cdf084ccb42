"""How many Gauss-Hermite nodes to give each random effect.

A rule is tried against the next finer one at the estimate. Its error is taken to be the sum over
subjects of the absolute differences in log likelihood, so that errors cannot cancel.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from panelcount.numerics.arrays import Floats

_RULES = (5, 7, 9, 13, 19, 27, 41, 61, 91, 137, 205)
MOST_EFFECTS = 5  # with more, no second rule is small enough to check the first
_MOST_NODES = 20_000  # in a product rule
_MOST_TERMS = 3e8  # patterns times nodes: a few seconds for each pass
_CHEAP_PATTERNS = 20_000  # for three effects
_TOLERANCE = 5e-4
_FOR_POSTERIORS = {1: 91, 2: 27, 3: 13}


@dataclass(frozen=True)
class NodeCount:
    """The choice for so many random `effects`, and `subjects` who have so many `patterns` in all."""

    effects: int
    subjects: int
    patterns: int

    @property
    def affordable(self) -> bool:
        """Whether quadrature is quick enough to be the default."""
        return self.effects <= 2 or (self.effects == 3 and self.patterns <= _CHEAP_PATTERNS)

    @property
    def first(self) -> int:
        """The nodes that a search starts with; for one total each, they cost less than a refit."""
        if self.effects == 1:
            return 41 if self.patterns == self.subjects else 13
        return 7 if self.effects == 2 else 5

    @property
    def rules(self) -> list[int]:
        """The numbers of nodes that can be afforded, of which there are at least two."""
        most = min(_MOST_NODES, max(_MOST_TERMS / self.patterns, 9**self.effects))
        return [rule for rule in _RULES if rule**self.effects <= most]

    @property
    def tolerance(self) -> float:
        """The error allowed. A product rule is dear, so beyond 1,000 subjects it may have more."""
        return _TOLERANCE * (1 if self.effects == 1 else max(1, self.subjects / 1000))

    def enough(
        self, nodes: int, values: Callable[[int], Floats], weights: Floats
    ) -> tuple[int, float]:
        """Give the fewest nodes, from `nodes` up, that are accurate or else can be afforded.

        ``values(nodes)`` gives subjects' log likelihoods, (n,). The rule's error is given too; for
        the finest rule, which nothing checks, it is that of the one before.
        """
        rules = self.rules
        chosen, *finer = (rule for rule in rules if rule >= min(nodes, rules[-2]))
        coarse, error = values(chosen), np.inf
        for rule in finer:
            fine = values(rule)
            error = float(weights @ np.abs(fine - coarse) / weights.mean())
            if not error > self.tolerance:
                break
            chosen, coarse = rule, fine
        return max(nodes, chosen), error


def posterior_nodes(effects: int, nodes: int) -> int:
    """Give the nodes for the posteriors of a fit that has `nodes`.

    They need more, as a multiplier's moments lie further out than the likelihood's mass, and a new
    subject may have fewer events than any that was fitted.
    """
    return max(nodes, _FOR_POSTERIORS.get(effects, 7))
