"""The sets of interval rows, with a log-density that can be tempered.

Such a set has no density of its own, but its lowest corner along a direction has one. So a particle
here is a piece of a set together with a direction, and the capacity density at that corner is what
is tempered. Untempered, the direction is independent of the set, so the sets have their true law
again once the power is back at 1.

The kernel shares the jumps and the redraws of `samplers.vertex.kernel`, but its slides take their
proposals from the population. It is a class of its own because it must keep the direction and the
corner between steps, and pay a search and a model call to weigh each proposal. A fit needs neither.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymc_randset.common import Array
from pymc_randset.execution import counts as work
from pymc_randset.geometry import pieces
from pymc_randset.geometry.descent import lowest
from pymc_randset.geometry.linear import Found, Linearised, with_enough_constraints
from pymc_randset.geometry.outline import outline
from pymc_randset.geometry.regions import Regions, of_outline
from pymc_randset.geometry.target import Outputs
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.particles.adaptive import AdaptiveProposal, Stretch
from pymc_randset.particles.kernel import advanced, metropolis_test
from pymc_randset.particles.tempering import Particles, Tempering
from pymc_randset.samplers.modes import WEIGHTY, Modes
from pymc_randset.samplers.reporting.report import piece_width
from pymc_randset.samplers.shortfall import MAX_SHORTFALL
from pymc_randset.samplers.tempered.base import SetDistribution, SupportPoints
from pymc_randset.samplers.vertex.audit import Audit, audited_count
from pymc_randset.samplers.vertex.corner import Corners, weigh
from pymc_randset.samplers.vertex.coverage import starts_toward
from pymc_randset.samplers.vertex.kept import ReportTask, Shared
from pymc_randset.samplers.vertex.kernel import (
    VertexKernel,
    find_corners,
    initial_sets,
    move_corners,
    one_piece,
)
from pymc_randset.samplers.vertex.moves.metropolis import accept
from pymc_randset.samplers.vertex.moves.redraw import Redraw
from pymc_randset.samplers.vertex.tuning import Tuning
from pymc_randset.sources.problem import Problem, Sets, with_x

#: A trial of this many steps shows whether the sets have corners, and whether they have pieces.
_TRIAL_STEPS = 4
#: The slides in one step. Within an event, which a longer way would only leave, there is one.
_SLIDES = 3
#: Within an event, only this share of the steps makes a jump between focal sets.
_JUMPS = 0.3
#: A direction that stays near the old one turns by about the reciprocal of this, in radians.
_NEAR = 1.5
_NO_OUTPUTS = Outputs([], [], 0, None, 0)


@dataclass
class DirectedSets(Particles):
    """Pieces of sets, each with a direction. `z` is the piece's lowest point along it."""

    #: As in `Sets`.
    constraints: Array
    thresholds: Array
    parts: Array
    #: As in `Corners`; a basis of -1 marks a lowest point that is no corner.
    direction: Array
    basis: Array
    #: How many pieces the whole set has.
    pieces: Array

    @property
    def sets(self) -> Sets:
        return Sets(self.z, self.constraints, self.thresholds, self.parts)


