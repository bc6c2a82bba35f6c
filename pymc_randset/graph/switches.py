"""Compute each side of an elementwise ``switch`` only where it is chosen.

Stable formulas keep a branch for far tails or narrow rows, which most batches never take.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array
from pymc_randset.graph.program import Step

#: Picking an input's elements out costs about as much as this many plain operations on it.
_PICKING = 4
#: A side takes in steps until it has this many inputs; NumPy broadcasts at most 64 at once.
_MOST_INPUTS = 24


@dataclass(frozen=True)
class _Side:
    """The steps that serve one side alone, from the slots `reads` to the slot `result`."""

    steps: list[Step]
    reads: list[int]
    result: int
    cost: int

    def whole(self, known: Mapping[int, Array]) -> Array:
        values = dict(known)
        for step in self.steps:
            values[step.writes[0]] = step.function(*[values[slot] for slot in step.reads])
        return values[self.result]

    def where(self, known: Mapping[int, Array], mask: Array) -> Array:
        """Return values that are right where `mask`, which has the switch's shape, is true."""
        spared = np.broadcast(*[known[slot] for slot in self.reads]).size - np.count_nonzero(mask)
        if self.cost * spared <= _PICKING * (len(self.reads) + 1) * mask.size:
            return self.whole(known)
        at = np.flatnonzero(mask)
        picked = {
            slot: np.reshape(value, ())
            if np.size(value := known[slot]) == 1
            else np.broadcast_to(value, mask.shape).take(at)
            for slot in self.reads
        }
        found = np.asarray(self.whole(picked))
        result = np.zeros(mask.size, found.dtype)
        result[at] = found
        return result.reshape(mask.shape)


@dataclass(frozen=True)
class _Switch:
    choose: Callable
    dtype: str
    #: The first is the condition.
    reads: list[int]
    sides: tuple[_Side, _Side]

    def __call__(self, condition: Array, *others: Array) -> Array:
        known = dict(zip(self.reads, (condition, *others), strict=True))
        shape, count = np.broadcast(condition, *others).shape, np.count_nonzero(condition)
        if count in (0, np.size(condition)):
            found = np.asarray(self.sides[not count].whole(known), self.dtype)
            return found if found.shape == shape else np.broadcast_to(found, shape)
        first, second = self.sides
        if first.cost + second.cost <= _PICKING:
            return self.choose(condition, first.whole(known), second.whole(known))
        mask = np.broadcast_to(np.asarray(condition, bool), shape)
        return self.choose(mask, first.where(known, mask), second.where(known, ~mask))


def lazily(
    steps: Sequence[Step], costs: Mapping[int, int], switches: Mapping[int, str], kept: list[int]
) -> list[Step]:
    """Move into each switch the steps that only one of its sides needs.

    By the slots that they write, `costs` lists the elementwise steps and `switches` the dtypes of
    those that are switches. The slots `kept` are results.
    """
    costs = dict(costs)
    by_slot = {step.writes[0]: step for step in steps}
    place = {slot: k for k, slot in enumerate(by_slot)}
    readers = Counter([*kept, *[slot for step in steps for slot in sum(step.branches, step.reads)]])

    def side(result: int) -> _Side:
        seen: Counter[int] = Counter()
        own: list[int] = []
        pending = [result]
        while pending:
            seen[slot := pending.pop()] += 1
            if slot in costs and seen[slot] == readers[slot]:
                inputs = {*seen, *pending, *by_slot[slot].reads}.difference(own)
                if len(inputs) <= _MOST_INPUTS:
                    own.append(slot)
                    pending += by_slot[slot].reads
        reads = [slot for slot in seen if slot not in own]
        readers.subtract(seen)
        readers.update(reads)
        inner = [by_slot.pop(slot) for slot in sorted(own, key=place.__getitem__)]
        return _Side(inner, reads, result, sum(costs[slot] for slot in own))

    for slot in [slot for slot in by_slot if slot in switches]:
        step = by_slot[slot]
        condition, *results = step.reads
        first, second = map(side, results)
        listed = [condition, *first.reads, *second.reads]
        reads = list(dict.fromkeys(listed))
        readers.subtract(listed)
        readers.update(reads)
        function = _Switch(step.function, switches[slot], reads, (first, second))
        by_slot[slot] = step._replace(function=function, reads=reads)
        costs[slot] += max(first.cost, second.cost)
    return list(by_slot.values())
