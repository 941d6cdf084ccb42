"""A Poisson process over shards: what `Process` offers to `nhpp`, as sums over each shard's own."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from panelcount.formula.scaling import Scaling, extreme_rows
from panelcount.frame.model_data import ModelData
from panelcount.frame.model_frame import ModelFrame
from panelcount.models.rate.curve import Integral
from panelcount.models.rate.process import Process
from panelcount.numerics.arrays import Floats
from panelcount.numerics.frailty.distributions import Gamma
from panelcount.numerics.frailty.families import Family, Known
from panelcount.numerics.shards import PooledLikelihood, Shards


@dataclass(frozen=True)
class _Integrals:
    """Stands in for the `Integral` of all rows."""

    shards: Shards[Process]

    def diverges(self, params: Floats) -> bool:
        return any(self.shards.map(lambda process: process.integral.diverges(params)))


@dataclass(frozen=True)
class ShardedProcess(Process):
    """Each shard has its own cells, and all have one scaling."""

    integral: Any
    accurate_at: tuple[Floats, ...] = field(default=(), kw_only=True)

    @classmethod
    def of(cls, frame: ModelFrame, scaling: Scaling | None = None) -> "ShardedProcess":
        """Scale the columns by their extremes over all shards, and set up each shard."""
        shards, bare = frame.shards(), replace(frame, stored=None, partitions=None)
        scaling = Scaling.of(frame.design, np.vstack(shards.map(partial(_extremes, bare))))
        return cls(frame, _Integrals(shards.then(partial(_scaled, bare, scaling))), scaling)

    @property
    def shards(self) -> Shards[Process]:
        """Each shard's own process."""
        return self.integral.shards  # type: ignore[no-any-return]

    @cached_property
    def whole(self) -> Process:
        """The same process in one piece, for work that needs all rows at once."""
        process = replace(_scaled(self.frame, self.scaling, self.frame.data), ridge=self.ridge)
        for params in self.accurate_at:
            process = process.refined_for(params)
        return process

    def refined_for(self, params: Floats) -> Process:
        """Give a process that is accurate at some reported coefficients; itself if it already is."""
        if all(self.shards.map(lambda process: process.refined_for(params) is process)):
            return self
        finer = self.shards.then(partial(_replaced, params))
        return replace(self, integral=_Integrals(finer), accurate_at=(*self.accurate_at, params))

    def loglik(self, family: Family) -> Any:
        """Give the likelihood under a family of frailties."""
        exact = self.frame.roles.observed == "exact"
        return PooledLikelihood.of(self.shards, lambda process: process.poisson, family, exact)

    def totals(self, params: Floats) -> tuple[Floats, Floats]:
        """Give each subject's observed and expected totals, for some working coefficients."""
        loglik = self.loglik(Known(Gamma()))
        return loglik.totals, loglik.expected_totals(params)

    def cross_products(self, params: Floats) -> Floats:
        """Add up each shard's."""
        return np.asarray(self.shards.sum(lambda process: process.cross_products(params)))

    def count_times(self) -> int:
        """Count the distinct times of the shard that has most."""
        return max(self.shards.map(lambda process: process.count_times()))


def _replaced(params: Floats, process: Process) -> Process:
    """Refine a shard, and free the coarse one's matrices, which it makes again if it is asked."""
    finer = process.refined_for(params)
    if finer is not process:
        for name in ("mean", "event_times", "poisson"):
            vars(process).pop(name, None)
    return finer


def _integral(frame: ModelFrame, data: ModelData) -> Integral:
    return Integral.over(frame.design, data.rows, data.intervals.start, data.intervals.stop)


def _extremes(frame: ModelFrame, data: ModelData) -> Floats:
    return extreme_rows(_integral(frame, data).typical_matrix())


def _scaled(frame: ModelFrame, scaling: Scaling, data: ModelData) -> Process:
    return Process(
        replace(frame, stored=data), _integral(frame, data).refined_for_any(scaling), scaling
    )
