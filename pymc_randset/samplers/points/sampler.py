"""Draw sets that exact rows pin to points, from the pilot draws and with no chain over corners.

Such points have the capacity density times a weight that `weights` derives. So this is sampling
with importance resampling (Rubin 1987): the pilot draws are moved under the capacity density until
nothing drifts, and are then weighed and resampled.

That is right only if the sets are indeed points, and efficient only if the weights are even. An
audit checks the first. If either fails this sampler returns nothing, and the vertex chains run.
"""

import json
from functools import partial

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.execution.blocks import BlockMap
from pymc_randset.geometry import pieces
from pymc_randset.geometry.outline import POINT, outline
from pymc_randset.numerics import mixing
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.particles.kernel import advanced
from pymc_randset.particles.settling import correlations, move_until_settled
from pymc_randset.particles.tempering import Particles
from pymc_randset.particles.weights import effective_size, resample
from pymc_randset.results.findings import Algorithm
from pymc_randset.results.storage import DrawnSets
from pymc_randset.samplers.capacity import at_points, capacity_kernel
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.points.weights import exact_columns, log_volumes
from pymc_randset.samplers.reporting.assemble import (
    ChainQuality,
    assemble,
    chain_quality,
    judge_chains,
)
from pymc_randset.samplers.reporting.report import Report, of_points
from pymc_randset.samplers.shortfall import MAX_SHORTFALL
from pymc_randset.samplers.vertex.audit import Audit, audit, audited_count
from pymc_randset.samplers.vertex.chains import TARGET_ESS, layout
from pymc_randset.sources.problem import Problem

#: The steps in each round of moves, and how many have been made when that round ends.
_STEPS = (4, 8, 16, 32, 64)
_STEPS_SO_FAR = np.cumsum(_STEPS).tolist()
#: Weights whose effective size is under this share of their number leave the sets to the chains.
_EVEN = 0.6
#: If ``pm.sample`` itself doubts its draws, the moves go on until no coordinate keeps this
#: correlation with its start.
_FORGOTTEN = 0.25
#: Fewer particles than this give neither a Gaussian to propose from nor a test of drift.
_FEWEST = 400
#: A block has at most this many particles, and about this many rows in all.
_BLOCK = 1000
_ROWS_A_BLOCK = 2**24
#: The points tried in each audited set. A few do, since an exact row rules out nearly any.
_TRIALS = 4


def run(job: Job) -> DrawnSets | None:
    """Return the sets, or None unless they are points that the pilot draws can be trusted for."""
    problem = job.fit.problem
    chains, length = layout(job.draws)
    count = chains * length
    exact = sum(int(readings.exact.sum()) for readings in job.fit.readings)
    if exact < problem.d or count < _FEWEST or problem.frozen.any() or pieces.unions(problem):
        return None
    blocks = job.block_map(problem)
    z, steps = _resampled_pilot(job, blocks, chains, count)
    if z is None or (checked := _audit_of_points(job, blocks, z)) is None:
        return None

    outputs, rng = job.variables.outputs, job.rng("noise")
    parts = chunks(count, outputs.size + outputs.noise, LARGE_CHUNK)
    report = Report.join([of_points(z[part], problem.d, outputs, rng) for part in parts])
    report.owner = np.arange(count)
    drawn = assemble(report, job.variables, chains)
    judge_chains(drawn, job.variables, _quality(z, chains), "Raise `draws`, here and in pm.sample.")
    drawn.attrs |= Algorithm.WEIGHTED_POINTS.attrs | {
        "thin": 1,
        "moves": steps,
        "audit_shortfall": checked.shortfall,
        "audited_sets": len(checked.widths),
        "other_modes": "0 found",
        "pinned": json.dumps(job.variables.set_valued),
        "log_one_minus_conflict": -np.inf,
        "log_one_minus_conflict_is": "lower bound",
    }
    return drawn


