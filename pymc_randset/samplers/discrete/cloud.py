"""Fill the gaps in the cloud, draw its subsets, and judge whether it is fine enough."""

import numpy as np

from pymc_randset.arrays import LARGE_CHUNK, chunks
from pymc_randset.common import Array
from pymc_randset.samplers.discrete import karp_luby
from pymc_randset.samplers.job import Job, require_memory
from pymc_randset.samplers.modes import Modes, around_modes, in_narrow_parts
from pymc_randset.sources.problem import Problem
from pymc_randset.storage import Drawn

#: The cloud is too coarse beyond this missing share of the width, or share of one-point sets.
MAX_DEFICIT, MAX_SINGLETONS = 0.05, 0.25
#: Up to this many values of discrete parameters are all listed.
_MOST_VALUES = 50_000
#: Room for the points that are added to the cloud.
_ADDED = 12_000.0
#: A point within this share of a deviation from the cloud's box is near it.
_NEAR = 0.25
#: Independent sets are stored as this many chains, so that R-hat is defined.
_CHAINS = 4


def refusal(job: Job) -> str | None:
    """Return why this method would be wrong for the model, if it would."""
    if precise := job.fit.structure.precise:
        return (
            f"'{precise[0].name}' has a precise prior, so no two cloud points share its value and "
            "every set would be one point"
        )
    if exact := [readings.name for readings in job.fit.readings if readings.exact.any()]:
        return (
            f"'{exact[0]}' has exact readings of a continuous variable, so no cloud point lies in "
            "a set"
        )
    return None


def numbers_needed(job: Job) -> float:
    return (len(job.fit.cloud) + _ADDED) * (
        4 * job.fit.problem.size + 2 * sum(map(job.variables.size, job.variables.graphs))
    )


def all_values(problem: Problem) -> Array | None:
    """Return every point that the priors allow, if those are few."""
    if not problem.frozen.all():
        return None
    values = [found for _, found in sorted(problem.isolated_values().items())]
    if np.prod([float(len(v)) for v in values]) > _MOST_VALUES:
        return None
    return np.stack(np.meshgrid(*values), axis=-1).reshape(-1, problem.d)


def _added_points(job: Job, modes: Modes) -> tuple[Array, Array, dict[str, str]]:
    """Return more points around the modes, points in missed focal sets, and any fault."""
    fit, problem, rng = job.fit, job.fit.problem, job.rng("added points")
    added, around = all_values(problem), fit.cloud[:0]
    if added is None:
        # A piece that holds no point is lost whole, so the tails get more than their share.
        around = around_modes(problem, fit.cloud, modes, 0.5, rng)
        added = in_narrow_parts(problem, np.concatenate([fit.cloud, around]), rng)
    added = added[problem.log_prior(added) > -np.inf]
    if not fit.reuses or len(modes):
        return around, added, {}
    # The black box is not to run again, so these points cannot be added; say so if they are near.
    reach = _NEAR * problem.scale
    near = ((added > fit.cloud.min(0) - reach) & (added < fit.cloud.max(0) + reach)).all(1)
    known = np.isin(added, fit.cloud).all(1)
    missed = (
        "The cloud has few or no points in some focal sets, and the stored responses do not "
        "cover them, so the bounds may be wrong. Use method='vertex'."
    )
    return around, added[:0], {"resolution": missed} if (near & ~known).any() else {}


def run(job: Job, modes: Modes) -> Drawn | None:
    """Return None if the sources allow no point of the cloud."""
    fit, problem, variables = job.fit, job.fit.problem, job.variables
    require_memory(numbers_needed(job), "Use method='vertex', or thin the draws in `idata`.")
    around, added, faults = _added_points(job, modes)
    every = np.concatenate([fit.cloud, around, added])
    first = np.sort(np.unique(every, axis=0, return_index=True)[1])
    points, own = every[first], first[first < len(fit.cloud)]
    sides = np.concatenate([fit.sides_at(own), problem.sides(points[len(own) :])])
    thinnable = first < len(every) - len(added)
    members = karp_luby.sample(
        problem, points, sides, thinnable, job.draws, job.seed("discrete"), job.runner
    )
    if members is None:
        return None
    # Stored responses describe the fitted data only, and the cloud's own points only.
    reusable = variables.structure is fit.structure and len(points) == len(own)
    stored = {v: values[own][members.order] for v, values in fit.stored.items() if reusable}
    values = variables.at(list(variables.graphs), points[members.order], stored)
    bounds = {name: _bounds(values[name], members, job.draws) for name in variables.requested}
    coarse = members.deficit > MAX_DEFICIT or members.singletons > MAX_SINGLETONS
    if coarse:
        short = (
            f"by about {members.deficit:.0%}"
            if members.singletons < MAX_SINGLETONS
            else f"and {members.singletons:.0%} of the sets hold one point"
        )
        faults["resolution"] = (
            f"The cloud of {len(points):,} points is too coarse for the sets: the bounds are too "
            f"narrow {short}. Use method='vertex', or take many more draws in pm.sample."
        )
    searched = (
        "not searched, to spare the model"
        if fit.reuses and not len(modes)
        else f"{len(modes)} found and added"
    )
    attrs = {
        "method": "discrete",
        "cloud_points": len(points),
        "missing_width": members.deficit,
        "singleton_share": members.singletons,
        "other_modes": searched,
    }
    attrs |= {
        "log_one_minus_conflict": members.log_agreement,
        "log_one_minus_conflict_is": "lower bound" if faults else "estimate",
    }
    attrs["exhaustive"] = int(all_values(problem) is not None)
    runs = {
        key: ("run", getattr(members, key).astype(np.int32))
        for key in ("run_set", "run_start", "run_stop")
    }
    quality = "proved" if attrs["exhaustive"] else "searched"
    notes = {name: {"range": quality} for name in variables.varying}
    chains = 1 if job.draws % _CHAINS else _CHAINS
    return Drawn(chains, bounds, values, runs, attrs, faults, notes=notes)


def _bounds(values: Array, members: karp_luby.Members, draws: int) -> Array:
    table = values.reshape(len(values), -1)
    table, bounds = np.concatenate([table, table[:1]]), np.empty((draws, table.shape[1], 2))
    edges, starts = (
        np.column_stack([members.run_start, members.run_stop]).ravel(),
        np.searchsorted(members.run_set, np.arange(draws)),
    )
    for part in chunks(table.shape[1], len(edges), LARGE_CHUNK):
        for end, extreme in enumerate((np.minimum, np.maximum)):
            bounds[:, part, end] = extreme.reduceat(
                extreme.reduceat(table[:, part], edges)[::2], starts
            )
    return bounds.reshape(draws, *values.shape[1:], 2)
