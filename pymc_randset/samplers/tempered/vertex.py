"""The vertex sampler's chain, on sets that keep their direction and their corner along it.

A set has no density of its own, but its corner has a height. The state is a piece of a set and a
direction, and the tilt is that of the corner which they give.
"""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.geometry.descent import lowest
from pymc_randset.geometry.linear import Found, Linearised, with_enough_rows
from pymc_randset.geometry.outline import outline
from pymc_randset.geometry.regions import Regions, of_outline
from pymc_randset.geometry.target import Outputs
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.particles.adaptive import Stretch
from pymc_randset.samplers.modes import WEIGHTY, Modes
from pymc_randset.samplers.reporting.report import piece_width
from pymc_randset.samplers.shortfall import MAX_SHORTFALL
from pymc_randset.samplers.tempered.base import Stage, State, SupportPoints, Tilt, Walk
from pymc_randset.samplers.vertex import chain
from pymc_randset.samplers.vertex.audit import Audit, audited_count
from pymc_randset.samplers.vertex.blocks import Kept, Shared
from pymc_randset.samplers.vertex.corner import Corners, weigh
from pymc_randset.samplers.vertex.moves.metropolis import accept
from pymc_randset.samplers.vertex.moves.redraw import Redraw
from pymc_randset.samplers.vertex.sampler import starts_toward
from pymc_randset.samplers.vertex.tuning import Tally, Tuning
from pymc_randset.sources.laws import FocalLaw
from pymc_randset.sources.problem import Problem, Sets, with_x

#: A pilot of this many steps shows whether the sets have corners, and whether they have pieces.
_TRIAL_STEPS = 4
#: The slides in one step. Within an event, which a longer way would only leave, there is one, and
#: in this share of the steps one jump between focal sets.
_SLIDES = 3
_JUMPS = 0.3
#: A near direction turns by about the reciprocal of this, in radians.
_NEAR = 1.5
_NO_OUTPUTS = Outputs([], [], 0, None, 0)


@dataclass
class _Cornered(State):
    #: As in `Sets` and `Corners`; `z` is the lowest point, and a basis of -1 marks no corner.
    constraints: Array
    thresholds: Array
    parts: Array
    direction: Array
    basis: Array
    #: How many pieces the set has.
    pieces: Array

    @property
    def sets(self) -> Sets:
        return Sets(self.z, self.constraints, self.thresholds, self.parts)


