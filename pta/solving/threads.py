"""How the cores are used: by BLAS for a large block, and by one block each for small ones."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

SMALL = 600  # below this many rows, a second BLAS thread costs about what it gives
_TINY = 64  # below this many, so does handing a block to another thread

Map = Callable[[Callable[[int], Any], Sequence[int]], Iterable[Any]]


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def block_threads(rows: int) -> Iterator[Map]:
    """Yield a `map` for blocks of this size. It takes no more threads than BLAS was allowed."""
    if rows >= SMALL:
        yield map
        return
    allowed = min((library.num_threads for library in _blas().lib_controllers), default=1)
    with _blas().limit(limits=1):
        if rows < _TINY or allowed < 2:
            yield map
            return
        with ThreadPoolExecutor(allowed - 1) as pool:

            def each(function: Callable[[int], Any], blocks: Sequence[int]) -> list[Any]:
                others = pool.map(function, blocks[1:])
                return [*map(function, blocks[:1]), *others]

            yield each
