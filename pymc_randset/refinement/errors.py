"""Measure an emulator's error by what it does to drawn sets.

There are two kinds of error. One moves the readings against their noise, and so moves the sets. It
is the length, over all the rows, of the change in each row's normal score. For normal noise that is
just the error over the noise's deviation, and the sets move by at most as many of their own
deviations. The other kind moves the bounds of a variable over a given set, and is measured by how
much those bounds vary from set to set.

Both are read off the model's own graph, so the simulator's outputs may pass through any formula on
their way to a reading or a bound.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_randset.common import Array
from pymc_randset.distributions.censored import ImpreciseNoiseRV, counts_of
from pymc_randset.distributions.prior import sets_of
from pymc_randset.graph.batch import depends_on
from pymc_randset.graph.probability import just_below, log_tails
from pymc_randset.model.likelihood import log_densities
from pymc_randset.model.rows import split_observed
from pymc_randset.model.structure import flatten
from pymc_randset.refinement.calls import Call, Calls
from pymc_randset.sources.curve import probit_from_tails

#: Both kinds of error may be this large. The mean bounds then move by under a tenth of their
#: deviation, since the errors are measured where they are greatest.
TOLERANCE = 0.1
#: Where bounded noise gives an infinite normal score, both scores are cut off here.
_LARGEST_SCORE = 4.0
#: The unit of an imprecise noise is this share of its central 90%: a deviation, if it were normal.
_NOISE_UNIT = 0.3
#: A bound that hardly varies, as at the edge of a prior, is judged by this share of the deviation
#: of all the members. For a plain interval the tolerance is then under 1% of its width.
_LEAST_SPREAD = 0.2
#: A set may be thin beside the scatter between sets. Its values are then judged by this share of
#: the mean width, which keeps that right to 5%, but by no less than this share of their scatter.
_OF_WIDTH = 0.25
_THINNEST = 0.01
#: Until the sets are drawn, their ends are taken to vary by this share of that deviation.
_USUAL_SPREAD = 0.6
#: A variable that varies by less than this share of its size is constant but for rounding.
_CONSTANT = 1e-7
#: The error at a point where only one of two values is finite.
_UNBOUNDED = 1e6

Function = Callable[..., list[Array]]


class _Graphs(NamedTuple):
    """What depends on one call, each as a function of points and of that call's outputs."""

    #: For each observed variable with a cdf: both log tails at both ends, and the rows' counts.
    tails: Function
    #: For each one with imprecise noise: its prediction in units of the noise.
    shifts: Function
    #: For each other term: its log-density.
    densities: Function
    #: The call's outputs, and the variables to bound that read them.
    values: Function
    has_readings: bool


class SetErrors:
    """The graphs by which errors are measured, for the readings `terms` and the `variables`."""

    def __init__(
        self, calls: Calls, terms: Sequence[Variable], variables: Sequence[Variable]
    ) -> None:
        self._graphs = {call.key: _graphs(calls, call, terms, variables) for call in calls.each}

    def in_noise(self, call: Call, points: Array, *both: Array) -> Array:
        """Return the distance between two sets of outputs, in units of the noise."""
        graphs, squares = self._graphs[call.key], np.zeros(len(points))
        if not graphs.has_readings:
            return squares + np.nan

        def summed(values: Array) -> Array:
            return values.reshape(len(points), -1).sum(1)

        first, second = (graphs.tails(points, outputs) for outputs in both)
        for k in range(0, len(first), 5):
            changes = [_score_change(first[j : j + 2], second[j : j + 2]) for j in (k, k + 2)]
            squares += summed(first[k + 4] * np.maximum(*changes) ** 2)
        for pair in zip(*[graphs.shifts(points, outputs) for outputs in both], strict=True):
            squares += summed(_difference(*pair) ** 2)
        # A small error changes a log-density by about its own length, and a large one by half its
        # square.
        for pair in zip(*[graphs.densities(points, outputs) for outputs in both], strict=True):
            change = _difference(*map(summed, pair))
            squares += np.minimum(change**2, 2 * change)
        return np.sqrt(squares)

    def values(self, call: Call, points: Array, outputs: Array) -> Array:
        """Return the outputs and the variables that read them, as (points, values)."""
        return flatten(self._graphs[call.key].values(points, outputs), len(points))


