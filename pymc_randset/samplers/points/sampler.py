"""Sets that exact rows pin to points, drawn from the cloud with no chain over corners.

Summed over the rows that may bind, a corner's density is the cloud's times the volume of a
zonotope: ``Σ_B |det N_B|``, where N holds each exact row's slopes over its width. So the cloud is
moved under its own density until nothing drifts, weighed by that volume, and resampled.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.geometry.outline import POINT, outline
from pymc_randset.model.fit import Fit
from pymc_randset.numerics import mixing
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.results.storage import DrawnSets
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.particles import drifts, metropolis, resample
from pymc_randset.samplers.reporting.assemble import assemble, chain_quality, judge_chains
from pymc_randset.samplers.reporting.report import Report, of_points
from pymc_randset.samplers.shortfall import MAX_SHORTFALL
from pymc_randset.samplers.vertex.audit import Audit, audit, audited_count
from pymc_randset.samplers.vertex.blocks import TARGET_ESS, layout
from pymc_randset.sources.problem import Problem

#: The steps in each round of moves.
_ROUNDS = (4, 8, 16, 32, 64)
#: Weights whose effective size is under this share of their number leave the sets to the chains.
_EVEN = 0.6
#: From a cloud that ``pm.sample`` itself doubts, the moves go on until no coordinate keeps this
#: correlation with its start.
_FORGOTTEN = 0.25
#: Fewer particles than this give neither a frame to propose from nor a test of drift.
_FEWEST = 400
#: A task has at most this many particles, and about this many rows in all.
_TASK = 1000
_ROWS_A_TASK = 2**24
#: Slopes count as dependent if their Gram matrix has an eigenvalue below this share of its largest.
_FLAT = 1e-14
#: A zonotope's volume is the mean of up to this many estimates. For five groups of unequal size,
#: one alone scatters by 40%.
_SEQUENCES = 4
#: Cloud points tried in each audited set. An exact row rules out all but those it is level at.
_TRIALS = 4


class _Shared(NamedTuple):
    problem: Problem
    columns: Array


@dataclass(frozen=True)
class _Task:
    z: Array
    seed: np.random.SeedSequence
    gaussian: GaussianApproximation | None = None
    steps: int = 0


def _moved(shared: _Shared, task: _Task) -> tuple[Array, Array, Array]:
    """Take some Metropolis steps; return the particles, and their heights before and after."""
    gaussian, rng = task.gaussian or shared.problem.gaussian, np.random.default_rng(task.seed)
    return metropolis(shared.problem, gaussian, task.z, task.steps, rng)


def _weighed(shared: _Shared, task: _Task) -> Array:
    return log_volumes(*shared, task.z, np.random.default_rng(task.seed))


def exact_columns(fit: Fit) -> Array:
    """Return the exact rows' upper sides."""
    pairs = zip(fit.problem.observed, fit.readings, strict=False)
    return np.concatenate([block.high.start + np.flatnonzero(own.exact) for block, own in pairs])


def log_volumes(problem: Problem, columns: Array, points: Array, rng: np.random.Generator) -> Array:
    """Return the weights that turn the cloud's density into that of the sets."""
    source, log_weights = problem.source[columns], np.empty(len(points))
    counts = problem.counts[source]
    for part in chunks(len(points), len(columns) * (problem.d + 1), LARGE_CHUNK):
        z = points[part]
        own = np.broadcast_to(columns, (len(z), len(columns)))
        terms, constraints = problem.log_chances(z, own)
        # A row's chance is its width on the latent's scale times the latent's density.
        rates = counts * np.exp(
            problem.log_end_density(own, constraints) - terms[:, source] / counts
        )
        gradients = problem.gradients(z, own, constraints) * rates[..., None]
        log_weights[part] = log_zonotope(np.nan_to_num(gradients, posinf=0, neginf=0), rng)
    return log_weights


def log_zonotope(vectors: Array, rng: np.random.Generator) -> Array:
    """Return the logs of unbiased estimates of ``Σ_B |det vectors[B]|``, for (points, rows, d).

    A determinant is the product of each vector's distance from the span of those before it. A
    sequence is drawn, each vector by that distance, and the sums of the distances are multiplied.
    After whitening they depend little on what was drawn, and in a plane hardly at all.
    """
    d = vectors.shape[2]
    values, axes = np.linalg.eigh(vectors.mT @ vectors)
    is_flat = ~(values[:, 0] > _FLAT * values[:, -1])
    values[is_flat] = 1
    white = (axes / np.sqrt(values[:, None])).mT @ vectors.mT
    found = [_log_sequence(white, rng) for _ in range(min(_SEQUENCES, max(d - 1, 1)))]
    total = special.logsumexp(found, 0) - np.log(len(found)) - special.gammaln(d + 1)
    return np.where(is_flat, -np.inf, total + np.log(values).sum(1) / 2)


def _log_sequence(rest: Array, rng: np.random.Generator) -> Array:
    count, d, _ = rest.shape
    total = np.zeros(count)
    for left in range(d - 1, -1, -1):
        distances = np.sqrt(np.einsum("nkr,nkr->nr", rest, rest))
        total += np.log(sums := distances.sum(1))
        if left:
            chosen = (distances.cumsum(1) >= (rng.random(count) * sums)[:, None]).argmax(1)
            unit = rest[np.arange(count), :, chosen]
            # The other columns of a complete QR factor span what is perpendicular to it.
            rest = np.linalg.qr(unit[..., None], "complete")[0][..., 1:].mT @ rest
    return total


