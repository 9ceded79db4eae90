"""Independent jobs, run in this process, in local worker processes or on a Dask cluster."""

from __future__ import annotations

import atexit
import gc
import os
import pickle
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any, Self

import cloudpickle
import torch

from torchsv.core.devices import gpus, is_gpu
from torchsv.core.random import derive_seed, seeded_everywhere
from torchsv.errors import RunError, SettingsError
from torchsv.limits import check_size, check_sizes, keep_freed_memory, machine_memory
from torchsv.ops.cpu import compiling
from torchsv.runs.jobs.interrupts import Interrupts
from torchsv.runs.jobs.results import ResultStore

_CONNECT_SECONDS = 30
_PROCESS_BYTES = 200e6  # about what importing torch costs each worker
_ONE_AT_A_TIME = threading.Lock()


def run_jobs(
    function: Callable[[Any], Any],
    jobs: Sequence[Any],
    scheduler: str | None = None,
    *,
    seed: int = 0,
    processes: int = 1,
    threads: int | None = None,
    keep: str | Path | None = None,
    on_result: Callable[[int, Any], None] | None = None,
    device: str | torch.device = "cpu",
) -> list[Any]:
    """Return `[function(job) for job in jobs]`, with torch's generator seeded by `seed` and the job's position.

    Args:
        scheduler: The address of a Dask scheduler. Without one, jobs run here, or in `processes` processes.
        threads: Torch's threads in each job. By default they are left alone here, and are one in a worker.
        keep: A folder that keeps each result, so that the same call later runs only the jobs that are
            missing. Results must then be tensors, arrays, tables or plain values, nested in lists and dicts.
            A folder that holds the results of other jobs, or of other code, is refused.
        on_result: Called with each job's position and result, as they come.
        device: With "cuda" there is at most one process for each GPU, and in its jobs "cuda" means that GPU. Have
            them return tensors on the CPU. By default nothing here starts CUDA.
    """
    check_sizes(processes=processes, threads=threads)
    results: dict[int, Any] = {}
    with ExitStack() as stack:
        store = None if keep is None else stack.enter_context(ResultStore(Path(keep), function, jobs, seed))
        for position, result in () if store is None else store.kept():
            results[position] = result
            if on_result is not None:
                on_result(position, result)
        missing = {position: job for position, job in enumerate(jobs) if position not in results}
        if missing:
            workers = stack.enter_context(Workers(scheduler, min(processes, len(missing)), device))
            for position, result in workers.run(function, missing, seed=seed, threads=threads):
                results[position] = result if store is None else store.add(position, result)
                if on_result is not None:
                    on_result(position, results[position])
    return [results[position] for position in range(len(jobs))]


