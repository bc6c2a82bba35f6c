"""Run a list of steps, which read and write numbered slots, on a batch of points.

A batch is held in rectangular arrays, so all its points must take the same branch of each
``ifelse`` and give arrays of the same shapes. A step that finds otherwise calls `together`, which
interrupts the run. The batch is then split into groups that do agree, each group carries on from
that step, and their results are put back in the original order.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.graph.operations import Unsupported

#: Marks a slot whose value is not known yet.
PENDING = Ellipsis


class _Divergence(Exception):
    """Raised to split a batch. `groups` lists the points that have each label."""

    def __init__(self, labels: Sequence[Hashable]) -> None:
        self.groups: dict[Hashable, list[int]] = {}
        for point, label in enumerate(labels):
            self.groups.setdefault(label, []).append(point)


def together(labels: Sequence[Hashable]) -> None:
    """Split the running batch unless all its points have the same label."""
    if len(set(labels)) > 1:
        raise _Divergence(labels)


class Step(NamedTuple):
    """One call: `function` gets the values of the slots `reads`, and fills the slots `writes`."""

    function: Callable
    reads: list[int]
    writes: list[int]
    #: For an ``ifelse``, the slots to return if what it reads is true, and if it is false. Only
    #: those are computed; `function` gets their values, `batched` flags and the batch's size.
    branches: tuple[list[int], list[int]] | tuple[()] = ()
    #: The slots that no later step reads.
    frees: tuple[int, ...] = ()


def freeing(plan: Sequence[Step], kept: Sequence[int]) -> list[Step]:
    """Return the plan with each value dropped after its last use, but for the slots `kept`.

    Memory is then reused while it is still in the cache. A plan with an ``ifelse`` is left as it
    is, since what its branches read is settled only as it runs.
    """
    if any(step.branches for step in plan):
        return list(plan)
    spare = {slot for step in plan for slot in step.writes}.difference(kept)
    steps = []
    for step in reversed(plan):
        steps.append(step._replace(frees=tuple(spare.intersection(step.reads))))
        spare.difference_update(step.reads)
    return steps[::-1]


@dataclass
class Program:
    """The steps of a graph. Each run brings its own list of values, with one for each slot."""

    #: Each step comes after those whose results it reads.
    steps: list[Step] = field(default_factory=list)
    #: For each slot, whether its value has the leading batch axis.
    batched: list[bool] = field(default_factory=list)

    def plan(self, targets: Sequence[int], values: list[Any], branches: bool = False) -> list[Step]:
        """Return, in order, the steps that the slots `targets` need and whose results are pending.

        The steps behind the branches of an ``ifelse`` are included only with `branches`.
        """
        needed = {slot for slot in targets if values[slot] is PENDING}
        plan = []
        for step in reversed(self.steps):
            if not needed.isdisjoint(step.writes):
                plan.append(step)
                reads = sum(step.branches, step.reads) if branches else step.reads
                needed.update(slot for slot in reads if values[slot] is PENDING)
        return plan[::-1]

    def run(self, plan: Sequence[Step], values: list[Any]) -> None:
        """Fill in `values` by running the steps; raise `_Divergence` if the batch must be split."""
        for function, reads, writes, branches, frees in plan:
            inputs = [values[slot] for slot in reads]
            if branches:
                truths = (np.ravel(inputs[0]) != 0).tolist()
                together(truths)
                chosen = branches[0] if all(truths) else branches[1]
                self.run(self.plan(chosen, values), values)
                inputs = [
                    [values[slot] for slot in chosen],
                    [self.batched[slot] for slot in chosen],
                    self._size(values),
                ]
            result = function(*inputs)
            if len(writes) == 1:
                values[writes[0]] = result
            else:
                for slot, value in zip(writes, result, strict=True):
                    values[slot] = value
            for slot in frees:
                values[slot] = None

    def results(self, plan: Sequence[Step], values: list[Any], targets: list[int]) -> list[Array]:
        """Run the plan, splitting the batch as needed, and return the values of `targets`.

        Each has a leading axis, which is of length 1 if the value is the same for all points.
        """
        try:
            self.run(plan, values)
        except _Divergence as divergence:
            groups = list(divergence.groups.values())
        else:
            return [values[s] if self.batched[s] else np.asarray(values[s])[None] for s in targets]
        # The points diverged. Each group takes its part of the values so far, and runs the rest.
        rest = self.plan(targets, values)
        size = self._size(values)
        parts = []
        for group in groups:
            group_values = [
                value[group] if flag and _is_held(value) and len(value) == size else value
                for value, flag in zip(values, self.batched, strict=True)
            ]
            parts.append(self.results(rest, group_values, targets))
        return [
            _reunite(column, groups, size) if self.batched[slot] else column[0]
            for slot, column in zip(targets, zip(*parts, strict=True), strict=True)
        ]

    def _size(self, values: list[Any]) -> int:
        """Return the number of points in the running batch."""
        known = zip(values, self.batched, strict=True)
        return max((len(v) for v, flag in known if flag and _is_held(v)), default=1)


def _is_held(value: Any) -> bool:
    return value is not PENDING and value is not None


def _reunite(parts: Sequence[Array], groups: list[list[int]], size: int) -> Array:
    """Join the groups' results into one array over all `size` points, in their first order."""
    if len(shapes := sorted({part.shape[1:] for part in parts})) > 1:
        raise Unsupported.because(
            f"A result's shape depends on the variables' values: it is {shapes[0]} at one point "
            f"and {shapes[1]} at another. Reduce it to a fixed shape, or use `pt.where`."
        )
    whole = np.empty((size, *shapes[0]), parts[0].dtype)
    for group, part in zip(groups, parts, strict=True):
        whole[group] = part
    return whole