class RowDistribution(SetDistribution):
    """The posterior sets under row evidence."""

    def __init__(
        self, problem: Problem, pilot: Array, modes: Modes, rng: np.random.Generator
    ) -> None:
        self.problem, self.pilot, self.modes = problem, pilot, modes
        self.has_support_points = problem.d > 1
        self.stretch = Stretch.of(pilot, problem.gaussian.sd)
        self.gaussian = GaussianApproximation.fit(self.stretch(pilot), np.ones(pilot.shape[1]))
        # A corner lies on the very step of a noise's atom, where its chance is ambiguous. So such
        # rows are left out of what is tempered.
        self._is_tempered = np.ones(problem.size, bool)
        for group in problem.observed:
            self._is_tempered[group.sources] = not group.law.has_atoms

        self.extra_starts = pilot[:0, : problem.d]
        trial = VertexKernel(problem, Tuning.initial(problem), self.extra_starts)
        sets = advanced(trial, self._initial(audited_count(problem), rng), _TRIAL_STEPS, rng)
        self.tuning = trial.tuning.learn(problem, trial.tally)
        checked = self._audit(sets, rng)
        if checked.shortfall > MAX_SHORTFALL or (modes.log_densities > -WEIGHTY).any():
            self.extra_starts = starts_toward(problem, pilot, checked.missed_members, modes)

    def start(self, count: int, rng: np.random.Generator) -> Particles:
        return self.directed(self._initial(count, rng), 0.0, rng)

    def kernel(self, tempering: Tempering, proposal: AdaptiveProposal) -> "TemperedVertexKernel":
        return TemperedVertexKernel(self, tempering, proposal)

    def refresh(self, state: DirectedSets, tempering: Tempering, rng: np.random.Generator) -> Array:
        """Propose a new piece and direction for each set. Either way that is symmetric."""
        # In several dimensions, half of the new directions stay near the old.
        near = (rng.random((len(state), 1)) < 1 / 2) * _NEAR * np.sqrt(self.problem.d - 1)
        mean = near * state.direction / np.linalg.norm(state.direction, axis=1, keepdims=True)
        proposal = self.directed(state.sets, mean, rng)
        state.pieces[:] = proposal.pieces
        new, old = (np.maximum(own.log_density, tempering.floor) for own in (proposal, state))
        taken = metropolis_test((tempering.power - 1) * (new - old), rng)
        state[taken] = proposal[taken]
        return new - old

    def log_density(self, z: Array) -> Array:
        """Return what is tempered at some corners: the capacity density, in stretched units."""
        total = self.problem.log_prior(z) + Stretch.log_jacobian(self.stretch(z))
        allowed = np.flatnonzero(total > -np.inf)
        total[allowed] += self.problem.log_chances(z[allowed])[0].sum(1, where=self._is_tempered)
        return np.where(np.isnan(total), -np.inf, total)

    def directed(self, sets: Sets, mean: Array | float, rng: np.random.Generator) -> DirectedSets:
        """Return a random piece of each set, with a direction drawn from a normal at `mean`."""
        counts = np.ones(len(sets), int)
        if self._has_pieces:
            sets, counts = one_piece(self.problem, sets, self.extra_starts, rng)
        return self.along(sets, mean + rng.standard_normal((len(sets), self.problem.d)), counts)

    def along(self, sets: Sets, direction: Array, counts: Array) -> DirectedSets:
        """Return the particles of some pieces, by searching each along its direction."""
        problem = self.problem
        found = find_corners(problem, sets, direction)
        z = with_x(sets.z, np.where(found.member[:, None], found.x, sets.z[:, : problem.d]))
        at_lowest = Sets(z, problem.constraints(z), sets.thresholds, sets.parts)
        return self.at_corners(at_lowest, direction, found.basis, counts)

    def at_corners(self, sets: Sets, direction: Array, basis: Array, counts: Array) -> DirectedSets:
        """Return the particles of pieces whose known member is already their lowest point."""
        z, drawn = sets.z, (sets.constraints, sets.thresholds, sets.parts)
        densities = self.log_density(z), np.zeros(len(z))
        return DirectedSets(z, self.stretch(z), *densities, *drawn, direction, basis, counts)

    def count_pieces(self, sets: Sets) -> Array:
        return np.bincount(self._pieces(sets)[1])

    def support_points(self, state: DirectedSets, directions: Array) -> SupportPoints:
        problem, (sets, owner) = self.problem, self._pieces(state.sets)

        def search(near: Linearised) -> tuple[list[Found], Array]:
            each = (directions[owner] * problem.scale).swapaxes(0, 1)
            found = [lowest(problem, near, own) for own in each]
            return found, np.stack([own.x for own in found], axis=1)

        found = with_enough_constraints(problem, sets, search)
        x = np.stack([own.x for own in found], axis=1)
        return SupportPoints(x, owner, np.all([own.settled for own in found], axis=0))

    def regions(self, state: DirectedSets, held: Array) -> Iterator[tuple[Regions, Array]]:
        problem, (sets, owner) = self.problem, self._pieces(state.sets)
        for part in chunks(len(sets), piece_width(problem, 1), LARGE_CHUNK):
            shape = outline(problem, sets[part])
            work.count(outlined=len(shape.settled), unsettled=(~shape.settled).sum())
            yield of_outline(problem, shape, np.tile(held, (len(shape.flat), 1))), owner[part]

    def log_rarest_untempered(self) -> float:
        """Noise that has atoms is not tempered, so its focal sets keep their masses.

        A p-box with atoms has endless focal sets besides, which can be as rare as any.
        """
        return sum(
            group.law.log_rarest(self.problem.counts[group.sources].sum())
            for group in self.problem.observed
            if group.law.has_atoms
        )

    def shortfall(self, state: DirectedSets, rng: np.random.Generator) -> float:
        some = rng.permutation(len(state))[: audited_count(self.problem)]
        return self._audit(state[some].sets, rng).shortfall

    @property
    def _has_pieces(self) -> bool:
        return bool(len(self.extra_starts) or pieces.unions(self.problem))

    def _pieces(self, sets: Sets) -> tuple[Sets, Array]:
        """Return all the pieces of some sets, and whose each is."""
        if self._has_pieces:
            return pieces.find(self.problem, sets, self.extra_starts)
        return sets, np.arange(len(sets))

    def _initial(self, count: int, rng: np.random.Generator) -> Sets:
        if (sets := initial_sets(self.problem, self.pilot, count, rng)) is None:
            raise ValueError(
                "The chains found no set to start from. Widen the priors or the noise, or draw "
                "the sets with evidence='likelihood'."
            )
        return sets

    def _audit(self, sets: Sets, rng: np.random.Generator) -> Audit:
        shared = Shared(self.problem, _NO_OUTPUTS, self.pilot, self.extra_starts, self.modes.z)
        return ReportTask.of(sets, np.arange(len(sets)), len(sets), rng).run(shared).audits[0]


