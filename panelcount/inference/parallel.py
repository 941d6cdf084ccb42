"""Numbered tasks run through joblib, with a progress bar."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from tqdm import tqdm

from panelcount.arguments import Seed

T = TypeVar("T")
_QUIET_SECONDS = 2.0
_BATCHES_PER_WORKER = 25


@dataclass(frozen=True)
class Streams:
    """Random streams that depend only on a seed and a task's number, never on who runs it."""

    entropy: int

    @classmethod
    def from_seed(cls, seed: Seed) -> "Streams":
        """Draw the streams' common root from a seed or generator."""
        return cls(int(np.random.default_rng(seed).integers(2**63)))

    def generator(self, task: int) -> np.random.Generator:
        """Give the generator of one task."""
        return np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=(task,)))


def run_tasks(
    task: Callable[[int], T], count: int, label: str, n_jobs: int | None, progress: bool | None
) -> list[T]:
    """Run ``task(0)``, ``task(1)``, ... and return their results in that order.

    With ``progress=None`` the bar appears only once the run has proved to be long.
    """
    size = -(-count // (_BATCHES_PER_WORKER * effective_n_jobs(n_jobs)))
    batches = (range(first, min(first + size, count)) for first in range(0, count, size))
    results: list[T] = []
    delay = _QUIET_SECONDS if progress is None else 0
    with tqdm(total=count, desc=label, delay=delay, disable=progress is False) as bar:
        pool = Parallel(n_jobs=n_jobs, return_as="generator")
        for batch in pool(delayed(_run_batch)(task, numbers) for numbers in batches):
            results += batch
            bar.update(len(batch))
    return results


def _run_batch(task: Callable[[int], T], numbers: range) -> list[T]:
    return [task(number) for number in numbers]
