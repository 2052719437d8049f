"""Executors for independent points: local processes, or a Dask cluster."""

from __future__ import annotations

import contextlib
import io
import os
import pickle
import queue
import subprocess
import sys
import threading
import types
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import IO, Any

from opalg import InputError, OpalgError
from opalg.errors import import_extra

# Ctrl-C is for the parent to handle. Replies get a stream of their own, which a print cannot disturb.
_BOOTSTRAP = f"""
import sys; sys.path[:] = sys.argv[1:]
import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)
import os; replies = os.dup(1); os.dup2(2, 1)
from {__name__} import _serve; _serve(replies)
"""
_ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Processes(Executor):
    """Fresh Python processes, each with one BLAS thread.

    Unlike ProcessPoolExecutor, they never import the caller's script, so it needs no `__main__` guard. They end when
    the caller is killed. One that dies fails only its own task. `shutdown(cancel_futures=True)` ends running tasks too.

    >>> with Processes(2) as pool:
    ...     list(pool.map(abs, [-1, -2]))
    [1, 2]
    """

    def __init__(self, workers: int) -> None:
        self._threads = ThreadPoolExecutor(workers)  # each waits on a process of its own
        self._local = threading.local()
        self._children: list[subprocess.Popen[bytes]] = []
        self._starting = threading.Lock()
        self._stopped = False

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(self._run, _dumps((fn, args, kwargs)))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._threads.shutdown(wait=wait and not cancel_futures, cancel_futures=cancel_futures)
        if not wait and not cancel_futures:
            threading.Thread(target=self.shutdown).start()
            return
        with self._starting:
            self._stopped = True
        for child in self._children:
            child.kill()
        self._threads.shutdown()
        while self._children:
            with contextlib.suppress(BrokenPipeError), self._children.pop():
                pass  # leaving the block closes its pipes and reaps it

    def _child(self) -> subprocess.Popen[bytes]:
        with self._starting:
            if self._stopped:
                raise OpalgError("The workers were shut down.")
            if not hasattr(self._local, "child") or self._local.child.poll() is not None:
                self._local.child = subprocess.Popen(
                    [sys.executable, "-c", _BOOTSTRAP, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | _ONE_THREAD,
                )
                self._children.append(self._local.child)
            return self._local.child

    def _run(self, task: bytes) -> Any:
        child = self._child()
        assert child.stdin and child.stdout
        try:
            _send(child.stdin, task)
            reply = pickle.load(child.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            child.kill()
            raise OpalgError(
                f"The worker process ended with status {child.wait()}. If it ran out of memory, use fewer workers."
            ) from None
        succeeded, value = pickle.loads(reply)
        if not succeeded:
            raise value
        return value


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, (type, types.FunctionType)) and obj.__module__ == "__main__":
            raise pickle.PicklingError(f"{obj.__qualname__} is defined in the running script or notebook")
        return NotImplemented


def _dumps(task: object) -> bytes:
    buffer = io.BytesIO()
    try:
        _Pickler(buffer).dump(task)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"The work cannot be sent to another process: {error}. "
            "Define it at the top level of a module that can be imported, or use workers=1."
        ) from error
    return buffer.getvalue()


def _send(stream: IO[bytes], message: bytes) -> None:
    # Pickled twice, so that a message which cannot be loaded still leaves the stream in step.
    pickle.dump(message, stream)
    stream.flush()


def _serve(replies: int) -> None:
    """The life of a worker."""
    tasks: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        # The pipe closes however the parent ends, and this thread sees it even while a task runs.
        try:
            while True:
                tasks.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    with open(replies, "wb") as stream:
        while True:
            try:
                function, args, kwargs = pickle.loads(tasks.get())
                reply = pickle.dumps((True, function(*args, **kwargs)))
            except Exception as error:
                reply = pickle.dumps((False, error))
            except BaseException:  # a normal exit would wait for the lock that the listener holds on stdin
                os._exit(1)
            sys.stdout.flush()
            _send(stream, reply)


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
            warnings.warn(f"The scheduler at {address} has no worker yet. The work waits for one.", stacklevel=3)
        yield client.get_executor(pure=False)
    finally:
        client.close()
