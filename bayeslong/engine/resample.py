"""The one resampling routine, behind every bootstrap, permutation test and simulation study."""

import time
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from bayeslong._messages import plural, warn
from bayeslong._options import whole_number
from bayeslong._typing import Seed
from bayeslong.engine import progress
from bayeslong.errors import BayeslongError, BayeslongWarning, EstimationError, InferenceWarning

Task = Callable[[np.random.Generator], Any]

#: What a replicate may raise and be counted as failed. Anything else is a fault, and is raised.
FAILURES: tuple[type[Exception], ...] = (BayeslongError, np.linalg.LinAlgError, FloatingPointError)

#: Statistics that differ by less than this share of their size are tied.
_TIED = 1e-10


@dataclass(frozen=True)
class Replicate:
    """One run of a task: its value, or the message with which it failed."""

    number: int
    value: Any
    error: str | None = None
    job: int = 0


Batches = Generator[list[Replicate], None, None]

_IN_WORKER = ContextVar("in_worker", default=False)


@dataclass(frozen=True)
class Resampled:
    """The values of the replicates that worked, in order, and the messages of the others."""

    values: list[Any]
    errors: list[str]

    @property
    def failed(self) -> int:
        return len(self.errors)

    @property
    def counts(self) -> dict[str, Any]:
        """The details that every test by resampling has."""
        return {"replicates": len(self.values), "failed": self.failed}

    def note(self, noun: str = "parametric bootstrap refit", which: str = "The") -> str:
        """What such a test says of its p-value."""
        failed = f"; {self.failed:,} more failed" if self.failed else ""
        return f"{which} p-value is from {plural(len(self.values), noun)}{failed}."

    def pvalue(self, observed: float) -> float:
        """The upper-tail Monte Carlo p-value, which counts the data as one replicate."""
        slack = _TIED * abs(observed)
        extreme = sum(value >= observed - slack for value in self.values)
        return (1 + extreme) / (1 + len(self.values))


def root_seed(random_seed: Seed) -> np.random.SeedSequence:
    """The sequence from which each replicate's own stream is derived."""
    if isinstance(random_seed, np.random.SeedSequence):
        return random_seed
    if isinstance(random_seed, np.random.Generator):
        return np.random.SeedSequence(random_seed.integers(2**32, size=4).tolist())
    return np.random.SeedSequence(
        None if random_seed is None else whole_number("random_seed", random_seed, 0)
    )


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _run(
    job: int,
    task: Task,
    seed: np.random.SeedSequence,
    numbers: Sequence[int],
    failures: tuple[type[Exception], ...],
    in_worker: bool,
) -> list[Replicate]:
    replicates = []
    token = _IN_WORKER.set(in_worker)
    try:
        # One BLAS thread: workers do not fight for cores, and sums are the same for any `n_jobs`.
        with _thread_pools().limit(limits=1), warnings.catch_warnings():
            warnings.simplefilter("ignore", BayeslongWarning)
            for number in numbers:
                stream = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, number))
                try:
                    replicates.append(
                        Replicate(number, task(np.random.default_rng(stream)), job=job)
                    )
                except failures as error:
                    replicates.append(
                        Replicate(number, None, f"{type(error).__name__}: {error}", job)
                    )
    finally:
        _IN_WORKER.reset(token)
    return replicates


def _with_progress(batches: Batches, total: int, label: str) -> Batches:
    """Pass batches on, showing a bar once the work has lasted a second."""
    began, count = time.monotonic(), 0
    with closing(batches):
        for batch in batches:
            count += len(batch)
            yield batch
            if time.monotonic() - began > 1.0 and count < total:
                break
        else:
            return
        with progress.bar(label, total, transient=True) as show:
            show(count)
            for batch in batches:
                show(count := count + len(batch))
                yield batch


def run_jobs(
    jobs: Sequence[tuple[Task, Sequence[int]]],
    seed: np.random.SeedSequence,
    *,
    n_jobs: int | None = 1,
    progressbar: bool = True,
    label: str = "Resampling",
    failures: tuple[type[Exception], ...] = FAILURES,
    batch: int = 25,
) -> Batches:
    """Run each task on its numbered replicates, and yield them as they finish, `batch` at most.

    A replicate's random stream depends on `seed` and its number alone. `n_jobs` is joblib's, so
    ``joblib.parallel_config`` chooses the back end. A worker does its own resampling serially.
    """
    from joblib import Parallel, delayed, effective_n_jobs

    if n_jobs is not None and not (isinstance(n_jobs, Integral) and int(n_jobs) < 0):
        whole_number("n_jobs", n_jobs)
    nested, total = _IN_WORKER.get(), sum(len(numbers) for _, numbers in jobs)
    workers = 1 if nested or not total else effective_n_jobs(n_jobs)
    size = 1 if workers == 1 else int(np.clip(total // (8 * workers), 1, batch))
    chunks = (
        (job, task, seed, numbers[start : start + size], failures, nested or workers != 1)
        for job, (task, numbers) in enumerate(jobs)
        for start in range(0, len(numbers), size)
    )
    batches: Batches
    if workers == 1:
        batches = (_run(*chunk) for chunk in chunks)
    else:
        pool = Parallel(n_jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        batches = pool(delayed(_run)(*chunk) for chunk in chunks)
    return _with_progress(batches, total, label) if progressbar and not nested else batches


def resample(
    task: Task,
    replicates: int,
    *,
    random_seed: Seed = None,
    n_jobs: int | None = 1,
    progressbar: bool = True,
    label: str = "Bootstrap",
) -> Resampled:
    """Run `task` on `replicates` independent random streams, and warn of those that fail.

    A task signals a failed refit by raising `EstimationError`.
    """
    numbers = range(whole_number("replicates", replicates))
    batches = run_jobs(
        [(task, numbers)],
        root_seed(random_seed),
        n_jobs=n_jobs,
        progressbar=progressbar,
        label=label,
    )
    finished = sorted((x for batch in batches for x in batch), key=lambda x: x.number)
    result = Resampled(
        [replicate.value for replicate in finished if replicate.error is None],
        [replicate.error for replicate in finished if replicate.error is not None],
    )
    if result.errors:
        commonest = Counter(result.errors).most_common(1)[0][0]
        message = f"{result.failed} of {plural(replicates, 'replicate')} failed"
        if not result.values:
            raise EstimationError(f"{message}. The commonest cause: {commonest}")
        warn(f"{message} and were left out. The commonest cause: {commonest}", InferenceWarning)
    return result
