"""Scoring batches on this machine's cores or on a Dask cluster, in whatever order they finish."""

import itertools
import warnings
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any

import joblib

from hil.errors import InputError, RunError
from hil.study.scoring import Batch, Score, score_batch

Scored = Generator[tuple[Batch, list[Score]], None, None]

CONNECT_SECONDS = 30.0
NO_WORKER_SECONDS = 120.0  # how long a cluster may be without any
_BATCH_SECONDS = 3600.0
_POLL_SECONDS = 10.0
_QUEUED_PER_THREAD = 4


def on_cores(batches: Iterator[Batch], workers: int | None) -> Scored:
    """`workers` processes, or one for each core."""
    count = workers or joblib.cpu_count()
    parallel = joblib.Parallel(
        count,
        return_as="generator_unordered",
        batch_size=1,
        timeout=_BATCH_SECONDS if count > 1 else None,
    )
    try:
        with warnings.catch_warnings():
            # joblib calls it waste when Ctrl-C drops the batches under way.
            warnings.filterwarnings("ignore", r"\d+ tasks ", UserWarning, "joblib")
            yield from parallel(map(joblib.delayed(score_batch), batches))
    except (BrokenExecutor, TimeoutError) as error:
        raise RunError(
            "A worker process was killed or hung, perhaps for lack of memory. Finished draws are "
            "kept: run the same command again, with fewer --workers."
        ) from error


def on_dask(batches: Iterator[Batch], address: str) -> Scored:
    """The cluster whose scheduler is at `address`. Workers may come and go."""
    try:
        import distributed
    except ImportError:
        raise InputError('--dask needs Dask: pip install ".[dask]"') from None
    dask: Any = distributed  # only partly annotated
    try:
        client = dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--dask {address}: no Dask scheduler answers there ({error})") from None
    try:
        with client:
            running: set[Any] = set()
            while True:
                client.wait_for_workers(1, timeout=NO_WORKER_SECONDS)
                room = _QUEUED_PER_THREAD * sum(client.nthreads().values()) - len(running)
                for batch in itertools.islice(batches, max(room, 0 if running else 1)):
                    running.add(client.submit(score_batch, batch, pure=False))
                if not running:
                    return
                done = _first_finished(dask, client, running)
                running -= done
                yield from client.gather(list(done))
    except (OSError, CancelledError, ImportError, dask.KilledWorker) as error:
        raise RunError(
            f"The Dask cluster at {address} has no working worker with fim-hil ({error}). "
            "Finished draws are kept: run the same command again."
        ) from None


def _first_finished(dask: Any, client: Any, running: set[Any]) -> set[Any]:
    for _ in range(int(_BATCH_SECONDS / _POLL_SECONDS)):
        try:
            with client.as_current():
                return set(dask.wait(running, _POLL_SECONDS, "FIRST_COMPLETED").done)
        except TimeoutError:
            client.wait_for_workers(1, timeout=NO_WORKER_SECONDS)
    raise TimeoutError(f"no batch finished in {_BATCH_SECONDS:.0f} s")
