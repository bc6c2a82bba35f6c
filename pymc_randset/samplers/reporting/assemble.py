"""Turn a `Report` of pieces into `DrawnSets`, with named bounds and members for whole sets.

Every sampler but the discrete one ends here. So this is also where their shared faults are found:
searches that did not settle, ranges in doubt, and chains that mixed badly.
``docs/reference/format.md`` describes the stored arrays, in which each piece is a *run* of
consecutive members.
"""

from typing import NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.outline import MAX_UNSETTLED
from pymc_randset.geometry.proof import PROVED
from pymc_randset.geometry.ranges import MANY_PEAKS, MAX_DOUBTFUL, Quality, looseness
from pymc_randset.geometry.target import FEW
from pymc_randset.model.variables import Variables
from pymc_randset.numerics import mixing
from pymc_randset.results.storage import DrawnSets
from pymc_randset.samplers.reporting.report import Report


def per_set(report: Report) -> tuple[Array, Array]:
    """Return each set's bounds over all its pieces, and the index of its first piece."""
    order = np.argsort(report.owner, kind="stable")
    starts = np.flatnonzero(np.diff(report.owner[order], prepend=-1))
    bounds = report.bounds[order]
    if len(starts) < len(order):
        bounds = np.stack(
            [
                np.minimum.reduceat(bounds[..., 0], starts),
                np.maximum.reduceat(bounds[..., 1], starts),
            ],
            axis=-1,
        )
    return bounds, order[starts]


def assemble(report: Report, variables: Variables, chains: int) -> DrawnSets:
    """Return the reported sets in the stored form, to be split into `chains` equal chains."""
    table, first = per_set(report)
    bounds = variables.split(variables.set_valued + variables.varying, table)
    points = variables.split(variables.set_valued + variables.with_members, report.points)

    # List the pieces in the order of their sets. The members stay where they are, and each piece
    # points to its own.
    stops, order = np.cumsum(report.point_count), np.argsort(report.owner, kind="stable")
    columns = {
        "run_set": report.owner,
        "run_start": stops - report.point_count,
        "run_stop": stops,
        "run_complete": np.ones(len(report), np.int8),
        "run_excess": report.excess,
    }
    runs: dict = {key: ("run", values[order]) for key, values in columns.items()}

    # A variable that is constant over a set is evaluated once, at the anchor of its first piece.
    held = variables.at(variables.pointwise, report.z[first])
    for name, values in held.items():
        bounds[name] = np.stack([values, values], axis=-1)
        if hasattr(variables.graphs[name].tag, "stands_for"):
            # A score is no variable of the user's, but joint questions need it.
            axes = [f"{name}_axis_{k}" for k in range(values.ndim - 1)]
            runs[name] = (("run", *axes), values[report.owner[order]])
        elif variables.size(name) <= FEW:
            points[name] = values[np.repeat(report.owner, report.point_count)]

    # Add whatever describes the pieces beyond their members: facets, ellipsoids and constraints.
    if (d := variables.structure.d) > 2 or report.ellipsoids.size or len(report.constraints):
        # Unlabelled, so that selecting labels cannot set the members against their facets.
        runs["point_coordinates"] = (("run_point", "coordinate"), report.points[:, :d])
    if len(report.facets):
        ends = np.cumsum(report.facet_count)
        runs |= {
            "facet_start": ("run", (ends - report.facet_count)[order]),
            "facet_stop": ("run", ends[order]),
        }
        runs |= {
            "facet_normal": (("facet", "coordinate"), report.facets[:, :-1]),
            "facet_offset": ("facet", report.facets[:, -1]),
        }
    if report.ellipsoids.size:
        runs["ellipsoid_centre"] = (("run", "coordinate"), report.ellipsoids[order, 0])
        axes = ["run", "coordinate", "other_coordinate"]
        runs["ellipsoid_precision"] = (axes, report.ellipsoids[order, 1:])
    if len(report.constraints):
        runs |= _constraints(report, order)

    # Last come the faults, and each piece's own bounds if any set has several.
    drawn = DrawnSets(chains, {name: bounds[name] for name in variables.requested}, points, runs)
    drawn.held = held
    if (share := 1 - report.settled.mean()) > MAX_UNSETTLED:
        drawn.faults["search"] = (
            f"The search for a set's extremes did not settle in {share:.0%} of the sets, so the "
            "bounds may be too narrow. Make the model smooth and free of numerical noise (tighten "
            "a solver's tolerance, say), or narrow the priors. For posterior sets of row evidence "
            "with no precise prior and no exact reading, method='discrete' needs no search."
        )
    if len(report) > len(table):
        pieces = variables.split(variables.set_valued + variables.varying, report.bounds[order])
        drawn.pieces = {name: pieces[name] for name in variables.with_members}
    _judge_ranges(drawn, report, variables)
    return drawn


