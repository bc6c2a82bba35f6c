"""Turn stored sets into a mass function, to be the prior of the next study.

Dempster's rule is associative, so updating the posterior random set with new rows equals fitting
all the rows at once. But the mass function is only a finite sample of the sets, for some of the
variables, and may hold a box in place of each set. A box contains its set, and yet it can make the
next posterior too narrow; `sets.losses` says why. So the result carries a `Study` that records what
was lost, and `checks.agreement.losses` warns if that matters to the next fit.
"""

import zlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_randset.inputs.alignment import Axis
from pymc_randset.inputs.labels import labelled, read_labels
from pymc_randset.results import storage
from pymc_randset.sets.base import with_losses
from pymc_randset.sets.losses import Study
from pymc_randset.sets.mass import MassFunction, focal_of, with_parameters
from pymc_randset.stats.marginal import axes_of_variable, components, has_member
from pymc_randset.stats.members import Members, spans

#: A member lies on a face of its set's box if it is within this share of the box's width from it.
_NEAR = 0.01
#: A loss in fewer than this share of the sets moves a bound by less than its Monte Carlo error.
_FEW = 0.005
#: In sets that are lists of pilot draws, gaps are looked for at this many evenly spaced values.
_PROBES = 50


def to_random_set(
    idata: Any, var_names: str | Iterable[str], *, group: str = "posterior"
) -> MassFunction:
    """Return stored sets as a mass function, to be the prior of the next study.

    Each drawn set becomes a focal set of equal mass: its intervals, its values if it is discrete,
    or its box for several components. A box loses the shape within it, one variable alone loses
    its dependence on the others, and the tails end at the most extreme drawn set. Each of these
    can make the next posterior too narrow, and that fit warns if it meets one. Fitting all the
    readings together loses nothing.

    Parameters
    ----------
    idata, group
        As for `cdf_bounds`.
    var_names : str or list of str
        One scalar variable gives intervals; more components give boxes, in this order.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]))
    ...     idata = rs.sample_prior_sets(progressbar=False)
    >>> rs.to_random_set(idata, "x", group="prior").focal
    [(0.0, 2.0), (1.0, 4.0)]
    """
    stored = storage.load(idata, group)
    scalars = components(stored, var_names)
    first, *others = scalars.values()
    name = str(first.name)
    # Keep as much of each set's shape as a mass function can hold.
    if others or name not in stored.points:
        result = _boxes(stored, scalars)
    elif stored.points[name].dtype.kind == "i" and name in stored.set_valued:
        result = _values(Members(stored, [name]))
    else:
        result = _unions(Members(stored, [name], for_ranges=True)) or _boxes(stored, scalars)
    # Record what was lost. The checksum tells a later fit which of its priors come from the same
    # study.
    names = tuple(dict.fromkeys(str(bounds.name) for bounds in scalars.values()))
    every = dict.fromkeys([*stored.set_valued, *map(str, stored.sets.data_vars)])
    study = Study(
        identity=zlib.crc32(next(iter(stored.sets.data_vars.values())).values.tobytes()),
        names=names,
        left_out=tuple(other for other in every if other not in names),
        draws=first.sizes["chain"] * first.sizes["draw"],
        difference=_difference(stored, names, result),
    )
    return with_losses(result, [study])


def _values(members: Members) -> MassFunction:
    """Return the sets of a discrete parameter, each as the values in it."""
    labels = read_labels(members.stored.points[members.names[0]])
    values = labelled(labels, members.table.astype(int)).ravel()
    index, run = spans(members.start, members.stop)
    sets = Counter(
        frozenset(part.tolist())
        for part in np.split(values[index], np.searchsorted(run, members.first_run[1:-1]))
    )
    return MassFunction(list(sets), np.array(list(sets.values())) / sets.total())


def _unions(members: Members) -> MassFunction | None:
    """Return the sets of one number as the unions of their pieces; None if none has several."""
    if not members.are_pieces or len(members.start) == np.prod(members.shape):
        return None
    pieces = np.split(members.run_ranges()[:, 0], members.first_run[1:-1])
    sets = Counter(frozenset(map(tuple, of_set.tolist())) for of_set in pieces)
    return MassFunction(list(sets), np.array(list(sets.values())) / sets.total())


