"""List the ways in which an event can happen, where its graph takes a maximum or an "or"."""

from collections.abc import Sequence
from contextlib import suppress

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_randset.graph.forms import split
from pymc_randset.graph.operations import made_by

_CHOICES = ("Maximum", "Minimum", "Max", "Min", "Abs")
#: This many choices are looked at, from the last step of the graph backward.
_LOOKED_AT = 4


def ways_to_fail(event: Variable, free: Sequence[Variable]) -> list[Variable]:
    """Return, for each choice in an event's graph, its margin and then that of each option."""
    if event.dtype == "bool":
        parts = split(event, free)
        if not (parts.is_margin and parts.cut is event):
            return []
        event = parts.inner
    choices = [
        v for v in ancestors([event], free) if made_by(v) in _CHOICES and set(v.type.shape) <= {1}
    ]
    ways = []
    for choice in choices[:_LOOKED_AT]:
        options = pt.concatenate([choice.ravel(), *_options(choice)])
        with suppress(NotImplementedError):
            ways.append(vectorize_graph(event, {choice: options.dimshuffle(0, *"x" * choice.ndim)}))
    return ways


def _options(choice: Variable) -> list[Variable]:
    name, operands = made_by(choice), choice.owner.inputs
    if name == "Abs":
        return [operands[0].ravel(), -operands[0].ravel()]
    return [own for v in operands for own in (_options(v) if made_by(v) == name else [v.ravel()])]
