"""Describe a prior or an imprecise noise in plain values, so that a change in it can be detected.

Its density at a few points would not do. Different random sets share a density, and uniform priors
of one width have the same density wherever they overlap. So a mass function is described by a hash
of its focal sets and masses, any other random set by bounds on its quantiles, and a precise prior
by the ends of its support. The record's checksums cover the rest of a precise prior.
"""

import hashlib
from collections.abc import Sequence
from functools import cache

import numpy as np
from pytensor.graph.basic import Variable
from scipy import special

from pymc_randset.distributions.censored import ImpreciseNoiseRV
from pymc_randset.distributions.ordered import OrderedTransform
from pymc_randset.distributions.prior import sets_of
from pymc_randset.graph.batch import reads
from pymc_randset.graph.support import fixed_support, has_default_transform
from pymc_randset.model.structure import Structure
from pymc_randset.numerics.arrays import agree
from pymc_randset.sets.base import RandomSet
from pymc_randset.sets.mass import MassFunction, focal_of

#: Texts that must be equal, and numbers that must agree up to rounding.
Signature = tuple[list[str], list[float]]

#: Continuous sets are compared by their bounds on these quantiles, which reach far into the tails.
_LEVELS = special.ndtr(np.linspace(-6, 6, 49) + 0.01)
#: Masses are compared to this many significant digits.
_MASS_DIGITS = 7
#: The ends of focal sets need more, since an interval may be narrow and far from 0.
_END_DIGITS = 12


def signature(rv: Variable, structure: Structure, labels: Sequence[str] | None) -> Signature:
    """Return the signature of a free or observed variable.

    `labels` are those along its last axis, if it has any. An observed variable has an empty
    signature unless its noise is a random set.
    """
    model = structure.model
    transform = model.rvs_to_transforms.get(rv)
    is_noise = isinstance(rv.owner.op, ImpreciseNoiseRV)
    if sets := sets_of(rv.owner.inputs[0] if is_noise else rv):
        # In the order of the labels' text, so that the order of the coordinates does not count.
        order = tuple(np.argsort(labels, kind="stable").tolist()) if labels else ()
        sets = tuple(sets[k] for k in order) if len(sets) == len(order) else sets
        of_set = cache(_of_set)
        per_set = [of_set(own, order) for own in sets]
        # One set given for all the elements is the same prior as a copy of it for each.
        per_set = per_set[:1] if all(own == per_set[0] for own in per_set) else per_set
        texts = [text for own in per_set for text in own[0]]
        if isinstance(transform, OrderedTransform):
            texts.append("ascending" if transform.ascending else "descending")
        return texts, [number for own in per_set for number in own[1]]
    if rv in structure.observed:
        return [], []
    texts = [] if has_default_transform(rv, transform) else ["constrained"]
    # A support that may follow pm.Data is not a fixed property of the model.
    if reads(rv.owner.inputs, model.data_vars, model.basic_RVs):
        return texts, []
    ends = np.concatenate([np.unique(end) for end in fixed_support(rv)])
    return texts, ends[np.isfinite(ends)].tolist()


def _of_set(random_set: RandomSet, order: tuple[int, ...]) -> Signature:
    """Return the signature of one random set; `order` sorts the coordinates of a joint one."""
    if not isinstance(random_set, MassFunction):
        ends = random_set.quantile_bounds(_LEVELS)
        return [type(random_set).__name__], ends[np.isfinite(ends)].tolist()
    focal = focal_of(random_set)
    parts = focal.parts[:, order] if focal.joint and len(order) == focal.size else focal.parts
    described = [[f"{mass:.{_MASS_DIGITS}g}"] for mass in random_set.masses]
    for owner, part in zip(focal.owner, parts, strict=True):
        described[owner].append(" ".join(f"{end + 0.0:.{_END_DIGITS}g}" for end in part.ravel()))
    text = repr([sorted(map(sorted, described)), [*map(str, focal.labels or ())], focal.discrete])
    return [hashlib.sha256(text.encode()).hexdigest()], []


def is_same(first: Signature, second: Signature) -> bool:
    """Whether two signatures have equal texts, and numbers that agree up to rounding."""
    if first[0] != second[0] or len(first[1]) != len(second[1]):
        return False
    return bool(agree(np.array(first[1]), np.array(second[1])).all())