class SetMeasure:
    """The `Measure` for sets that have these `members`. `owner` is each one's set, if known.

    In a posterior of set-valued variables alone, the sets scatter along the very directions in
    which they have their width, so what is right for the one is right for the other. Otherwise an
    emulator may learn the scatter and miss the width, and the measure must go `by_width` too.
    """

    def __init__(
        self, errors: SetErrors, members: Array, owner: Array | None, by_width: bool = False
    ) -> None:
        self._by_width = by_width
        self.units = ["in units of the noise", "in units of the bounds' own deviation"]
        self._errors, self._members, self._owner = errors, members, owner

    def errors(self, call: Call, points: Array, emulated: Array, others: Array) -> Array:
        values = [self._errors.values(call, points, outputs) for outputs in (emulated, others)]
        difference = _difference(*values)
        of_values = np.where(difference > 0, difference / self._spread(call), 0).max(1)
        in_noise = self._errors.in_noise(call, points, emulated, others)
        return np.minimum(np.column_stack([in_noise, of_values]), _UNBOUNDED)

    def _spread(self, call: Call) -> Array:
        """Return by how much the ends of each value vary from set to set."""
        emulator = call.emulator
        outputs = emulator(call.varying(self._members, emulator.fixed))
        values = np.ma.masked_invalid(self._errors.values(call, self._members, outputs))
        spread = _USUAL_SPREAD * values.std(0)
        if self._owner is not None:
            starts = np.flatnonzero(np.diff(self._owner, prepend=-1))
            ends = [end.reduceat(values.data, starts) for end in (np.fmin, np.fmax)]
            of_ends = np.ma.masked_invalid(ends).std(1).min(0)
            spread = np.ma.maximum(of_ends, _LEAST_SPREAD * values.std(0))
            if self._by_width:
                widths = np.ma.masked_invalid(ends[1] - ends[0]).mean(0)
                spread = np.ma.clip(_OF_WIDTH * widths, _THINNEST * spread, spread)
        return np.ma.maximum(spread, _CONSTANT / TOLERANCE * abs(values).mean(0)).filled(0.0)


def _difference(first: Array, second: Array) -> Array:
    """Return the size of a difference. Values that are undefined in both do not differ."""
    is_finite = np.isfinite(first), np.isfinite(second)
    unknown = np.where(np.logical_xor(*is_finite), _UNBOUNDED, 0.0)
    return np.where(np.logical_and(*is_finite), np.abs(first - second), unknown)


def _score_change(first: Sequence[Array], second: Sequence[Array]) -> Array:
    """Return by how much the normal score of an end differs, given its two log tails twice."""
    scores = np.array([probit_from_tails(*first), probit_from_tails(*second)])
    cut = np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE)
    return _difference(*np.where(np.isfinite(scores).all(0), scores, cut))


def _graphs(
    calls: Calls, call: Call, terms: Sequence[Variable], variables: Sequence[Variable]
) -> _Graphs:
    structure = calls.structure

    def reads_call(graphs: Sequence[Variable]) -> bool:
        return bool(depends_on(graphs, call.node.outputs, structure.free + structure.observed))

    tails, shifts, others = [], [], []
    terms = [term for term in terms if reads_call(term.owner.inputs)]
    for term in terms:
        counts = counts_of(term)
        if term in structure.model.potentials:
            others.append(term)
        elif isinstance(term.owner.op, ImpreciseNoiseRV):
            noise, prediction, _, lower, upper = term.owner.inputs
            spread = np.ptp(sets_of(noise)[0].quantile_bounds([0.05, 0.95]))
            unit = _NOISE_UNIT * (spread or pt.clip(pt.min(upper - lower), 1e-9, 1.0))
            shifts.append(pt.broadcast_arrays(prediction * pt.sqrt(counts) / unit, lower)[0])
        else:
            dist, lower, upper = split_observed(term, structure)
            try:
                ends = *log_tails(dist, just_below(dist, lower)), *log_tails(dist, upper)
            except NotImplementedError:
                others.append(term)
            else:
                tails += pt.broadcast_arrays(*ends, counts)
    real = [v for v in variables if v.dtype.startswith("float") and reads_call([v])]
    return _Graphs(
        calls.function(tails, call),
        calls.function(shifts, call),
        calls.function(log_densities(structure, others), call),
        calls.function([*call.node.outputs, *real], call),
        has_readings=bool(terms),
    )
