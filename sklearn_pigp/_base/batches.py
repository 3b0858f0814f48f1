"""Splitting work into pieces of bounded size."""

from collections.abc import Iterator


def pieces(length: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))
