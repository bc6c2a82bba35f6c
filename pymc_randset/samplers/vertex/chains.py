"""Run the chains in blocks, and report and audit the sets they visit."""

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.execution.blocks import BlockMap
from pymc_randset.numerics.arrays import chunks
from pymc_randset.samplers.vertex.audit import audited_count
from pymc_randset.samplers.vertex.kept import Kept, Reported, Shared
from pymc_randset.samplers.vertex.kernel import VertexKernel
from pymc_randset.samplers.vertex.tuning import Tally, Tuning
from pymc_randset.sources.problem import Sets

#: The steps in each stage of warm-up: one that tries every move, and one with the tuned moves.
_WARM_UP = 10
#: The effective size to reach, as a share of the draws.
TARGET_ESS = 0.28
#: Chains are many, so that one NumPy call serves a large batch: 32 of about 100 draws, which is
#: long enough for R-hat to mean something. Beyond 1,000 draws each there are more.
_CHAINS = 32
_FEWEST_CHAINS = 4
_SHORT_CHAIN = 100
_LONG_CHAIN = 1000
#: There are fewer where they would hold over this many sources, which take some 200 bytes each.
_SOURCES_HELD = 2**23
#: From this many sources on, the work of a step outweighs the interpreter's. Below it, a chain is
#: interleaved from up to this many walkers, of at least this many draws each.
_MANY_SOURCES = 800
_LANES = 3
_SHORT_LANE = 40
#: With few sources all step as one block. Otherwise a block's step handles about this many, and a
#: task this many in all: enough to report in bulk, few enough to answer Ctrl-C.
_SOURCES_A_STEP = 2**16
_SOURCES_A_TASK = 2**19
_MOST_A_TASK = 16
#: However much is thinned, a task keeps at least this share of its usual draws.
_LEAST_KEPT = 1 / 3