class Workers:
    """A context in which jobs can be run several times over: in this process, in a pool of processes, or on Dask.

    Attributes:
        processes: How many local processes there are, which for jobs on a GPU may be fewer than were asked for.
    """

    def __init__(self, scheduler: str | None = None, processes: int = 1, device: str | torch.device = "cpu") -> None:
        check_size("processes", processes)
        self._on_gpu = is_gpu(device)
        if self._on_gpu and scheduler is None:  # processes that share a GPU only take turns on it
            processes = 1 if torch.device(device).index is not None else max(1, min(processes, gpus().device_count()))
        self.processes = processes
        self._client = None if scheduler is None else _connect(scheduler)
        self._executors: list[Any] = []  # one for all jobs, or one for each local GPU
        self._interrupts = Interrupts()
        if self._client is not None:
            self._executors = [self._client.get_executor(pure=False)]
        elif processes > 1:
            import loky  # it neither forks nor runs the user's script again

            if processes * _PROCESS_BYTES > machine_memory():
                raise SettingsError(f"{processes} processes do not fit in memory. Take fewer threads or processes.")
            compiling.available()  # gives its notice here, once, and not in each worker
            # A worker that has grown is replaced between jobs. That loses nothing, and large fits do grow.
            warnings.filterwarnings("ignore", "A worker (stopped|was restarted) while some jobs", UserWarning)
            start = {"initializer": _start_worker, "initargs": (os.getpid(),)}
            if self._on_gpu:
                self._executors = [loky.ProcessPoolExecutor(1, **start) for _ in range(processes)]
            else:
                self._executors = [loky.get_reusable_executor(processes, timeout=60, **start)]

    def __enter__(self) -> Self:
        self._interrupts.__enter__()
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            if self._client is not None:
                self._client.close()
            elif failure or self._on_gpu:  # an idle worker would hold its GPU's memory
                for executor in self._executors:
                    executor.shutdown(kill_workers=bool(failure))
        finally:
            self._interrupts.__exit__(failure)

    def run(
        self, function: Callable[[Any], Any], jobs: dict[int, Any], *, seed: int, threads: int | None
    ) -> Iterator[tuple[int, Any]]:
        """Yield each job's position and result, in the order in which they finish."""
        if self._executors:
            results = self._in_workers(function, jobs, seed, threads or 1)
        else:
            results = ((i, _run(function, job, derive_seed(seed, i), threads)) for i, job in jobs.items())
        for result in results:
            yield result
            self._interrupts.check()

    def _in_workers(
        self, function: Callable[[Any], Any], jobs: dict[int, Any], seed: int, threads: int
    ) -> Iterator[tuple[int, Any]]:
        run, lost = _run_packed, (futures.BrokenExecutor, futures.CancelledError)
        if self._client is not None:
            from distributed import KilledWorker

            run, lost = _run_on_cluster, (KilledWorker, futures.CancelledError)
        packed = ((i, _pack(function, job, derive_seed(seed, i), threads)) for i, job in jobs.items())
        turns = zip(packed, cycle(enumerate(self._executors)), strict=False)
        try:
            pending = {pool.submit(run, job, gpu if self._on_gpu else None): i for (i, job), (gpu, pool) in turns}
            for future in futures.as_completed(pending):
                yield pending.pop(future), pickle.loads(future.result())
        except lost as error:
            raise RunError(f"A worker process ended early. It may have run out of memory. {error}") from error


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Set torch's threads, to no more than there are cores: the system may refuse more, which ends the process."""
    before, count = torch.get_num_threads(), count and min(count, os.cpu_count() or count)
    if count not in (None, before):
        torch.set_num_threads(count)
    try:
        yield
    finally:
        if torch.get_num_threads() != before:
            torch.set_num_threads(before)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise SettingsError("A scheduler needs Dask: pip install 'torchsv[cluster]'.") from error
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SettingsError(f"No Dask scheduler answers at {address}: {error}") from error


def _run(function: Callable[[Any], Any], job: Any, seed: int, threads: int | None) -> Any:
    with using_threads(threads), seeded_everywhere(seed):
        return function(job)


def _pack(*call: Any) -> bytes:
    """Jobs travel as bytes, since torch would otherwise open a shared-memory file for every tensor."""
    try:
        return cloudpickle.dumps(call)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise SettingsError(f"A job cannot be sent to another process: {error}.") from error


def _run_packed(packed: bytes, gpu: int | None) -> bytes:
    """Run a job in a worker. A job that needs a GPU, where there is none, says so itself."""
    call = pickle.loads(packed)
    if gpu is not None and (count := gpus().device_count()):
        gpus().set_device(gpu % count)
    return cloudpickle.dumps(_run(*call))


def _start_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    atexit.register(gc.freeze)  # the parent waits for this process to end
    warnings.filterwarnings("ignore", "Numba cannot be imported")
    keep_freed_memory()
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _run_on_cluster(packed: bytes, gpu: int | None) -> bytes:
    """Run a job on a Dask worker. If it is for a GPU, the worker's place on its machine picks which."""
    with _ONE_AT_A_TIME:  # torch's generator is global to the process, whatever the worker's threads
        return _run_packed(packed, None if gpu is None else _rank_on_host())


def _rank_on_host() -> int:
    """This worker's place among those of its machine, which gives each a GPU of its own."""
    from distributed import get_client, get_worker
    from distributed.comm import get_address_host

    address = get_worker().address
    neighbours = [other for other in get_client().nthreads() if get_address_host(other) == get_address_host(address)]
    return sorted(neighbours).index(address)
