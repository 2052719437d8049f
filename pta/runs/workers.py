"""Where points run: the cores and the memory that this job may use, local processes, or a Dask cluster."""

from __future__ import annotations

import contextlib
import functools
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from opalg import InputError, OpalgError
from opalg.errors import import_extra

from ..errors import warn

_ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)
_HEARTBEAT = 0.2  # seconds between a worker's checks that its caller still runs


def cores() -> int:
    """The number of cores, within the process's affinity, a container's CPU quota and a SLURM job's share."""
    from loky import cpu_count

    return min(cpu_count(), _setting("SLURM_CPUS_PER_TASK") or _setting("SLURM_CPUS_ON_NODE") or cpu_count())


def memory(root: Path = Path("/")) -> int:
    """The bytes of the machine, or the lower limit of a container or a SLURM job. `root` holds proc and sys."""
    import psutil

    megabytes = _setting("SLURM_MEM_PER_NODE") or _setting("SLURM_MEM_PER_CPU") * _setting("SLURM_CPUS_ON_NODE")
    return min(filter(None, [psutil.virtual_memory().total, megabytes * 2**20, *_control_group_limits(root)]))


def _setting(name: str) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else 0


def _control_group_limits(root: Path) -> Iterator[int]:
    """Linux limits memory by groups of processes. A limit may sit on this process's group, or on any above it."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        folder, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(path.lstrip("/"))
        for place in (group, *group.parents):
            if (text := _read(root / "sys/fs/cgroup" / folder / place / name).strip()).isdecimal():
                yield int(text)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


class Parcel:
    """A function on its way to other processes, which may be defined in a script or a notebook.

    It is packed once, and each process unpacks it once, so a worker keeps what the function derived at earlier points.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    @functools.cached_property
    def packed(self) -> bytes:
        import cloudpickle

        try:
            return cloudpickle.dumps(self.function)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(
                f"The work cannot be sent to another process: {error}. "
                "Keep open files, locks and the like out of the model, or use workers=1."
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial, (_call_packed, self.packed)


_unpack = functools.lru_cache(maxsize=2)(pickle.loads)


def _call_packed(packed: bytes, *arguments: Any) -> Any:
    # Unpacked only now, so that a module which the worker lacks is an error of the point, and not of the worker.
    return _unpack(packed)(*arguments)


class Processes(Executor):
    """Fresh Python processes from loky, each with one BLAS thread.

    They never import the caller's script, so it needs no `__main__` guard, and they end when the caller is killed.
    `shutdown(cancel_futures=True)` ends running tasks too.

    >>> with Processes(2) as pool:
    ...     list(pool.map(abs, [-1, -2]))
    [1, 2]
    """

    def __init__(self, workers: int) -> None:
        # A death breaks a whole pool. So each thread waits on a pool of one process, and only one task fails.
        self._threads = ThreadPoolExecutor(workers)
        self._pools: dict[int, Any] = {}
        self._starting = threading.Lock()
        self._stopped = False

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(self._run, functools.partial(fn, *args, **kwargs))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._threads.shutdown(wait=wait and not cancel_futures, cancel_futures=cancel_futures)
        if not wait and not cancel_futures:
            threading.Thread(target=self.shutdown).start()
            return
        with self._starting:
            self._stopped = True
            while self._pools:
                self._pools.popitem()[1].shutdown(kill_workers=True)
        self._threads.shutdown()

    def _run(self, task: Callable[[], Any]) -> Any:
        from loky import ProcessPoolExecutor

        thread = threading.get_ident()
        try:
            with self._starting, _safe_path():
                if self._stopped:
                    raise OpalgError("The workers were shut down.")
                if thread not in self._pools:
                    self._pools[thread] = ProcessPoolExecutor(
                        1, initializer=_follow, initargs=(os.getpid(),), env=_ONE_THREAD
                    )
                future = self._pools[thread].submit(task)
            return future.result()
        except BrokenExecutor as error:
            with self._starting:
                if pool := self._pools.pop(thread, None):
                    pool.shutdown(kill_workers=True)
            raise OpalgError(
                f"The worker process ended. If it ran out of memory, use fewer workers. {' '.join(str(error).split())}"
            ) from None


@contextlib.contextmanager
def _safe_path() -> Iterator[None]:
    """Keep a user's signal.py or random.py from the processes that start in this block, loky's own among them."""
    unset = "PYTHONSAFEPATH" not in os.environ
    os.environ.setdefault("PYTHONSAFEPATH", "1")
    try:
        yield
    finally:
        if unset:
            os.environ.pop("PYTHONSAFEPATH", None)


def _follow(caller: int) -> None:
    """Leave Ctrl-C to the caller, and end this worker when the caller ends, however it does."""
    import psutil

    def watch() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(caller)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_HEARTBEAT)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def dask_executor(address: str, timeout: float = 10.0) -> Iterator[Executor]:
    """An executor on the Dask scheduler at `address`, such as "tcp://host:8786". Needs the extra "cluster".

    It waits `timeout` seconds for the scheduler. Leaving the block disconnects, and leaves the cluster running.
    """
    if not isinstance(address, str) or not address.strip():
        # Given no address, Dask would start a cluster of its own.
        raise InputError(f"Expected a scheduler's address, such as 'tcp://host:8786', not {address!r}.")
    distributed = import_extra("distributed", "cluster")
    # In two steps, so that a client that failed can be closed. Left open, it prints a traceback at exit.
    client = distributed.Client.__new__(distributed.Client)
    try:
        client.__init__(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        with contextlib.suppress(Exception):
            client.close()
        raise InputError(
            f"Cannot connect to a Dask scheduler at {address}: {error}. "
            "Check that it runs, and give the address that `dask scheduler` printed, such as tcp://host:8786."
        ) from None
    try:
        if not client.nthreads():
            warn(f"The scheduler at {address} has no worker yet. The work waits for one.", UserWarning)
        yield client.get_executor(pure=False)
    finally:
        client.close()