def _boxes(stored: storage.StoredSets, scalars: Mapping[str, xr.DataArray]) -> MassFunction:
    """Return the box around each set, or its interval if it has one component."""
    boxes, counts = np.unique(
        np.stack([bounds.values.reshape(-1, 2) for bounds in scalars.values()], axis=1),
        axis=0,
        return_counts=True,
    )
    if len(scalars) == 1:
        return MassFunction(boxes[:, 0], counts / counts.sum())
    # A prior with `dims` matches these labels with its coordinates.
    first, *rest = dict.fromkeys(bounds.name for bounds in scalars.values())
    axes = axes_of_variable(stored.bounds(str(first)))
    axis = axes[0] if len(axes) == 1 and not rest else Axis(None, pd.Index(list(scalars)), "")
    return with_parameters(MassFunction.from_boxes(boxes, counts / counts.sum()), axis)


def _difference(stored: storage.StoredSets, names: Sequence[str], result: MassFunction) -> str:
    """Say why updating `result` differs from updating the stored sets; empty if it does not.

    The text is a clause of the warning that the next fit gives.
    """
    if stored.evidence == "likelihood":
        return (
            "holds the level sets of a likelihood, which the new readings intersect where the two "
            "likelihoods should be multiplied"
        )
    focal = focal_of(result)
    if focal.discrete:
        return ""
    if jumping := [name for name in names if _may_jump(stored, name)]:
        return f"holds all values between the bounds of '{jumping[0]}', which may jump over some"
    if not all(name in stored.points for name in names):
        draws = stored.sets.sizes["chain"] * stored.sets.sizes["draw"]
        is_box = not focal.joint and len(stored.runs["run_set"]) == draws
    elif focal.joint:
        is_box = _fill_their_boxes(Members(stored, names, for_ranges=True))
    else:
        is_box = not _have_gaps(Members(stored, names, for_ranges=True))
    return "" if is_box else "holds a box around each drawn set, without its shape or its gaps"


def _may_jump(stored: storage.StoredSets, name: str) -> bool:
    """Whether a variable varies within the sets, and is not known to be continuous there."""
    bounds = stored.bounds(name)
    is_affine = "affine" in bounds.attrs and "reading" not in bounds.attrs
    if name in stored.set_valued or "continuous" in bounds.attrs or is_affine:
        return False
    if name in stored.points and (members := Members(stored, [name], for_ranges=True)).are_pieces:
        return bool(np.diff(members.run_ranges()).any())
    return bool(np.diff(bounds.values).any())


def _fill_their_boxes(members: Members) -> bool:
    """Whether nearly every set is as good as its box.

    A set counts as such if one of its pieces has, for each pair of components, a member at each of
    the box's four corners.
    """
    ranges = members.run_ranges()
    least = members.per_set(np.minimum, ranges[..., 0]).reshape(-1, ranges.shape[1])
    greatest = members.per_set(np.maximum, ranges[..., 1]).reshape(least.shape)
    index, run = spans(members.start, members.stop)
    owner, firsts = members.owner[run], np.flatnonzero(np.diff(run, prepend=-1))
    values, allowed = members.table[index], _NEAR * (greatest - least)[owner]
    on_face = [values <= least[owner] + allowed, values >= greatest[owner] - allowed]
    is_box = np.ones(len(members.start), bool)
    for (j, k), (one, other) in product(
        combinations(range(ranges.shape[1]), 2), product(on_face, repeat=2)
    ):
        is_box &= np.logical_or.reduceat(one[:, j] & other[:, k], firsts)
        if members.per_set(np.logical_or, is_box).mean() < 1 - _FEW:
            return False
    return True


def _have_gaps(members: Members) -> bool:
    """Whether sets of one number, known only by pilot draws, miss values between their ends."""
    if members.are_pieces:
        return False
    least, greatest = np.moveaxis(members.stored.bounds(members.names[0]).values, -1, 0)
    for value in np.linspace(least.min(), greatest.max(), _PROBES)[:, None]:
        is_held = has_member(members, value, value).reshape(least.shape)
        if ((least < value) & (value < greatest) & ~is_held).mean() > _FEW:
            return True
    return False
