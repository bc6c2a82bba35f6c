"""Draw sets as subsets of the pilot draws, and judge whether those are dense enough.

The run has three stages. It adds points where the pilot draws have gaps: around other modes, and in
narrow focal sets. It draws the subsets, by `karp_luby`. Then it bounds each variable by its
extremes over each subset. This is the method of Hoang and Matthies (2018), with the added points
and the checks as this package's own; see ``docs/explanation/method.md``.

Every point of a subset is a true member of its set, so the bounds err narrow. They are exact if the
parameters have so few values that all can be listed. Otherwise we estimate the width that is
missing (see `widths`), check that the pilot draws reach the posterior's tails, and record a fault
if either falls short.
"""

from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array
from pymc_randset.model.variables import Variables
from pymc_randset.numerics.arrays import row_keys
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.results.findings import Algorithm
from pymc_randset.results.storage import DrawnSets
from pymc_randset.samplers.capacity import settled_pilot
from pymc_randset.samplers.discrete import karp_luby, widths
from pymc_randset.samplers.discrete.between import HIDDEN, hides_extremes
from pymc_randset.samplers.discrete.narrow import in_narrow_parts
from pymc_randset.samplers.job import Job, require_memory
from pymc_randset.samplers.modes import Modes, around_modes
from pymc_randset.samplers.shortfall import MAX_SHORTFALL
from pymc_randset.sources.problem import Problem

#: The points are too coarse if over this share of the sets hold only one. They are also too coarse
#: if they miss more width than `MAX_SHORTFALL`, which any audit allows.
_MAX_SINGLETONS = 0.25
#: Sets that lack no more than this share of their width are still better than chains that failed.
_NEARLY = 0.05
#: This many pilot draws are moved by Metropolis steps, to see where the posterior lies.
_MOVED = 500
#: At most this share of them may end further out than all the points.
_MAX_BEYOND = 0.02
#: Up to this many values of discrete parameters are all listed.
_MOST_VALUES = 50_000
#: The estimate of memory leaves room for this many added points.
_ADDED = 12_000.0
#: A point is near the pilot draws if it is within this many standard deviations of their box.
_NEAR = 0.25
#: Independent sets are stored as this many chains, so that R-hat is defined.
_CHAINS = 4


@dataclass
class Subsets(DrawnSets):
    """Sets that are drawn as subsets of a list of points."""

    #: Whether those points miss whole regions, which is a worse fault than being too few.
    misses_regions: bool = False


def refusal(job: Job) -> str | None:
    """Return why this method would be wrong for the model, if it would."""
    if precise := job.fit.structure.precise:
        return (
            f"'{precise[0].name}' has a precise prior, so no two draws of pm.sample share its "
            "value and every set would be one point"
        )
    if exact := [readings.name for readings in job.fit.readings if readings.exact.any()]:
        return (
            f"'{exact[0]}' has exact readings of a continuous variable, so no draw of pm.sample "
            "lies in a set"
        )
    return None


def numbers_needed(job: Job) -> float:
    """Return about how many numbers the tables of constraints and values at the points take."""
    values = sum(map(job.variables.size, job.variables.graphs))
    return (len(job.fit.pilot) + _ADDED) * (4 * job.fit.problem.size + 2 * values)


def all_values(problem: Problem) -> Array | None:
    """Return all combinations of the coordinates' values, if all are discrete and few."""
    if not problem.frozen.all():
        return None
    values = [of_coordinate for _, of_coordinate in sorted(problem.isolated_values().items())]
    if np.prod([float(len(v)) for v in values]) > _MOST_VALUES:
        return None
    return np.stack(np.meshgrid(*values), axis=-1).reshape(-1, problem.d)


