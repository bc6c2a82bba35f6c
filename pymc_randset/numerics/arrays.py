"""Utilities for large arrays: work on them in parts, keep them in batches, and find equal rows."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from pymc_randset.common import Array

#: Work on about this many numbers at a time. They stay in the processor's cache, and memory does
#: not grow with the size of the whole job.
CHUNK = 2**18
#: The budget for work that makes many NumPy calls on each part, where their overhead matters more
#: than the cache.
LARGE_CHUNK = 2**21
#: Values agree to this share of their size if they differ by rounding, in single precision too.
_AGREE = 1e-5
#: A value that cancels to nearly 0 keeps an error of this share of the largest value.
_CANCELLED = 1e-13

# glibc maps each large array afresh, and the page faults then cost three times the arithmetic.
# Once it has seen a block freed, of up to 32 MB, it recycles all that are smaller (mallopt(3)).
np.empty(2 * LARGE_CHUNK - CHUNK)


def chunks(count: int, width: int, budget: int = CHUNK) -> Iterator[slice]:
    """Split `count` items, each `width` numbers wide, into slices within a budget."""
    step = max(1, budget // max(width, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


class Batch:
    """A base for dataclasses whose fields are arrays with one row for each item.

    Indexing, assigning and joining act on all the fields at once. As in NumPy, a slice gives views
    and an index array gives copies.
    """

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, index: Any) -> Self:
        return type(self)(*[values[index] for values in vars(self).values()])

    def __setitem__(self, index: Any, other: Self) -> None:
        for name, values in vars(self).items():
            values[index] = getattr(other, name)

    def copy(self) -> Self:
        return self[np.arange(len(self))]

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        return cls(*[np.concatenate([vars(b)[name] for b in batches]) for name in vars(batches[0])])


def scramble(values: Array) -> Array:
    """Hash 64-bit values with SplitMix64's multipliers.

    The sum of the hashes then identifies a collection of values, whatever their order.
    """
    bits = values.view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for odd in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(odd)
    return bits ^ (bits >> np.uint64(32))


def row_keys(rows: Array) -> Array:
    """Return one 64-bit hash for each row along the last axis; the order in a row matters."""
    return scramble(scramble(rows) + np.arange(rows.shape[-1], dtype=np.uint64)).sum(-1)


def distinct(rows: Array) -> tuple[Array, Array]:
    """Return where each distinct row first stands, in order, and which of those each row is.

    Rows are compared by a 64-bit hash of their bits.
    """
    first, back = np.unique(row_keys(rows), return_index=True, return_inverse=True)[1:]
    return np.unique(first[back], return_inverse=True)


def first_of_each(keys: Array) -> Array:
    """Mark, in each row, the first occurrence of each key."""
    order = np.argsort(keys, axis=1, kind="stable")
    ordered = np.take_along_axis(keys, order, axis=1)
    changes = np.diff(ordered, axis=1, prepend=ordered[:, :1] + 1) != 0
    first = np.empty(keys.shape, bool)
    np.put_along_axis(first, order, changes, axis=1)
    return first


def agree(first: Array, second: Array) -> Array:
    """Return which values differ by rounding only, also where they cancel to nearly 0."""
    sizes = np.append(np.abs(first[np.isfinite(first)]), 0)
    return np.isclose(first, second, _AGREE, _AGREE * np.median(sizes) + _CANCELLED * sizes.max())


def counts_up_to(values: Array, x: Array, weights: Array | None = None) -> Array:
    """Return how many of some flat `values` are at most each of the ascending points `x`."""
    return np.cumsum(np.bincount(np.searchsorted(x, values), weights, len(x) + 1))[:-1]