def _constraints(report: Report, order: Array) -> dict:
    """Return the variables of the runs group that define curved pieces."""
    ends = np.cumsum(report.constraint_count)
    number, threshold, slack = report.constraints.T
    # A file cannot hold a dimension of no length.
    precise = {"run_precise": (("run", "precise_coordinate"), report.precise[order])}
    return (precise if report.precise.size else {}) | {
        "run_margin": ("run", report.slack_scale[order]),
        "constraint_start": ("run", (ends - report.constraint_count)[order]),
        "constraint_stop": ("run", ends[order]),
        "constraint_number": ("constraint", number.astype(np.int32)),
        "constraint_level": ("constraint", threshold),
        "constraint_slack": ("constraint", slack),
    }


def _judge_ranges(drawn: DrawnSets, report: Report, variables: Variables) -> None:
    """Note how each varying variable's range is known, and warn if that is not good enough."""
    tables = (
        report.quality,
        report.slack,
        np.diff(report.bounds[:, variables.structure.d :])[..., 0],
    )
    qualities, slacks, widths = (variables.split(variables.varying, table) for table in tables)
    for name in variables.varying:
        quality = qualities[name]
        # A few doubtful ranges still count as searched. Too many are a fault, below.
        worst = Quality(min(quality.max(initial=0), Quality.SEARCHED))
        notes = drawn.notes[name] = {"range": worst.name.lower()}
        if name in variables.affine:
            notes["affine"] = 1
        slack = looseness(slacks[name] * (quality > Quality.PROVED).any(0), widths[name])
        if slack > PROVED or worst == Quality.ENCLOSED:
            notes["range_slack"] = slack
        doubtful = (quality == Quality.DOUBTFUL).mean(0)
        if doubtful.max(initial=0) > MAX_DOUBTFUL:
            element = variables.element_name(name, int(doubtful.argmax()))
            drawn.faults.setdefault(
                "range",
                f"'{element}' is too rough or has too many steps for its range over each set to be "
                "found reliably, so its bounds may be too narrow. Bound a smoother quantity (a "
                "margin, and not whether it is exceeded), or split wide focal sets. " + MANY_PEAKS,
            )


class ChainQuality(NamedTuple):
    """The least ESS and the greatest R-hat, and the coordinate that mixed worst."""

    ess: float
    r_hat: float
    worst: int


def chain_quality(bounds: Array, precise: Array, chains: int) -> ChainQuality:
    """Return how well the chains mixed, by the sets' ends and precise coordinates.

    `bounds` is (sets, d, 2) and `precise` is (sets, precise coordinates), one chain after another.
    """
    shape = chains, len(bounds) // chains
    diagnostics = (
        mixing.of_bounds(bounds.reshape(*shape, *bounds.shape[1:])),
        mixing.ess_and_r_hat(precise.reshape(*shape, precise.shape[1])),
    )
    ess, r_hat = (np.append(*pair) for pair in zip(*diagnostics, strict=True))
    # A set-valued coordinate has two ends, and a precise one has one value.
    coordinates = np.append(
        np.arange(bounds.shape[1]).repeat(2), bounds.shape[1] + np.arange(precise.shape[1])
    )
    return ChainQuality(
        float(np.nan_to_num(ess).min()),
        float(np.where(np.isnan(r_hat), 1.0, r_hat).max()),
        int(coordinates[mixing.worst(ess, r_hat)]),
    )


def judge_chains(
    drawn: DrawnSets, variables: Variables, quality: ChainQuality, remedy: str
) -> None:
    """Store the chains' diagnostics, and add a fault that ends with `remedy` if they are poor."""
    ess, r_hat, worst = quality
    drawn.attrs |= {"min_ess": ess, "max_r_hat": r_hat}
    if ess < mixing.MIN_ESS or r_hat > mixing.MAX_R_HAT:
        drawn.faults["chains"] = (
            "The chains that drew the sets mixed poorly, worst of all for "
            f"'{variables.coordinate_name(worst)}': the least effective sample size is {ess:.0f}, "
            f"and the greatest R-hat is {r_hat:.3f}. The bounds therefore have a large Monte Carlo "
            f"error. {remedy}"
        )