def _added_points(job: Job, modes: Modes | None, or_vertex: str) -> tuple[Array, Array, list[str]]:
    """Return the points that fill the gaps between the pilot draws, and any fault.

    The first array has points around the modes. The second has points in focal sets that were
    missed, or else all the values of discrete parameters. `or_vertex` ends the fault's remedy.
    """
    fit, problem, rng = job.fit, job.fit.problem, job.rng("added points")
    added, around = all_values(problem), fit.pilot[:0]
    if added is None:
        # A piece that holds no point is lost whole, so the tails get more than their share.
        around = around_modes(problem, fit.pilot, modes, 0.5, rng) if modes else around
        added = in_narrow_parts(problem, np.concatenate([fit.pilot, around]), rng)
    added = added[problem.log_prior(added) > -np.inf]
    if not fit.has_stored_responses or modes:
        return around, added, []
    # The black box is not to run again, so these points cannot be added; say so if they are near.
    reach = _NEAR * problem.scale
    near = ((added > fit.pilot.min(0) - reach) & (added < fit.pilot.max(0) + reach)).all(1)
    known = np.isin(row_keys(added + 0.0), row_keys(fit.pilot + 0.0))
    missed = (
        "Some focal sets hold few or none of the draws of pm.sample, and the black box was not run "
        "again to fill them, so the bounds may be too narrow or misplaced. Take many more draws in "
        f"pm.sample (which helps unless those focal sets are points){or_vertex}."
    )
    return around, added[:0], [missed] if (near & ~known).any() else []


def run(job: Job, modes: Modes | None, has_alternative: bool = True) -> Subsets | None:
    """Return the sets with their faults, or None if the sources allow none of the points.

    `modes` is None if other modes were not sought. `has_alternative` says whether the vertex method
    can serve the model, so that a message may suggest it.
    """
    fit, problem, variables = job.fit, job.fit.problem, job.variables
    or_vertex = ", or use method='vertex'" * has_alternative
    require_memory(numbers_needed(job), f"Thin the draws in `idata`{or_vertex}.")

    # Gather the distinct points, with the pilot draws first, and draw the subsets.
    around, added, faults = _added_points(job, modes, or_vertex)
    with_repeats = np.concatenate([fit.pilot, around, added])
    first = np.sort(np.unique(with_repeats, axis=0, return_index=True)[1])
    points, from_pilot = with_repeats[first], first[first < len(fit.pilot)]
    constraints = np.concatenate(
        [fit.constraints_at(from_pilot), problem.constraints(points[len(from_pilot) :])]
    )
    members = karp_luby.sample(problem, points, constraints, job)
    if members is None:
        return None

    # Bound the variables over each subset. Stored responses can spare the model here, but they
    # describe the fitted data only, and the pilot draws only.
    reusable = variables.structure is fit.structure and len(points) == len(from_pilot)
    stored = {v: values[from_pilot][members.order] for v, values in fit.stored.items() if reusable}
    values = variables.at(list(variables.graphs), points[members.order], stored)
    job.runner.begin("Bounding the variables")
    spans = widths.Runs(members.run_set, members.run_start, members.run_stop)
    bounds = {name: widths.bounds_of(values[name], spans) for name in values}

    # Unless every possible point was listed, measure what the sets lack.
    listed = all_values(problem)
    missing, places, singletons = dict.fromkeys(bounds, 0.0), dict.fromkeys(bounds, 0), 0.0
    quarter, d = np.full(len(members.order), -1, np.int8), max(int((~problem.frozen).sum()), 1)
    if listed is None:
        quarter = widths.quarters(points[members.order], members.rank, added)
        for name in variables.set_valued + variables.varying:
            shares = widths.missing_shares(values[name], bounds[name], spans, quarter, d)
            missing[name] = float(shares.max(initial=0))
            places[name] = int(shares.argmax()) if shares.size else 0
        singletons = widths.singleton_share(spans, quarter)
        if (
            not fit.has_stored_responses
            and _share_beyond(problem, fit.pilot, points, job.rng("reach")) > _MAX_BEYOND
        ):
            faults.append(
                "The draws in `idata` are narrower than the posterior, as those of ADVI often are, "
                "so the sets lack their tails and the bounds are too narrow. Draw them with "
                f"pm.sample until it converges{or_vertex}."
            )
    misses_regions = bool(faults)
    loss = _loss(variables, missing, places, singletons)
    x, held = points[members.order], np.zeros((len(spans.owner), variables.outputs.noise))
    targets = variables.outputs.targets
    if any(hides_extremes(target, x, held, ~problem.frozen, spans) for target in targets):
        loss, misses_regions = HIDDEN, True
    if loss:
        faults.append(
            f"The sets of method='discrete' are lists of draws of pm.sample, and {len(points):,} "
            f"points are too few: {loss}. Take many more draws in pm.sample{or_vertex}."
        )

    # Put the result in the stored form.
    attrs = Algorithm.DISCRETE.attrs | {
        "cloud_points": len(points),
        "cloud_dimensions": d,
        "missing_width": max(missing.values()),
        "singleton_share": singletons,
        "other_modes": "not searched, to spare the model"
        if modes is None
        else f"{len(modes)} found" + " and added" * bool(len(around)),
        "log_one_minus_conflict": members.log_agreement,
        "log_one_minus_conflict_is": "lower bound" if faults else "estimate",
        "exhaustive": int(listed is not None and not faults),
    }
    runs = {
        key: ("run", getattr(members, key).astype(np.int32))
        for key in ("run_set", "run_start", "run_stop")
    } | {"point_quarter": ("run_point", quarter)}
    quality = "proved" if attrs["exhaustive"] else "searched"
    notes = {name: {"range": quality} for name in variables.varying}
    chains = 1 if job.draws % _CHAINS else _CHAINS
    bounds = {name: bounds[name] for name in variables.requested}
    drawn = Subsets(chains, bounds, values, runs, attrs, notes=notes, misses_regions=misses_regions)
    if faults:
        drawn.faults["resolution"] = " ".join(faults)
    return drawn


