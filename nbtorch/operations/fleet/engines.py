"""Where jobs run. An engine keeps its workers busy, and gives a job that lost its worker to another."""

import importlib.util
import logging
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from itertools import islice
from multiprocessing.connection import Connection
from typing import Any, ClassVar, TypeAlias

from nbtorch.errors import ConfigError, check_count

Results: TypeAlias = Generator[tuple[str, Any], None, None]


@dataclass(frozen=True)
class Lost:
    """Stands for the result of a job that no worker survived."""

    reason: str


@dataclass(frozen=True)
class Engine:
    """Base of the engines.

    Args:
        workers: Jobs at a time. None means one for each core.
        retries: How often a job is given out again after its worker died.
    """

    workers: int | None = None
    retries: int = 2

    shares_files: ClassVar[bool] = True
    """Whether the workers can read this machine's files."""

    def __post_init__(self) -> None:
        if self.workers is not None:
            check_count("engine.workers", self.workers)
        check_count("engine.retries", self.retries, least=0)

    def run(self, work: Callable[[Any], Any], jobs: Iterable[tuple[str, Any]]) -> Results:
        """Yield the name of each `(name, job)` with `work(job)`, or with `Lost`, as they finish."""
        raise NotImplementedError

    def _lost(self, hint: str) -> Lost:
        tries = "once" if not self.retries else f"{self.retries + 1} times"
        return Lost(f"Its worker died {tries}, perhaps for lack of memory; try fewer engine.workers. {hint}")


@dataclass(frozen=True)
class LocalEngine(Engine):
    """Processes on this machine. They end when the program that started them does, however it does."""

    def run(self, work: Callable[[Any], Any], jobs: Iterable[tuple[str, Any]]) -> Results:
        # A plain fork is unsafe once torch has threads. A fork server imports torch once for all workers.
        forks = "forkserver" in multiprocessing.get_all_start_methods()
        context: Any = multiprocessing.get_context("forkserver" if forks else "spawn")
        context.set_forkserver_preload([work.__module__])
        lifeline, held_end = context.Pipe(duplex=False)

        def new_worker() -> ProcessPoolExecutor:
            # A pool of one, because a death breaks a whole pool, and would be blamed on every job in it.
            return ProcessPoolExecutor(1, context, initializer=_end_with, initargs=(lifeline,))

        waiting = iter(jobs)
        again = deque[tuple[str, Any, int]]()
        idle = list[ProcessPoolExecutor]()
        running: dict[Future, tuple[ProcessPoolExecutor, str, Any, int]] = {}
        with lifeline, held_end:
            while True:
                free = (self.workers or _cores()) - len(running) - len(again)
                again.extend((name, job, 0) for name, job in islice(waiting, free))
                while again:
                    worker = idle.pop() if idle else new_worker()
                    (name, job, deaths) = again.popleft()
                    try:
                        running[worker.submit(work, job)] = worker, name, job, deaths
                    except BrokenProcessPool:  # It died between two jobs.
                        again.appendleft((name, job, deaths))
                if not running:
                    break
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    worker, name, job, deaths = running.pop(future)
                    if not isinstance(future.exception(), BrokenProcessPool):
                        idle.append(worker)
                        yield name, future.result()
                    elif deaths < self.retries:
                        again.append((name, job, deaths + 1))
                    else:
                        yield name, self._lost("A script needs its `if __name__ == '__main__':` guard.")
            for worker in idle:
                worker.shutdown()


@dataclass(frozen=True)
class RayEngine(Engine):
    """A running Ray cluster, whose nodes have nbtorch installed. They need no shared disk.

    Args:
        address: The head node's `host:port`. `auto` finds a cluster on this machine, or at `RAY_ADDRESS`.
        gpus: The GPUs that each job reserves; may be a fraction.
    """

    address: str = "auto"
    gpus: float = 0

    shares_files = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if importlib.util.find_spec("ray") is None:
            raise ConfigError('The Ray engine needs Ray. Run pip install "nbtorch[ray]".')
        # Given anything else, Ray would start a cluster of its own, which no one here asked for.
        if self.address != "auto" and ":" not in str(self.address):
            raise ConfigError(f"engine.address must be auto or host:port, not {self.address!r}.")

    def run(self, work: Callable[[Any], Any], jobs: Iterable[tuple[str, Any]]) -> Results:
        os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
        import ray

        connects = not ray.is_initialized()
        if connects:
            try:
                ray.init(self.address, logging_level=logging.ERROR, log_to_driver=False)
            except (ConnectionError, RuntimeError, ValueError) as error:
                raise ConfigError(
                    f"Cannot join a Ray cluster at {self.address!r}. Start one with `ray start --head "
                    f"--disable-usage-stats`, or set engine.address. Ray says: {str(error).splitlines()[0]}"
                ) from error
        task = ray.remote(num_cpus=1, num_gpus=self.gpus, max_retries=self.retries)(work)
        waiting = iter(jobs)
        running = dict[Any, str]()
        try:
            while True:
                # Twice the cores keeps them busy and lets a cluster grow, with few tables in memory.
                free = (self.workers or 2 * int(ray.cluster_resources().get("CPU", 0)) + 1) - len(running)
                running |= {task.remote(job): name for name, job in islice(waiting, max(free, 0))}
                if not running:
                    break
                for reference in ray.wait(list(running))[0]:
                    try:
                        result = ray.get(reference)
                    except ray.exceptions.RayTaskError as error:
                        result = Lost(f"It could not run; is this nbtorch on every node? {error.cause!r}")
                    except ray.exceptions.RayError as error:
                        result = self._lost(f"Ray reports a {type(error).__name__}.")
                    yield running.pop(reference), result
        finally:
            for reference in running:
                ray.cancel(reference)
            if connects:
                ray.shutdown()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _end_with(lifeline: Connection) -> None:
    """Make this worker end as soon as the other end of the pipe closes, even in the middle of a job."""

    def wait_and_end() -> None:
        try:
            lifeline.recv_bytes()
        finally:
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process; only the parent answers.
    threading.Thread(target=wait_and_end, daemon=True).start()
