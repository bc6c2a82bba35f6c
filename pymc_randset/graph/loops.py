"""Run a ``scan`` of fixed length on a whole batch, one step at a time.

The loop over the steps stays in Python, and each step serves all the points at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_randset.common import Array
from pymc_randset.graph.operations import is_dense, kind


@dataclass(frozen=True)
class Loop:
    """A scan as a function of batches.

    It takes the scan's own inputs, in their order: the number of steps, the sequences, the states,
    the lengths of the other outputs, and the constants. A *state* is an output that later steps
    read. It comes as a buffer over the steps, which begins with its initial values. The results are
    the filled states and then the other outputs, each ``(points, steps, ...)``.
    """

    #: The inner graph as a `BatchFunction`.
    body: Any
    #: How many sequences there are.
    sequences: int
    #: For each state, which past steps it reads: -1 is the last.
    taps: list[tuple[int, ...]]
    #: Which of the scan's inputs have a batch axis.
    flags: list[bool]
    #: The dtypes of its outputs.
    dtypes: list[str]

    def __call__(self, *inputs: Any) -> Any:
        size = max(len(x) for x, flag in zip(inputs, self.flags, strict=True) if flag)
        # The inputs from `first` up to `last` belong to the outputs, one to each.
        first, last = 1 + self.sequences, 1 + self.sequences + len(self.dtypes)
        # With the steps on the first axis, each step reads and writes contiguous memory.
        arrays = [
            x.swapaxes(0, 1) if flag else x
            for x, flag in zip(inputs[1:last], self.flags[1:last], strict=True)
        ]
        # Every point gets its own copy of each buffer, even if all start from the same values.
        states = []
        for x, flag, dtype in zip(
            arrays[first - 1 : first - 1 + len(self.taps)],
            self.flags[first:],
            self.dtypes,
            strict=False,
        ):
            x = x if flag else x[:, None]
            states.append(
                np.array(np.broadcast_to(x, (len(x), size, *x.shape[2:])), dtype, order="C")
            )
        others: list[list[Array]] = [[] for _ in self.dtypes[len(states) :]]
        for step in range(int(inputs[0])):
            # A buffer begins with `-min(taps)` initial values, which shift the steps by as much.
            past = [
                state[step - min(taps) + tap]
                for state, taps in zip(states, self.taps, strict=True)
                for tap in taps
            ]
            results = self.body(*[x[step] for x in arrays[: self.sequences]], *past, *inputs[last:])
            for state, taps, value in zip(states, self.taps, results, strict=False):
                state[step - min(taps)] = value
            for column, value in zip(others, results[len(states) :], strict=True):
                column.append(np.broadcast_to(value, (size, *value.shape[1:])))
        stacked = [np.array(v, t) for v, t in zip(others, self.dtypes[len(states) :], strict=True)]
        outputs = [values.swapaxes(0, 1) for values in states + stacked]
        return outputs if len(outputs) > 1 else outputs[0]


def loop_of(node: Apply, flags: list[bool], dtypes: Sequence[str], make: Callable) -> Loop | None:
    """Return the rule for a scan, unless it may stop early, is random, or holds a black box.

    `make` builds a `BatchFunction` from inputs, outputs, and which inputs have a batch axis.
    """
    if kind(node.op) != "Scan" or flags[0] or not any(flags):
        return None
    info = node.op.info
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
    first, last = 1 + info.n_seqs, 1 + info.n_seqs + len(node.outputs)
    if (
        info.as_while
        or len(taps) + info.n_nit_sot != len(node.outputs)
        or any(flags[first + len(taps) : last])
        or not all(is_dense(variable.type) for variable in node.inputs)
    ):
        return None
    # States always have a batch axis inside the loop, since they may gain one at any step.
    inner = [*flags[1:first], *[True] * sum(map(len, taps)), *flags[last:]]
    body = make(node.op.inner_inputs, node.op.inner_outputs, inner)
    return None if body.has_black_box else Loop(body, info.n_seqs, taps, flags, list(dtypes))
