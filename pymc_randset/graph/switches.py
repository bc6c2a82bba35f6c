"""Compute each branch of an elementwise ``switch`` only for the elements that choose it.

Stable formulas keep a branch for far tails or narrow rows, which most batches never take. A plain
``np.where`` would compute it everywhere. So `lazily` moves into each switch the steps that serve
one of its branches alone. No result changes, because those steps are elementwise and nothing else
reads them.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array
from pymc_randset.graph.program import Step

#: Picking an input's elements out costs about as much as this many plain operations on it.
_PICKING = 4
#: A branch takes in steps until it has this many inputs. A switch broadcasts those of both its
#: branches together, and NumPy allows at most 64.
_MOST_INPUTS = 24


@dataclass(frozen=True)
class _Branch:
    """The steps that serve one branch alone, from the slots `reads` to the slot `result`."""

    steps: list[Step]
    reads: list[int]
    result: int
    #: About how many plain operations one element takes.
    cost: int

    def whole(self, known: Mapping[int, Array]) -> Array:
        """Return the branch's value at every element; `known` holds the values of `reads`."""
        values = dict(known)
        for step in self.steps:
            values[step.writes[0]] = step.function(*[values[slot] for slot in step.reads])
        return values[self.result]

    def where(self, known: Mapping[int, Array], mask: Array) -> Array:
        """Return values that are right where `mask`, which has the switch's shape, is true."""
        # Pick the elements out only if the arithmetic that this spares outweighs the picking.
        spared = np.broadcast(*[known[slot] for slot in self.reads]).size - np.count_nonzero(mask)
        if self.cost * spared <= _PICKING * (len(self.reads) + 1) * mask.size:
            return self.whole(known)
        chosen = np.flatnonzero(mask)
        picked = {
            slot: np.reshape(value, ())
            if np.size(value := known[slot]) == 1
            else np.broadcast_to(value, mask.shape).take(chosen)
            for slot in self.reads
        }
        computed = np.asarray(self.whole(picked))
        result = np.zeros(mask.size, computed.dtype)
        result[chosen] = computed
        return result.reshape(mask.shape)


@dataclass(frozen=True)
class _Switch:
    """A step's function that stands for a switch together with the steps of its two branches."""

    #: The switch's plain rule, from a condition and two arrays.
    choose: Callable
    dtype: str
    #: The slots of the arguments: the condition, and then what the branches read.
    reads: list[int]
    branches: tuple[_Branch, _Branch]

    def __call__(self, condition: Array, *others: Array) -> Array:
        known = dict(zip(self.reads, (condition, *others), strict=True))
        shape, count = np.broadcast(condition, *others).shape, np.count_nonzero(condition)
        if count in (0, np.size(condition)):
            # All elements agree, so the other branch is not run at all.
            result = np.asarray(self.branches[not count].whole(known), self.dtype)
            return result if result.shape == shape else np.broadcast_to(result, shape)
        first, second = self.branches
        if first.cost + second.cost <= _PICKING:
            return self.choose(condition, first.whole(known), second.whole(known))
        mask = np.broadcast_to(np.asarray(condition, bool), shape)
        return self.choose(mask, first.where(known, mask), second.where(known, ~mask))


def lazily(
    steps: Sequence[Step], costs: Mapping[int, int], switches: Mapping[int, str], kept: list[int]
) -> list[Step]:
    """Return the steps, with those that only one branch of a switch needs moved into the switch.

    `costs` gives the cost of each elementwise step, and `switches` the dtype of each that is a
    switch, both by the slot that the step writes. The slots `kept` are the program's results, whose
    steps must stay.
    """
    costs = dict(costs)
    by_slot = {step.writes[0]: step for step in steps}
    place = {slot: k for k, slot in enumerate(by_slot)}
    readers = Counter([*kept, *[slot for step in steps for slot in sum(step.branches, step.reads)]])

    def extract_branch(result: int) -> _Branch:
        """Take out of `by_slot` the steps that serve the slot `result` alone."""
        # Going back from the result, a step joins once all its readers prove to be in the branch.
        seen: Counter[int] = Counter()
        absorbed: list[int] = []
        pending = [result]
        while pending:
            seen[slot := pending.pop()] += 1
            if slot in costs and seen[slot] == readers[slot]:
                inputs = {*seen, *pending, *by_slot[slot].reads}.difference(absorbed)
                if len(inputs) <= _MOST_INPUTS:
                    absorbed.append(slot)
                    pending += by_slot[slot].reads
        reads = [slot for slot in seen if slot not in absorbed]
        # From here on the branch counts as one reader of each of its inputs.
        readers.subtract(seen)
        readers.update(reads)
        inner = [by_slot.pop(slot) for slot in sorted(absorbed, key=place.__getitem__)]
        return _Branch(inner, reads, result, sum(costs[slot] for slot in absorbed))

    # Inner switches come first, so each can become a step in the branch of an outer one.
    for slot in [slot for slot in by_slot if slot in switches]:
        step = by_slot[slot]
        condition, *results = step.reads
        first, second = map(extract_branch, results)
        listed = [condition, *first.reads, *second.reads]
        reads = list(dict.fromkeys(listed))
        readers.subtract(listed)
        readers.update(reads)
        function = _Switch(step.function, switches[slot], reads, (first, second))
        by_slot[slot] = step._replace(function=function, reads=reads)
        costs[slot] += max(first.cost, second.cost)
    return list(by_slot.values())