def _resampled_pilot(
    job: Job, blocks: BlockMap[Problem], chains: int, count: int
) -> tuple[Array | None, int]:
    """Return well-mixed points with the sets' law, or None; and how many steps that took."""
    fit, problem, size = job.fit, job.fit.problem, _block_size(job.fit.problem)
    start = fit.pilot[np.arange(count) * len(fit.pilot) // count]
    is_doubted = fit.divergences or mixing.ess(fit.by_chain).min() < mixing.MIN_ESS
    kept = None

    def move(particles: Particles, turn: int) -> Particles:
        gaussian = GaussianApproximation.fit(particles.z, problem.gaussian.sd)
        work, seed = (
            partial(_moved, gaussian, _STEPS[turn]),
            job.seed(f"moves {_STEPS_SO_FAR[turn]}"),
        )
        return Particles.join(blocks.map("Moving the pilot draws", work, particles, size, seed))

    def statistics(particles: Particles) -> Array:
        return np.column_stack([particles.log_density, particles.z / problem.gaussian.sd])

    def is_enough(particles: Particles, turn: int) -> bool:
        """Stop once the resampled points are good, or once it is clear that there are none."""
        nonlocal kept
        if is_doubted and correlations(start, particles.z).max() > _FORGOTTEN:
            return False
        if (kept := _resampled(job, blocks, particles, turn)) is None:
            return True
        ess, r_hat, _ = _quality(kept, chains)
        return ess >= TARGET_ESS * job.draws and r_hat <= mixing.MAX_R_HAT

    particles = Particles.join(blocks.map("Moving the pilot draws", at_points, start, size))
    settled = move_until_settled(particles, move, statistics, len(_STEPS), is_enough, chains)
    return kept if settled.is_done else None, _STEPS_SO_FAR[settled.rounds - 1]


def _resampled(
    job: Job, blocks: BlockMap[Problem], particles: Particles, turn: int
) -> Array | None:
    """Return the points after weighing and resampling; None if that would waste too many."""
    problem, log_weights = job.fit.problem, np.zeros(len(particles))
    if not np.isfinite(particles.log_density).all():
        return None
    if not problem.has_constant_gradients:
        work = partial(_weighed, exact_columns(job.fit))
        size, seed = _block_size(problem), job.seed(f"weights {_STEPS_SO_FAR[turn]}")
        log_weights = np.concatenate(blocks.map("Weighing", work, particles.z, size, seed))
    if not effective_size(log_weights) > _EVEN * len(particles):
        return None
    return particles.z[resample(special.softmax(log_weights), job.rng("resampling"))]


def _audit_of_points(job: Job, blocks: BlockMap[Problem], z: Array) -> Audit | None:
    """Return the audit of whole sets drawn at some of `z`, if each is one point and no more."""
    problem = job.fit.problem
    some = z[job.rng("audited sets").permutation(len(z))[: audited_count(problem)]]
    size = min(-(-len(some) // 2), _block_size(problem))
    checked = Audit.join(blocks.map("Auditing", _audited, some, size, job.seed("audit")))
    is_wide = (checked.widths.mean(0) > POINT * problem.scale).any()
    return None if is_wide or checked.shortfall > MAX_SHORTFALL else checked


def _quality(z: Array, chains: int) -> ChainQuality:
    return chain_quality(np.empty((len(z), 0, 2)), z, chains)


def _block_size(problem: Problem) -> int:
    return int(np.clip(_ROWS_A_BLOCK // problem.size, 1, _BLOCK))


def _moved(
    gaussian: GaussianApproximation,
    steps: int,
    problem: Problem,
    particles: Particles,
    rng: np.random.Generator,
) -> Particles:
    return advanced(capacity_kernel(problem, gaussian), particles, steps, rng)


def _weighed(columns: Array, problem: Problem, z: Array, rng: np.random.Generator) -> Array:
    return log_volumes(problem, columns, z, rng)


def _audited(problem: Problem, z: Array, rng: np.random.Generator) -> Audit:
    sets = problem.draw_holding(z, problem.constraints(z), rng)
    points = outline(problem, sets).points
    bounds = np.stack([points.min(1), points.max(1)], axis=-1)
    return audit(problem, sets, sets, np.arange(len(sets)), bounds, z, z[:0], rng, _TRIALS)
