"""Splitting work into pieces of bounded size."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from .types import Array

_Arrays = TypeVar("_Arrays", bound=NamedTuple)


def pieces(length: int, size: int) -> Iterator[slice]:
    """Consecutive slices that cover `length` items, with at most `size` (or else one) in each."""
    size = max(size, 1)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def in_pieces(function: Callable[..., _Arrays], size: int, *batches: Array) -> _Arrays:
    """Call a function on at most `size` rows of the `batches` at a time, to bound its memory.

    The function returns a named tuple of arrays, and these are joined along their first axis.
    """
    if len(batches[0]) <= size:
        return function(*batches)
    parts = [function(*(each[part] for each in batches)) for part in pieces(len(batches[0]), size)]
    return parts[0]._make(map(np.concatenate, zip(*parts, strict=True)))