def _share_beyond(problem: Problem, pilot: Array, points: Array, rng: np.random.Generator) -> float:
    """Return the share of the posterior that lies further out than any of the `points`.

    That is outside their box, or beyond their greatest Mahalanobis distance. The estimate of
    missing width cannot show it, since every quarter of the points lacks the same tails.
    """
    moved = settled_pilot(problem, pilot[rng.permutation(len(pilot))[:_MOVED]], rng)
    if moved is None:
        return 0.0
    gaussian = GaussianApproximation.fit(points, problem.gaussian.sd)
    point_radii, moved_radii = (
        np.linalg.norm(gaussian.whiten(z - gaussian.mean), axis=1) for z in (points, moved)
    )
    is_outside = ((moved < points.min(0)) | (moved > points.max(0))).any(1)
    return float((is_outside | (moved_radii > point_radii.max())).mean())


def _loss(
    variables: Variables, missing: dict[str, float], places: dict[str, int], singletons: float
) -> str | None:
    """Say what the bounds lose by having too few points, if that is enough to be a fault.

    `missing` is the share of the width that each variable lacks, at its element in `places`.
    """
    worst = max(missing, key=missing.__getitem__)
    if singletons > _MAX_SINGLETONS:
        return f"the bounds are too narrow, and {singletons:.0%} of the sets hold one point"
    if missing[worst] > MAX_SHORTFALL:
        element = variables.element_name(worst, places[worst])
        return f"the bounds of '{element}' are too narrow by about {missing[worst]:.1%}"
    return None


def is_nearly_resolved(drawn: Subsets) -> bool:
    """Whether the sets have no fault, or none but a few percent of missing width."""
    is_close = drawn.attrs["missing_width"] <= _NEARLY
    return (
        not drawn.misses_regions and is_close and drawn.attrs["singleton_share"] <= _MAX_SINGLETONS
    )
