"""The range of a user's function over each stored set, without the model."""

import inspect
import keyword
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pymc_randset.common import Array, warn
from pymc_randset.stats.members import Geometry, Pieces
from pymc_randset.storage import Stored

_STEPS = np.array([1.0, 0.5, 0.2, 0.06, 0.015, 0.003])
_PROBES = 192


def variables_of(function: Callable, stored: Stored, argument: str) -> dict[str, str]:
    """Return the stored variable that each of a function's arguments names."""
    if not callable(function):
        raise TypeError(
            f"`{argument}` must be a function of the variables, such as lambda E, q: q / E > 1.1."
        )
    parameters = inspect.signature(function).parameters.values()
    known = [str(name) for name in stored.points.data_vars]
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return {name: name for name in known}
    spellings = _spellings([*known, *map(str, stored.sets.data_vars)])
    names = [p.name for p in parameters if p.default is p.empty or p.name in known]
    if not names or (unknown := [name for name in names if name not in spellings]):
        choices = [
            repr(name) + f" (write {_spelt(name)})" * (name != _spelt(name)) for name in known
        ]
        raise ValueError(
            f"The arguments of `{argument}` must be named after variables, from "
            f"{', '.join(choices)}; it has {names and unknown}. Any variable can also be read "
            "as in lambda **v: v['name']."
        )
    return {name: spellings[name] for name in names}


def _spelt(name: str) -> str:
    """Return a variable's name as a Python argument."""
    name = re.sub(r"\W|^(?=\d)", "_", unicodedata.normalize("NFKC", name))
    return name + "_" * keyword.iskeyword(name)


def _spellings(names: Sequence[str]) -> dict[str, str]:
    """Return the variable that each argument stands for; one that fits two stands for neither."""
    counts = Counter(map(_spelt, set(names)))
    return {_spelt(n): n for n in names if counts[_spelt(n)] == 1} | {n: n for n in names}


def on_table(
    function: Callable, geometry: Geometry, names: Mapping[str, str], argument: str
) -> Callable[[Array], Array]:
    """Return `function` as one of rows of the geometry's table, with its result checked."""

    def call(table: Array) -> Array:
        flat = table.reshape(-1, table.shape[-1])
        arguments = geometry.as_arguments(flat)
        values = np.asarray(function(**{key: arguments[name] for key, name in names.items()}))
        if values.shape not in ((), (len(flat),)):
            raise ValueError(
                f"`{argument}` returned shape {values.shape} for {len(flat)} points. Each "
                "variable has the points along its first axis, so write x[:, 0] for a vector's "
                "first component, and return one value for each point."
            )
        if values.dtype.kind == "f" and np.isnan(values).any():
            at = {name: arguments[name][np.isnan(values).argmax()] for name in names.values()}
            raise ValueError(f"`{argument}` is NaN at {at}. Define it over the whole set.")
        return np.broadcast_to(values, len(flat)).reshape(table.shape[:-1])

    return call


def extremes(geometry: Geometry, function: Callable[[Array], Array]) -> Array:
    """Return the least and greatest value over each set: (chain, draw, 2)."""
    at_points = function(geometry.table)
    ends = [
        geometry.per_run(extreme, at_points.astype(float)) for extreme in (np.minimum, np.maximum)
    ]
    if geometry.convex and (geometry.stop - geometry.start).max() > 1:
        rng, coarse = np.random.default_rng(0), np.stack(ends, axis=-1)
        stepped = True
        for pieces in geometry.pieces(2 * _PROBES):
            probes = _probes(pieces, rng)
            values = function(probes).astype(float)
            stepped = stepped and len(np.unique(values[:50])) <= 8
            for end, sign in enumerate((-1, 1)):
                half = (sign * values[:, ::2]).max(1)
                best = (
                    (sign * values).max(1)
                    if at_points.dtype == bool
                    else _climb(pieces, function, sign, probes, values)
                )
                ends[end][pieces.run] = sign * np.maximum(sign * ends[end][pieces.run], best)
                coarse[pieces.run, end] = sign * np.maximum(sign * coarse[pieces.run, end], half)
        if stepped:
            _check_probing(np.stack(ends, axis=-1), coarse)
    return np.stack(
        [geometry.per_set(np.minimum, ends[0]), geometry.per_set(np.maximum, ends[1])], axis=-1
    )


def _check_probing(full: Array, half: Array) -> None:
    """A function of a few values has no slope to follow, so see if more probes find more."""
    gained = (full != half).any(1).sum()
    if gained > 3 + 0.03 * min((full[:, 1] > full.min()).sum(), (full[:, 0] < full.max()).sum()):
        warn(
            "The event is small or thin beside the sets, and probing them still finds new cases, "
            "so the bounds may be too narrow. Return a margin that is at least 0 where the event "
            "holds, instead of True or False; a margin is searched directly."
        )


def _probes(pieces: Pieces, rng: np.random.Generator) -> Array:
    """Return points all over each piece, its corners and edges included."""
    corners, (count, _, columns) = pieces.points, pieces.points.shape
    width = np.ptp(corners, axis=1, keepdims=True)
    directions = rng.standard_normal((count, _PROBES // 2, columns)) / np.where(
        width > 0, width, np.inf
    )
    if pieces.polytopes is not None and columns > 2:
        directions[:, ::3] *= (
            width  # A sum of variables in one unit leans another way than one of shares.
        )
    corners = pieces.highest(directions)
    picks = np.take_along_axis(
        corners[:, :, None], rng.integers(corners.shape[1], size=(count, _PROBES, 3, 1)), axis=1
    )
    weights = rng.dirichlet(np.ones(3), (count, _PROBES)) * (
        rng.random((count, _PROBES, 1)) < [1.0, 1.0, 0.6]
    )
    inside = picks[:, :, 0] + (
        (picks - picks[:, :, :1]) * (weights / weights.sum(-1, keepdims=True))[..., None]
    ).sum(2)
    return np.concatenate([corners, inside], axis=1)


def _climb(
    pieces: Pieces, function: Callable[[Array], Array], sign: int, probes: Array, values: Array
) -> Array:
    """From the best probe, step toward whichever corner raises the signed function most."""
    every, columns = np.arange(len(probes)), probes.shape[-1]
    x, best = probes[every, (sign * values).argmax(1)], (sign * values).max(1)
    centre, span = probes.mean(1), np.ptp(values, axis=1)
    step = 1e-5 * np.ptp(probes, axis=1)
    for _ in range(30):
        inward = np.where(x > centre, -step, step)
        slopes = (
            sign * function(x[:, None] + inward[:, None] * np.eye(columns)) - best[:, None]
        ) / np.where(step > 0, inward, np.inf)
        targets = np.concatenate([pieces.highest(slopes[:, None]), pieces.points[:, :8]], axis=1)
        trial = (x[:, None, None] + _STEPS[:, None] * (targets - x[:, None])[:, :, None]).reshape(
            len(x), -1, columns
        )
        found = sign * function(trial)
        gain = found.max(1) - best
        x, best = (
            np.where(gain[:, None] > 0, trial[every, found.argmax(1)], x),
            np.maximum(best, found.max(1)),
        )
        if not (gain > 1e-5 * span).any():
            break
    return best
