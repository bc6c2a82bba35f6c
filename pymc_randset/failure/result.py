"""Turn the ends of each limit state into the stored groups, and say what is wrong with them.

Only the range of `pf` over each set is known. So each set is stored as the box of its bounds, with
two corners as its members, and a question about several years together errs outward.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from pymc_randset.common import Array
from pymc_randset.distributions.prior import labels_of
from pymc_randset.failure.design_points import CORNERED
from pymc_randset.failure.ends import Ends
from pymc_randset.failure.estimate import BEYOND, hazard
from pymc_randset.failure.limit_state import LimitState
from pymc_randset.failure.setting import Setting
from pymc_randset.geometry.ranges import MAX_DOUBTFUL
from pymc_randset.graph.batch import depends_on
from pymc_randset.inputs.labels import label_attrs, unused
from pymc_randset.model.structure import unflatten, users_name
from pymc_randset.numerics.differences import finite_differences, relative_step
from pymc_randset.results import storage
from pymc_randset.results.findings import Algorithm, Finding

#: The share of a failure probability that may rest on an undefined margin without a warning.
_MOST_UNDEFINED = 0.02
#: Up to this index, plain draws would meet any way to fail that matters.
_UNAIDED = 2.5
#: With up to this many scores, the scatter alone finds every way to fail.
_FEW_SCORES = 2
#: At a smooth design point, the cosine between it and the slope there is at least this.
_ALIGNED = 0.98
#: A score plays no part at a design point if it is at most this share of that point's distance.
#: An emulator's slopes are never quite 0, so it is allowed the second.
_IDLE, _IDLE_IF_EMULATED = 1e-3, 0.02
#: A simulator's runs surely reach the corners of only this many idle inputs.
_CORNERED_BY_RUNS = 2


class Outcome(NamedTuple):
    """An answer, before it is stored."""

    drawn: storage.DrawnSets
    #: The dimensions of the event.
    dims: tuple[str, ...]
    #: The groups that describe the ends, and the ends themselves for each element of the event.
    groups: dict[str, xr.Dataset]
    ends: Sequence[Ends]


def dims_of_event(setting: Setting, shape: tuple[int, ...]) -> tuple[str, ...]:
    """Return the model's dimension for each axis of the event, where that is beyond doubt.

    It is the one of that length among the dimensions of the event's arguments. If they have none,
    it is the one among those that no random variable uses.
    """
    model, dims = setting.structure.model, list[str]()
    of_variables = model.named_vars_to_dims
    own = {dim for name in setting.function.names.values() for dim in of_variables.get(name, ())}
    random = [variable.name for variable in model.basic_RVs]
    spare = set(model.coords) - {dim for name in random for dim in of_variables.get(name, ())}
    for axis, length in enumerate(shape):
        fitting = [
            [dim for dim in group - set(dims) if len(model.coords.get(dim) or ()) == length]
            for group in (own, spare)
        ]
        found = fitting[0] or fitting[1]
        dims.append(found[0] if len(found) == 1 else f"pf_dim_{axis}")
    return tuple(dims)


def faults_of(ends: Ends, limit: LimitState, rtol: float, name: str) -> dict[str, str]:
    """Return what is wrong with the ends of one limit state, which messages call `name`."""
    faults, direct = {}, list(ends.estimates.values())
    smooth = "Return a smooth margin that grows toward failure, such as `load - strength`"
    if ends.doubtful > MAX_DOUBTFUL:
        faults["range"] = (
            f"{name} is too rough a function of the parameters for its extremes to be found "
            "reliably, so its bounds may be too narrow. Split the parameters' intervals and ask "
            "about each part, or ask about each way to fail by itself."
        )
    errors = [own.error * hazard(own.beta) for own in direct if 0 < own.beta < BEYOND]
    if (worst := max(errors, default=0)) > rtol / 2:
        faults["error"] = (
            f"An end of {name} still has a relative standard error of {worst:.2g}, where `rtol` is "
            f"{rtol:g}. It was moved outward by twice that, which may be too little. {smooth}, or "
            "ask about each way to fail by itself."
        )
    blind = [own for own in direct if own.is_blind and own.beta > _UNAIDED]
    if any(own.is_limit for own in blind):
        faults["slope"] = (
            f"For some parameters no failure was found, and `event` has no slope that leads to "
            f"one. There {name} is given as 0 or as an upper limit, so its bounds may be far too "
            f"wide. {smooth}."
        )
    elif blind and limit.size > _FEW_SCORES:
        faults["slope"] = (
            "`event` has no slope that leads to failure, so a way to fail may have been missed, "
            f"and both bounds of {name} may be too low. {smooth}."
        )
    if any(own.is_banded for own in ends.made):
        faults["band"] = (
            f"Part of {name} may come from a condition in `event` or the model that seldom holds, "
            "and is only roughly estimated, so the bounds may be too narrow. Ask about that case "
            "by itself, with its variables drawn given the condition, and multiply by its chance."
        )
    if (idle := _idle_scores(ends, limit)) > (_CORNERED_BY_RUNS if limit.is_emulated else CORNERED):
        faults["hidden"] = (
            f"{idle} of the aleatory values play no part in the ways to fail that were found, and "
            "`event` does not show all its ways. One that needs many of those values at once may "
            f"have been missed, and both bounds of {name} may be too low. If there is such a way, "
            "ask about it by itself. If not, give `event` only the values that it needs."
        )
    if (share := max(own.undefined for own in ends.made)) > _MOST_UNDEFINED:
        faults["undefined"] = (
            f"The model or `event` is undefined in up to {share:.0%} of the outcomes that make up "
            f"{name}. Those count as failures, so both bounds may be too high. Define it for all "
            "values of the aleatory variables, or give those a distribution that keeps within its "
            "domain, such as a lognormal for a strength."
        )
    return faults


def _idle_scores(ends: Ends, limit: LimitState) -> int:
    """Count the scores that no known way to fail involves, unless the graph shows all the ways."""
    u = np.vstack([points for own in ends.made for points in (own.design_points, own.leads)])
    if limit.shows_all_ways or not len(u):
        return 0
    share = _IDLE_IF_EMULATED if limit.is_emulated else _IDLE
    return int((np.abs(u) <= share * np.linalg.norm(u, axis=1, keepdims=True)).all(0).sum())


def drawn_sets(
    setting: Setting,
    limits: Sequence[LimitState],
    all_ends: Sequence[Ends],
    shape: tuple[int, ...],
    rtol: float,
) -> storage.DrawnSets:
    """Return the range of `pf` and `beta` over each set, with the faults of the sets and ends."""
    pieces, plain = setting.pieces, setting.drawn
    of_pieces = np.stack([ends.outward(rtol) for ends in all_ends], axis=1)[pieces.back]
    count = pieces.owner.max() + 1
    beta = np.tile([np.inf, -np.inf], (count, len(all_ends), 1))
    np.minimum.at(beta[..., 0], pieces.owner, of_pieces[..., 0])
    np.maximum.at(beta[..., 1], pieces.owner, of_pieces[..., 1])
    beta = beta.reshape(count, *shape, 2)
    bounds = {"pf": special.ndtr(-beta[..., ::-1]), "beta": beta}
    corners = {"pf": bounds["pf"], "beta": beta[..., ::-1]}
    points = {k: np.moveaxis(v, -1, 1).reshape(2 * count, *shape) for k, v in corners.items()}
    first = 2 * np.arange(count)
    runs = {"set": first // 2, "start": first, "stop": first + 2, "excess": np.zeros(count)}
    runs["complete"] = np.ones(count, np.int8)
    attrs = {k: v for k, v in plain.attrs.items() if k not in ("ordered", "pinned", "stand_ins")}
    if attrs["method"] == "discrete":
        # What is stored now are whole intervals, and no lists of points.
        attrs |= Algorithm.REJECTION.attrs
    aleatory = [users_name(score) for score in setting.scores]
    attrs |= {"set_valued": "[]", "aleatory": json.dumps(aleatory), "rtol": rtol}
    notes = setting.notes | {"range": "searched"}
    drawn = storage.DrawnSets(
        plain.chains,
        bounds,
        points,
        {f"run_{key}": ("run", values) for key, values in runs.items()},
        attrs,
        dict(plain.faults),
        notes={"pf": notes | {"limits": [0.0, 1.0]}, "beta": dict(notes)},
        whole=plain.whole,
    )
    faults, dims = dict[str, str](), dims_of_event(setting, shape)
    coords = setting.structure.model.coords
    for index, ends, limit in zip(np.ndindex(shape), all_ends, limits, strict=True):
        labels = [str(coords[d][k] if d in coords else k) for d, k in zip(dims, index, strict=True)]
        name = f"'pf[{', '.join(labels)}]'" if shape else "'pf'"
        faults = faults_of(ends, limit, rtol, name) | faults
    made = sum(len(ends.made) for ends in all_ends)
    passed = (
        f"The failure probability was estimated at {made:,} values of the parameters. Fresh "
        "estimates bore out its extremes, and subset simulation found no further way to fail."
    )
    drawn.record("failure", Finding(not faults, " ".join(faults.values()) or passed))
    return drawn


def design_groups(
    setting: Setting, limits: Sequence[LimitState], all_ends: Sequence[Ends], shape: tuple[int, ...]
) -> dict[str, xr.Dataset]:
    """Return the parameters, the design point and its importance factors at each end of `pf`.

    Of many sets, each end is taken from the set in which it has its median value.
    """
    structure, model, points, factors = setting.structure, setting.structure.model, [], []
    for limit, ends in zip(limits, all_ends, strict=True):
        # The greatest index is the least probability.
        for side in (1, 0):
            x, found = ends.x[ends.middle[side], side], ends.estimates[ends.middle[side], side]
            u = np.vstack([found.design_points, np.full(limit.size, np.nan)])[0]
            points.append(np.append(x, u))
            factors.append(_importance(limit, x, u))
    table = np.array(points)
    is_missing = np.isnan(table).any(1)
    graphs = [model[name] for name in setting.function.names.values()]
    read = depends_on(graphs, structure.free, [*structure.free, *structure.observed])
    names = dict.fromkeys(getattr(rv.tag, "fitted_name", users_name(rv)) for rv in read)
    variables = [model[name] for name in names if name in model.named_vars]
    at_ends = structure.function(variables)(*unflatten(np.nan_to_num(table), structure.shapes))
    values = {
        variable.name: np.broadcast_to(own, (len(table), *own.shape[1:])).astype(float)
        for variable, own in zip(variables, at_ends, strict=True)
    }
    aleatory = [users_name(score) for score in setting.scores]
    design = {name: values.pop(name) for name in aleatory}
    for own in design.values():
        own[is_missing] = np.nan
    shares = unflatten(np.array(factors), structure.shapes[-len(aleatory) :])
    groups = {"extremes": values, "design_point": design}
    groups["importance"] = dict(zip(aleatory, shares, strict=True))
    return {name: _labelled(setting, own, shape) for name, own in groups.items() if own}


def _importance(limit: LimitState, x: Array, u: Array) -> Array:
    """Return each aleatory value's share in the variance of the margin, linearised at `u`.

    For independent variables these are the squared direction cosines of FORM. For dependent ones
    they are those of the variables themselves, and not of their scores (Der Kiureghian 2005).
    """
    if np.isnan(u).any():
        return u

    def both(_: Array, at: Array) -> Array:
        return np.column_stack([limit.at(x, at), limit.aleatory.function(limit.rows(x, at))])

    ends = u[None] + relative_step(limit.traits.noisy)
    slopes = finite_differences(both, u[None], np.arange(len(u)), ends)[1][0]
    spreads = np.linalg.norm(slopes[:, 1:], axis=0)
    # A discrete variable has no slope, and the direction of the design point then stands in.
    is_smooth = np.isfinite(slopes).all() and spreads.all() and slopes[:, 0].any()
    # It does so too at a corner, as of a parallel system, where the slope points elsewhere.
    if is_smooth and abs(slopes[:, 0] @ u) >= _ALIGNED * np.linalg.norm(
        slopes[:, 0]
    ) * np.linalg.norm(u):
        u = np.linalg.lstsq(slopes[:, 1:] / spreads, slopes[:, 0])[0]
    return u**2 / (u**2).sum()


def _labelled(setting: Setting, values: Mapping[str, Array], shape: tuple[int, ...]) -> xr.Dataset:
    """Return variables with the dimensions of the event, then ``bound``, and then their own."""
    model, leading = setting.structure.model, (*dims_of_event(setting, shape), "bound")
    arrays = {}
    for name, own in values.items():
        given = model.named_vars_to_dims.get(name) or (None,) * (own.ndim - 1)
        own_dims = tuple(dim or f"{name}_dim_{k}" for k, dim in enumerate(given))
        labels: list[Any] = [model.coords.get(dim) for dim in (*leading, *own_dims)]
        labels[len(shape)] = storage.BOUND
        dims = [*leading, *[unused(dim, leading) for dim in own_dims]]
        coords = {
            dim: [str(v) if isinstance(v, tuple) else v for v in known]
            for dim, known in zip(dims, labels, strict=True)
            if known is not None
        }
        arrays[name] = xr.DataArray(own.reshape(*shape, 2, *own.shape[1:]), coords, dims)
        if meanings := labels_of(model[name]):
            arrays[name].attrs |= label_attrs(meanings, own_dims, model.coords)
    return xr.Dataset(arrays)
