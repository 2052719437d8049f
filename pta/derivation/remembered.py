"""Remembering what a method has returned."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

Method = TypeVar("Method", bound=Callable)


def remembered(method: Method) -> Method:
    """Like `functools.cache`, but the results live, die and pickle with their object. Arguments go by position."""
    name = f"{method.__name__} results"

    @functools.wraps(method)
    def recall(self: object, *arguments: Hashable) -> object:
        results = self.__dict__.get(name) or self.__dict__.setdefault(name, {})
        if (result := results.get(arguments)) is None:
            result = results[arguments] = method(self, *arguments)
        return result

    return cast(Method, recall)