def layout(draws: int, sources: int = 1) -> tuple[int, int]:
    """Return the number of chains, if possible one that divides the draws, and their length."""
    most = max(_FEWEST_CHAINS, min(draws // _SHORT_CHAIN, _CHAINS), draws // _LONG_CHAIN)
    most = max(_FEWEST_CHAINS, min(most, _SOURCES_HELD // sources))
    fewer = range(most, max(_FEWEST_CHAINS - 1, most // 2), -1)
    more = range(most + 1, most + _FEWEST_CHAINS)
    chains = next((count for count in [*fewer, *more] if draws % count == 0), min(most, draws))
    return chains, -(-draws // chains)


class _Block(NamedTuple):
    """Chains that step together."""

    sets: Sets
    rng: np.random.Generator


class _Advanced(NamedTuple):
    block: _Block
    tally: Tally
    kept: Kept | Reported | None


@dataclass(frozen=True)
class _Segment:
    """A stretch of one block's chains."""

    block: _Block
    tuning: Tuning
    #: How many times to advance by `thin` steps.
    length: int
    thin: int = 1
    #: The numbers of the sets to keep, or -1; None while warming up.
    numbers: Array | None = None
    audited: bool = False
    #: Whether to hand the kept sets back unreported, for another worker to take.
    defer: bool = False

    def run(self, shared: Shared) -> _Advanced:
        sets, rng = block = _Block(self.block.sets.copy(), copy.deepcopy(self.block.rng))
        tally = Tally(keeps_corners=self.numbers is None)
        kernel = VertexKernel(shared.problem, self.tuning, shared.extra_starts, tally)
        visited = []
        for _ in range(self.length):
            for _ in range(self.thin):
                kernel.step(sets, rng)
            visited += [] if self.numbers is None else [sets.copy()]
        if self.numbers is None:
            return _Advanced(block, tally, None)
        wanted, found = self.numbers >= 0, Sets.join(visited)
        found = found if wanted.all() else found[wanted]
        kept = Kept.of(found, self.numbers[wanted], len(sets) * self.audited, rng)
        return _Advanced(block, tally, kept if self.defer else kept.run(shared))


def _run(shared: Shared, task: _Segment | Kept) -> Any:
    return task.run(shared)


class Chains:
    """Chains that start from `sets`, warm up, and can then keep `length` sets again and again."""

    def __init__(
        self, workers: BlockMap[Shared], sets: Sets, length: int, seed: np.random.SeedSequence
    ) -> None:
        problem = workers.shared.problem
        self.workers = workers
        self.count, self.length = len(sets), length
        is_small = problem.size < _MANY_SOURCES
        self.lanes = int(np.clip(length // _SHORT_LANE, 1, _LANES if is_small else 1))
        # The blocks depend on the problem alone, so that the workers cannot change the result.
        size = int(np.clip(_SOURCES_A_STEP // problem.size, 2, _CHAINS // 2))
        size = _CHAINS if is_small else size
        size = -(-len(sets) // -(-len(sets) // size))
        self.parts = list(chunks(len(sets), 1, size))
        generators = map(np.random.default_rng, seed.spawn(len(self.parts)))
        self.blocks = list(map(_Block, [sets[part] for part in self.parts], generators))
        #: The steps in one task.
        stride = min(_SOURCES_A_TASK // (size * problem.size), _MOST_A_TASK)
        self.stride = max(stride // self.lanes, 1)
        self.audits = audited_count(problem)
        self.tuning = Tuning.initial(problem)
        tally = self._warm()
        if self.tuning.needs_care(tally):
            self.tuning = replace(self.tuning, careful=True)
            self.tuning = self.tuning.refitted(self._warm() + self._warm())
            tally = self._warm()
        self.tuning = self.tuning.learn(problem, tally)
        # The last stage parts the walkers of each chain.
        for k, (own, rng) in enumerate(self.blocks):
            self.blocks[k] = _Block(own[np.arange(len(own)).repeat(self.lanes)], rng)
        self._warm()

    def _warm(self) -> Tally:
        rounds = list(chunks(_WARM_UP, 1, self.stride))
        self.workers.begin("Warming up", len(rounds) * len(self.blocks))
        tally = Tally()
        for steps in rounds:
            segments = [_Segment(b, self.tuning, steps.stop - steps.start) for b in self.blocks]
            results = self.workers.run(_run, segments)
            self.blocks = [result.block for result in results]
            tally = sum((result.tally for result in results), tally)
        return tally

    def run(self, thin: int) -> Reported:
        """Keep every `thin`-th of the next steps; set ``chain * length + draw`` owns each piece."""
        length, steps = self.length, -(-self.length // self.lanes)
        rounds = list(chunks(steps, 1, max(1, int(self.stride * max(1 / thin, _LEAST_KEPT)))))
        every = max(1, len(rounds) * self.count * self.lanes // self.audits)
        # A lone block would leave the other cores idle, so its reports run beside its next steps.
        defer = len(self.blocks) == 1
        self.workers.begin(
            "Drawing sets" if thin == 1 else f"Drawing sets, 1 in {thin}",
            len(rounds) * (len(self.blocks) + 2 * defer),
        )
        draw = np.arange(steps * self.lanes).reshape(steps, self.lanes).T
        numbers = np.where(draw < length, np.arange(self.count)[:, None, None] * length + draw, -1)
        done: list[Reported] = []
        waiting: list[Kept] = []
        for turn, draws in enumerate(rounds):
            segments = [
                _Segment(
                    block,
                    self.tuning,
                    draws.stop - draws.start,
                    thin,
                    numbers[part, :, draws].reshape(len(block.sets), -1).T.ravel(),
                    turn % every == 0,
                    defer,
                )
                for part, block in zip(self.parts, self.blocks, strict=True)
            ]
            results = self.workers.run(_run, [*segments, *waiting])
            self.blocks = [result.block for result in results[: len(segments)]]
            kept = [result.kept for result in results[: len(segments)]]
            done += results[len(segments) :] if defer else kept
            waiting = kept[0].halves() if defer else []
        done += self.workers.run(_run, waiting)
        return Reported.join(done)