@dataclass(frozen=True)
class TemperedVertexKernel:
    """A `SetKernel` for `DirectedSets`.

    Each of its moves is reversible for the sets' law times some weight that is cheap to apply
    within the move. Its result is then only a proposal, and a last test supplies the rest: the
    remaining tempering, the event, and the number of pieces. This is delayed acceptance (Christen
    and Fox 2005).
    """

    sets: RowDistribution
    tempering: Tempering
    proposal: AdaptiveProposal

    def step(self, state: DirectedSets, rng: np.random.Generator) -> None:
        self.sets.refresh(state, self.tempering, rng)
        if self.sets.tuning.has_corners:
            self._move_corners(state, rng)
        if self.sets.tuning.redraws:
            self._redraw(state, rng)

    def _move_corners(self, state: DirectedSets, rng: np.random.Generator) -> None:
        """Move the corners under the tempered density, and redraw the sources that do not bind."""
        tempering, problem, jumps = self.tempering, self.sets.problem, self.sets.tuning.jumps
        if tempering.power < 1:
            problem = problem.weighted(lambda z: tempering.log_weight(self.sets.log_density(z)))
        if tempering.admits and jumps:
            jumps = [jumps[rng.integers(len(jumps))]] * (rng.random() < _JUMPS)
        # None stands for a slide. A random order makes the whole sequence reversible.
        moves = [*jumps, *[None] * (1 if tempering.admits else _SLIDES)]

        def make_moves(corners: Corners, owner: Array) -> None:
            for k in rng.permutation(len(moves)):
                if jump := moves[k]:
                    jump(problem, corners, rng)
                else:
                    self._slide(problem, corners, owner, rng)

        own = state.copy()
        sets = own.sets
        move_corners(
            problem, sets, own.z[:, : problem.d], own.basis, own.direction, make_moves, rng
        )
        proposal = self.sets.at_corners(
            sets, own.direction, own.basis, self.sets.count_pieces(sets)
        )
        new, old = (tempering.log_weight(each.log_density) for each in (proposal, state))
        self._finish(state, proposal, new - old, rng)

    def _slide(
        self, problem: Problem, corners: Corners, owner: Array, rng: np.random.Generator
    ) -> None:
        """Move corners with the same constraints binding, by the proposals of their `owner`."""
        stretch, propose = self.sets.stretch, self.proposal.of_kinds(self.proposal.kinds[owner])
        position = stretch(corners.z)
        jump, log_hastings = propose.jumps(position, corners.fixed, rng)
        proposal = replace(corners, z=np.where(jump, stretch.back(position + jump), corners.z))
        weigh(problem, proposal)
        log_hastings += Stretch.log_jacobian(position + jump) - Stretch.log_jacobian(position)
        accept(
            problem,
            corners,
            proposal,
            proposal.log_density - corners.log_density + log_hastings,
            rng,
        )

    def _redraw(self, state: DirectedSets, rng: np.random.Generator) -> None:
        """Redraw some sources. That finds no corner, so it sees only θ's share of the tempering."""
        problem = self.sets.problem

        def log_weight(z: Array) -> Array:
            return (self.tempering.power - 1) * np.nan_to_num(problem.log_precise(z), neginf=0)

        sets = state.sets.copy()
        if len(moved := Redraw()(problem.weighted(log_weight), sets, rng).accepted):
            own, sets = state[moved], sets[moved]
            proposal = self.sets.along(sets, own.direction, self.sets.count_pieces(sets))
            self._finish(own, proposal, log_weight(proposal.z) - log_weight(own.z), rng)
            state[moved] = own

    def _finish(
        self, state: DirectedSets, proposal: DirectedSets, applied: Array, rng: np.random.Generator
    ) -> None:
        """Make the last test of a move, which has already `applied` this gain in log-weight.

        A move from one piece visits a set in proportion to its number of pieces, which is divided
        out here.
        """
        log_ratio = np.log(state.pieces / proposal.pieces) - applied
        self.tempering.accept(state, proposal, log_ratio, rng)