def _audited(shared: _Shared, task: _Task) -> Audit:
    problem, rng = shared.problem, np.random.default_rng(task.seed)
    sets = problem.draw(task.z, problem.constraints(task.z), rng)
    points = outline(problem, sets).points
    bounds = np.stack([points.min(1), points.max(1)], axis=-1)
    owner = np.arange(len(sets))
    return audit(problem, sets, sets, owner, bounds, task.z, task.z[:0], rng, _TRIALS)


#: What the progress bar calls each kind of work.
_STAGES = {_moved: "Moving the cloud", _weighed: "Weighing the cloud", _audited: "Auditing"}


class _Candidates:
    """Runs work on blocks of particles."""

    def __init__(self, job: Job) -> None:
        self.job, problem = job, job.fit.problem
        self.shared = job.runner.share(_Shared(problem, exact_columns(job.fit)))
        self.size = int(np.clip(_ROWS_A_TASK // problem.size, 1, _TASK))

    def map(self, work: Callable, stream: str, z: Array, size: int = _TASK, **more: Any) -> list:
        parts = list(chunks(len(z), 1, min(size, self.size)))
        seeds = self.job.seed(stream).spawn(len(parts))
        self.job.runner.begin(_STAGES[work], len(parts))
        tasks = [_Task(z[part], seed, **more) for part, seed in zip(parts, seeds, strict=True)]
        return self.job.runner.map(work, self.shared, tasks)

    def are_points(self, z: Array) -> Audit | None:
        """Return the audit of sets drawn at some of `z`, if each is one point and no more."""
        problem = self.job.fit.problem
        some = z[self.job.rng("audited sets").permutation(len(z))[: audited_count(problem)]]
        found = Audit.join(self.map(_audited, "audit", some, -(-len(some) // 2)))
        is_wide = (found.widths.mean(0) > POINT * problem.scale).any()
        return None if is_wide or found.shortfall > MAX_SHORTFALL else found


def run(job: Job) -> DrawnSets | None:
    """Return the sets, or None unless they are points that the cloud can be trusted to give."""
    fit, problem = job.fit, job.fit.problem
    chains, length = layout(job.draws)
    count, exact = chains * length, sum(int(readings.exact.sum()) for readings in fit.readings)
    if exact < problem.d or count < _FEWEST or problem.frozen.any() or pieces.unions(problem):
        return None
    pilot = _Candidates(job)
    start = z = fit.pilot[np.arange(count) * len(fit.pilot) // count]
    is_doubted = fit.divergences or mixing.ess(fit.by_chain).min() < mixing.MIN_ESS
    steps = 0
    for more in _ROUNDS:
        steps += more
        gaussian = GaussianApproximation.fit(z, problem.gaussian.sd)
        blocks = pilot.map(_moved, f"moves {steps}", z, gaussian=gaussian, steps=more)
        old, (z, before, after) = z, map(np.concatenate, zip(*blocks, strict=True))
        if not np.isfinite(after).all():
            return None
        traits = [
            np.column_stack([np.where(before > -np.inf, v, after), points / gaussian.sd])
            for v, points in ((before, old), (after, z))
        ]
        if drifts(traits[0], traits[1], chains) or (is_doubted and _memory(start, z) > _FORGOTTEN):
            continue
        log_weights = np.zeros(count)
        if not problem.constant:
            log_weights = np.concatenate(pilot.map(_weighed, f"weights {steps}", z))
        weights = special.softmax(log_weights)
        if not 1 / (weights**2).sum() > _EVEN * count:
            return None
        kept = z[resample(weights, job.rng("resampling"))]
        ess, r_hat = chain_quality(np.empty((count, 0, 2)), kept, chains)
        if ess >= TARGET_ESS * job.draws and r_hat <= mixing.MAX_R_HAT:
            break
    else:
        return None
    if (found := pilot.are_points(kept)) is None:
        return None
    outputs, rng = job.variables.outputs, job.rng("noise")
    parts = chunks(count, outputs.size + outputs.noise, LARGE_CHUNK)
    report = Report.join([of_points(kept[part], problem.d, outputs, rng) for part in parts])
    report.owner = np.arange(count)
    drawn = assemble(report, job.variables, chains)
    judge_chains(drawn, ess, r_hat, "")
    drawn.attrs |= {
        "method": "vertex",
        "algorithm": "weighted points",
        "thin": 1,
        "moves": steps,
        "audit_shortfall": found.shortfall,
        "audited_sets": len(found.widths),
        "other_modes": "0 found",
        "pinned": json.dumps(job.variables.set_valued),
        "log_one_minus_conflict": -np.inf,
        "log_one_minus_conflict_is": "lower bound",
    }
    return drawn


def _memory(start: Array, z: Array) -> float:
    """Return the greatest correlation of a coordinate with its start."""
    start, z = ((v - v.mean(0)) / v.std(0) for v in (start, z))
    return float(np.nan_to_num((start * z).mean(0)).max())