class CornerWalk(Walk):
    def __init__(
        self, problem: Problem, pilot: Array, modes: Modes, rng: np.random.Generator
    ) -> None:
        self.problem, self.pilot, self.modes = problem, pilot, modes
        self.has_support_points = problem.d > 1
        self.stretch = Stretch.of(pilot, problem.gaussian.sd)
        self.gaussian = GaussianApproximation.fit(self.stretch(pilot), np.ones(pilot.shape[1]))
        # A corner lies on the very step of a noise's atom, where its chance is ambiguous.
        self._smooth = np.ones(problem.size, bool)
        for block in problem.observed:
            self._smooth[block.sources] = not block.law.has_atoms
        self.extra_starts = pilot[:0, : problem.d]
        sets, tally = self._initial(audited_count(problem), rng), Tally()
        tuning = Tuning.initial(problem)
        for _ in range(_TRIAL_STEPS):
            chain.step(problem, sets, self.extra_starts, tuning, rng, tally)
        self.tuning = tuning.learn(problem, tally)
        found = self._audit(sets, rng)
        if found.shortfall > MAX_SHORTFALL or (modes.heights > -WEIGHTY).any():
            self.extra_starts = starts_toward(problem, pilot, found.missed_members, modes)

    @property
    def _has_pieces(self) -> bool:
        return bool(len(self.extra_starts) or pieces.unions(self.problem))

    def _initial(self, count: int, rng: np.random.Generator) -> Sets:
        if (sets := chain.initial_sets(self.problem, self.pilot, count, rng)) is None:
            raise ValueError(
                "The chains found no set to start from. Widen the priors or the noise, or draw "
                "the sets with evidence='likelihood'."
            )
        return sets

    def _height(self, z: Array) -> Array:
        problem = self.problem
        total = problem.log_prior(z) + Stretch.log_jacobian(self.stretch(z))
        at = np.flatnonzero(total > -np.inf)
        total[at] += problem.log_chances(z[at])[0].sum(1, where=self._smooth)
        return np.where(np.isnan(total), -np.inf, total)

    def _state(self, sets: Sets, direction: Array, basis: Array, counts: Array) -> _Cornered:
        z, latents = sets.z, (sets.constraints, sets.thresholds, sets.parts)
        return _Cornered(z, self.stretch(z), self._height(z), *latents, direction, basis, counts)

    def _lowest(self, sets: Sets, direction: Array, counts: Array) -> _Cornered:
        problem = self.problem
        found = chain.find_corners(problem, sets, direction)
        z = with_x(sets.z, np.where(found.member[:, None], found.x, sets.z[:, : problem.d]))
        lowest = Sets(z, problem.constraints(z), sets.thresholds, sets.parts)
        return self._state(lowest, direction, found.basis, counts)

    def _turned(self, sets: Sets, kept: Array | float, rng: np.random.Generator) -> _Cornered:
        """Return a random piece of each set, with a normal direction around `kept`."""
        counts = np.ones(len(sets), int)
        if self._has_pieces:
            sets, counts = chain.one_piece(self.problem, sets, self.extra_starts, rng)
        return self._lowest(sets, kept + rng.standard_normal((len(sets), self.problem.d)), counts)

    def _counts(self, sets: Sets) -> Array:
        if not self._has_pieces:
            return np.ones(len(sets), int)
        return np.bincount(pieces.find(self.problem, sets, self.extra_starts)[1])

    def start(self, count: int, rng: np.random.Generator) -> State:
        return self._turned(self._initial(count, rng), 0.0, rng)

    def turn(self, state: _Cornered, tilt: Tilt, rng: np.random.Generator) -> Array:
        # In several dimensions, half of the new directions stay near the old.
        near = (rng.random((len(state), 1)) < 1 / 2) * _NEAR * np.sqrt(self.problem.d - 1)
        kept = near * state.direction / np.linalg.norm(state.direction, axis=1, keepdims=True)
        turned = self._turned(state.sets, kept, rng)
        state.pieces[:] = turned.pieces
        change = np.maximum(turned.height, tilt.floor) - np.maximum(state.height, tilt.floor)
        taken = np.log(rng.random(len(state))) < (tilt.power - 1) * change
        state[taken] = turned[taken]
        return change

    def step(self, state: _Cornered, stage: Stage, kinds: Array, rng: np.random.Generator) -> None:
        self.turn(state, stage.tilt, rng)
        if self.tuning.has_corners:
            self._move(state, stage, kinds, rng)
        if self.tuning.redraws:
            self._redraw(state, stage, rng)

    def _offer(
        self,
        state: _Cornered,
        proposal: _Cornered,
        stage: Stage,
        known: Array,
        rng: np.random.Generator,
    ) -> None:
        """Finish the test of a move that was reversible under the log-weight whose gain is `known`.

        A move from one piece visits a set in proportion to its number of pieces.
        """
        stage.take(state, proposal, np.log(state.pieces / proposal.pieces) - known, rng)

    def _tilted(self, log_weight: Callable[[Array], Array]) -> Problem:
        tilted = copy(self.problem)
        tilted.log_precise = lambda z: self.problem.log_precise(z) + log_weight(z)
        return tilted

    def _move(self, state: _Cornered, stage: Stage, kinds: Array, rng: np.random.Generator) -> None:
        tilt, d, jumps = stage.tilt, self.problem.d, self.tuning.jumps
        problem = self._tilted(lambda z: tilt(self._height(z))) if tilt.power < 1 else self.problem
        if stage.admits and jumps:
            jumps = [jumps[rng.integers(len(jumps))]] * (rng.random() < _JUMPS)
        moves = [*jumps, *[None] * (1 if stage.admits else _SLIDES)]

        def make_moves(corners: Corners, owner: Array) -> None:
            for k in rng.permutation(len(moves)):
                if move := moves[k]:
                    move(problem, corners, rng)
                else:
                    self._slide(problem, corners, stage, kinds[owner], rng)

        own = state.copy()
        sets = own.sets
        chain.move_corners(problem, sets, own.z[:, :d], own.basis, own.direction, make_moves, rng)
        proposal = self._state(sets, own.direction, own.basis, self._counts(sets))
        self._offer(state, proposal, stage, tilt(proposal.height) - tilt(state.height), rng)

    def _slide(
        self,
        problem: Problem,
        corners: Corners,
        stage: Stage,
        kinds: Array,
        rng: np.random.Generator,
    ) -> None:
        place = self.stretch(corners.z)
        jump, log_hastings = stage.proposer(place, corners.fixed, kinds, rng)
        proposal = replace(corners, z=np.where(jump, self.stretch.back(place + jump), corners.z))
        weigh(problem, proposal)
        log_hastings += Stretch.log_jacobian(place + jump) - Stretch.log_jacobian(place)
        accept(problem, corners, proposal, proposal.score - corners.score + log_hastings, rng)

    def _redraw(self, state: _Cornered, stage: Stage, rng: np.random.Generator) -> None:
        # The redraw itself sees the part of the tilt that needs no corner.
        def log_weight(z: Array) -> Array:
            return (stage.tilt.power - 1) * np.nan_to_num(self.problem.log_precise(z), neginf=0)

        sets = state.sets.copy()
        if len(at := Redraw()(self._tilted(log_weight), sets, rng).accepted):
            own, sets = state[at], sets[at]
            proposal = self._lowest(sets, own.direction, self._counts(sets))
            self._offer(own, proposal, stage, log_weight(proposal.z) - log_weight(own.z), rng)
            state[at] = own

    def _pieces(self, state: _Cornered) -> tuple[Sets, Array]:
        if self._has_pieces:
            return pieces.find(self.problem, state.sets, self.extra_starts)
        return state.sets, np.arange(len(state))

    def support_points(self, state: _Cornered, directions: Array) -> SupportPoints:
        problem, (sets, owner) = self.problem, self._pieces(state)

        def search(near: Linearised) -> tuple[list[Found], Array]:
            each = (directions[owner] * problem.scale).swapaxes(0, 1)
            found = [lowest(problem, near, own) for own in each]
            return found, np.stack([own.x for own in found], axis=1)

        found = with_enough_rows(problem, sets, search)
        x = np.stack([own.x for own in found], axis=1)
        return SupportPoints(x, owner, np.all([own.settled for own in found], axis=0))

    def regions(self, state: _Cornered, held: Array) -> Iterator[tuple[Regions, Array]]:
        problem, (sets, owner) = self.problem, self._pieces(state)
        for part in chunks(len(sets), piece_width(problem, 1), LARGE_CHUNK):
            shape = outline(problem, sets[part])
            yield of_outline(problem, shape, np.tile(held, (len(shape.flat), 1))), owner[part]

    def _audit(self, sets: Sets, rng: np.random.Generator) -> Audit:
        shared = Shared(self.problem, _NO_OUTPUTS, self.pilot, self.extra_starts, self.modes.z)
        return Kept.of(sets, np.arange(len(sets)), len(sets), rng).run(shared).audits[0]

    def log_rarest_unflattened(self) -> float:
        """The heights leave out noise that has atoms, so its focal sets keep their masses."""
        return sum(
            self.problem.counts[block.sources].sum() * np.log(block.law.masses.min())
            for block in self.problem.observed
            if isinstance(block.law, FocalLaw)
        )

    def shortfall(self, state: _Cornered, rng: np.random.Generator) -> float:
        some = rng.permutation(len(state))[: audited_count(self.problem)]
        return self._audit(state[some].sets, rng).shortfall
