"""Numbered tasks run through joblib, with a progress bar."""

import pickle
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import cloudpickle
import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from tqdm import tqdm

from panelcount.arguments import Seed
from panelcount.errors import warn

T = TypeVar("T")
ADVICE = "Ask for fewer, or raise n_jobs."
_QUIET_SECONDS = 2.0
_BATCHES_PER_WORKER = 25
_TIMED_FROM = 50  # tasks, so that running the first alone costs little
_LONG_SECONDS = 600.0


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
    task: Callable[[int], T],
    count: int,
    label: str,
    n_jobs: int | None,
    progress: bool | None,
    advice: str = ADVICE,
) -> list[T]:
    """Run ``task(0)``, ``task(1)``, ... and return their results in that order.

    With ``progress=None`` the bar appears only once the run has proved to be long. If the first task
    shows that it will be very long, a warning says so at once, with the `advice`.
    """
    results: list[T] = []
    workers, delay = effective_n_jobs(n_jobs), _QUIET_SECONDS if progress is None else 0
    with tqdm(total=count, desc=label, delay=delay, disable=progress is False) as bar:
        if count >= _TIMED_FROM:
            began = time.perf_counter()
            results.append(task(0))
            bar.update()
            if (seconds := (time.perf_counter() - began) * count / workers) > _LONG_SECONDS:
                span = (
                    f"{seconds / 60:.0f} minutes"
                    if seconds < 7200
                    else f"{seconds / 3600:.0f} hours"
                )
                warn(f"The {count:,} runs of the {label} will take about {span}. {advice}")
        for batch in _batches(task, range(len(results), count), n_jobs):
            results += batch
            bar.update(len(batch))
    return results


def _batches(task: Callable[[int], T], numbers: range, n_jobs: int | None) -> Iterator[list[T]]:
    if (workers := effective_n_jobs(n_jobs)) == 1:
        yield from ([task(number)] for number in numbers)
        return
    size = max(1, -(-len(numbers) // (_BATCHES_PER_WORKER * workers)))
    batches = [numbers[first : first + size] for first in range(0, len(numbers), size)]
    try:
        pool = Parallel(n_jobs=n_jobs, return_as="generator")
    except (
        ValueError
    ):  # The multiprocessing backend gives only whole lists, and pickles no closures.
        packed = cloudpickle.dumps(task)
        with Parallel(n_jobs=n_jobs) as pool:
            for first in range(0, len(batches), workers):
                yield from pool(delayed(_run_packed)(packed, b) for b in batches[first:][:workers])
    else:
        yield from pool(delayed(_run_batch)(task, batch) for batch in batches)


def _run_batch(task: Callable[[int], T], numbers: range) -> list[T]:
    return [task(number) for number in numbers]


def _run_packed(task: bytes, numbers: range) -> list[object]:
    return _run_batch(pickle.loads(task), numbers)
