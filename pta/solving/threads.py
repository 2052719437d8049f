"""How the cores are used: by BLAS for a large block, and by one block each for small ones."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, NamedTuple

SMALL = 600  # below this many rows, a second BLAS thread costs about what it gives
_TINY = 100  # below this many, so does handing a block to another thread

Map = Callable[[Callable[[int], Any], Sequence[int]], Iterable[Any]]


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _Cores(NamedTuple):
    """The threads that BLAS was `allowed` at first, those that it has `now`, and the ones for blocks."""

    allowed: int
    now: int
    pool: ThreadPoolExecutor

    def each(self, function: Callable[[int], Any], blocks: Sequence[int]) -> list[Any]:
        others = self.pool.map(function, blocks[1:])
        return [*map(function, blocks[:1]), *others]


_cores: ContextVar[_Cores | None] = ContextVar("cores", default=None)


@contextlib.contextmanager
def block_threads(rows: int = 0) -> Iterator[Map]:
    """Yield a `map` for blocks of this size. It takes no more threads than BLAS was allowed.

    Calls may be nested. One around many small solves pays, since BLAS's threads spin for a while after any use.
    """
    with contextlib.ExitStack() as stack:
        if (cores := _cores.get()) is None:
            allowed = min((library.num_threads for library in _blas().lib_controllers), default=1)
            cores = _Cores(allowed, allowed, stack.enter_context(ThreadPoolExecutor(max(allowed - 1, 1))))
        if (wanted := cores.allowed if rows >= SMALL else 1) != cores.now:
            stack.enter_context(_blas().limit(limits=wanted))
        stack.callback(_cores.reset, _cores.set(cores._replace(now=wanted)))
        yield cores.each if _TINY <= rows < SMALL and cores.allowed > 1 else map
