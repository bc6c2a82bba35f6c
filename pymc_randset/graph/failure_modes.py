"""List an event's failure modes: the ways in which it can happen, as its graph shows them.

An event such as ``max(a, b) >= 0``, or ``(a >= 0) | (b >= 0)``, can happen through ``a`` or through
``b``, and a sampler of rare events that follows one may miss the other. We call a maximum, a
minimum or an absolute value a *choice*, and the values that it chooses among its *options*. Putting
an option in the place of its choice gives the margin of that way alone.
The options of a minimum may be conditions that must all hold; the caller tells those apart.
"""

from collections.abc import Container, Sequence
from contextlib import suppress

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_randset.graph.batch import depends_on
from pymc_randset.graph.forms import margin_of, split
from pymc_randset.graph.operations import made_by

#: The operations that choose among options; an absolute value does so between ``x`` and ``-x``.
_CHOICES = ("Maximum", "Minimum", "Max", "Min", "Abs")
#: The operations that make a condition, such as that of a switch.
_TESTS = ("LT", "LE", "GT", "GE", "AND", "OR", "All", "Any")
#: This many choices are looked at, from the last step of the graph backward.
LOOKED_AT = 4


def failure_modes(
    event: Variable, free: Sequence[Variable], ignored: Container[Variable] = ()
) -> list[Variable]:
    """Return one graph for each choice in an event: its margin, and then that under each option.

    `event` is a test or a margin, as a function of the variables `free`. Each result has a new
    leading axis, of length one more than the number of options. Only choices with a single value
    count, and one is left out if the graph after it cannot be vectorised, or if it is `ignored`.
    """
    if event.dtype == "bool":
        parts = split(event, free)
        if not (parts.is_margin and parts.cut is event):
            return []
        event = parts.inner
    choices = [
        v
        for v in ancestors([event], free)
        if made_by(v) in _CHOICES and set(v.type.shape) <= {1} and v not in ignored
    ]
    ways = []
    for choice in choices[:LOOKED_AT]:
        options = pt.concatenate([choice.ravel(), *_options(choice)])
        with suppress(NotImplementedError):
            ways.append(vectorize_graph(event, {choice: options.dimshuffle(0, *"x" * choice.ndim)}))
    return ways


def conditions(
    margin: Variable, free: Sequence[Variable], random: Sequence[Variable], ignored: Container
) -> list[Variable]:
    """Return the margins of the tests within a margin's graph that read the `random` variables."""
    return [
        margin_of(v, free)
        for v in ancestors([margin], free)
        if made_by(v) in _TESTS and v.dtype == "bool" and v not in ignored
        if depends_on([v], random, free)
    ]


def _options(choice: Variable) -> list[Variable]:
    """Return a choice's options as vectors; nested choices of the same kind count as one."""
    name, operands = made_by(choice), choice.owner.inputs
    if name == "Abs":
        return [operands[0].ravel(), -operands[0].ravel()]
    return [
        option for v in operands for option in (_options(v) if made_by(v) == name else [v.ravel()])
    ]
