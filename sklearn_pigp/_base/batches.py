"""Splitting work into pieces of bounded size."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from .types import Array

_Arrays = TypeVar("_Arrays", bound=NamedTuple)


def pieces(length: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def in_pieces(function: Callable[..., _Arrays], size: int, *batches: Array) -> _Arrays:
    """Call a function on so many members at a time, and join the named tuples that it gives."""
    if len(batches[0]) <= size:
        return function(*batches)
    parts = [function(*(each[part] for each in batches)) for part in pieces(len(batches[0]), size)]
    return parts[0]._make(map(np.concatenate, zip(*parts, strict=True)))
