"""Learn one call of a simulator: its first runs, its Gaussian process, and the next runs to make.

The first runs are a Latin hypercube over the priors (McKay, Beckman and Conover 1979). Each later
batch is picked where the likely error is greatest beside the error that the question allows, and is
compared with its prediction before the process is fitted again.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.spatial.distance import cdist

from pymc_randset.common import Array
from pymc_randset.refinement.calls import Call
from pymc_randset.refinement.frontier import (
    furthest_beyond,
    in_gaps,
    most_diagonals,
    unrun_minimum,
    unspanned,
)
from pymc_randset.refinement.ledger import Ledger
from pymc_randset.refinement.region import Region, root_mean_square, worst
from pymc_randset.refinement.trial import Trial, tried
from pymc_randset.simulators.emulator import Emulator, Kernel, warped
from pymc_randset.simulators.gaussian_process import GaussianProcess, Training, chosen
from pymc_randset.simulators.operation import is_as_fixed
from pymc_randset.simulators.store import Run

#: A Gaussian process needs too many runs beyond this many varying inputs.
MOST_INPUTS = 20
#: The first design has this many runs for each input, and as many more, rounded up to whole
#: batches.
_RUNS_PER_INPUT = 4
#: It takes at most this share of the budget.
_DESIGN_SHARE = 2 / 3
#: An earlier run stands in for a point of the design if it lies within this share of its cell.
_NEAR = 0.5
#: Earlier runs are used if they lie within this share of each input's range outside that range.
_MARGIN = 0.25
#: The process is fitted to at most this many runs, since its cost grows as their cube.
_MOST_RUNS = 1500
#: The likely error at a point is the root mean square of this many draws.
_DRAWS = 3
#: While the errors are large the region is not yet in its place. So nothing is asked to be more
#: accurate than this share of the core's usual error.
_PATIENT = 0.2
#: A question follows up at most this many near misses.
_MOST_NEAR_MISSES = 4
#: Beside the extremes that lie beyond all runs, a fit's last check has at least so many others.
_OTHER_CHECKS = 2
#: The weight of the deviation alone, beside that of the errors.
_TIE = 1e-12


class Plan(NamedTuple):
    """The indices of the points of a region to run next."""

    points: Array
    #: The root mean square of their likely errors, over those that are allowed.
    excess: float


class Learner:
    """What is known of one `call`, from the runs that its `ledger` has at hand.

    `is_strict` is as for `Question`.
    """

    def __init__(
        self, call: Call, ledger: Ledger, on_run: Callable[[], None], is_strict: bool
    ) -> None:
        self.call, self.ledger, self._on_run, self._is_strict = call, ledger, on_run, is_strict
        #: The batches of fresh runs so far, each with the errors of the emulator before it.
        self.trials: list[Trial] = []
        #: The `Plan.excess` that was left when the search last stopped.
        self.doubt = 0.0
        #: None while there are no runs, or if no input varies.
        self.process: GaussianProcess | None = None
        #: The varying inputs of the runs that succeeded, and of those that failed.
        self.x = self.failed_x = np.empty((0, 0))
        self.failures: list[Run] = []
        self._focus: Array | None = None
        #: How many runs `frontier` has asked for along diagonals.
        self._diagonals = 0
        self._near_misses = 0
        self._is_filled = False
        #: The varying inputs that have been asked for, which the user may have rounded since.
        self._seen: set[bytes] = set()

    def design(self, starts: Array, spans: list[Array], rng: np.random.Generator) -> Array:
        """Return the varying inputs of the first runs, from among the points `starts`.

        The points `spans` show which inputs vary, and how far, as for `Question`.
        """
        call = self.call
        ends, *wider = (np.hstack([*map(_ends, call.arguments(own))], dtype=float) for own in spans)
        for other in wider:
            ends = np.where(ends[0] < ends[1], ends, other)
        if not np.isfinite(ends).all():
            raise ValueError(
                f"An argument of the simulator '{call.name}' is never finite under the priors. "
                "Check its formula and its data."
            )
        varies = ends[0] < ends[1]
        self.fixed, self._box = np.where(varies, np.nan, ends[0]), ends[:, varies]
        if varies.sum() > MOST_INPUTS:
            raise ValueError(
                f"The simulator '{call.name}' has {varies.sum()} inputs that vary, and an emulator "
                f"can learn at most {MOST_INPUTS}. Pass it fewer parameters, and compute the rest "
                "from them inside its function."
            )
        require_same_arguments(call, self.ledger.known)
        x = call.varying(starts, self.fixed)
        size = self.ledger.simulator.batch_size
        count = size * -(-_RUNS_PER_INPUT * (x.shape[1] + 1) // size)
        return _design(x[np.isfinite(x).all(1)], count, self._usable()[0], rng)

    def start(self, design: Array) -> None:
        """Make as many of the first runs as the budget allows."""
        affordable = max(int(_DESIGN_SHARE * self.ledger.left), min(self.ledger.left, 2))
        inputs = self.call.inputs(design[:affordable], self.fixed)
        self.ledger.runs_at(self.call, inputs, self._on_run)

    @property
    def runs(self) -> list[Run]:
        """The runs at hand that serve this call."""
        return self._usable()[1]

    def _usable(self) -> tuple[Array, list[Run]]:
        """Return the runs at hand that have this call's fixed inputs, and their varying ones."""
        varies, (lower, upper) = np.isnan(self.fixed), self._box
        asked = {run.id for trial in self.trials for run in trial.runs}
        rows, runs = [], []
        for run in self.ledger.known:
            requested, used = map(self.call.flattened, (run.requested, run.inputs))
            if requested is None or used is None:
                continue
            is_same = _is_same(requested, self.fixed).all()
            outside = np.abs(used[varies] - np.clip(used[varies], lower, upper))
            if is_same and (run.id in asked or (outside <= _MARGIN * (upper - lower)).all()):
                rows.append(used[varies])
                runs.append(run)
        return np.reshape(rows, (len(rows), varies.sum())), runs

    @property
    def moved_inputs(self) -> list[str]:
        """The arguments that are fixed, but that some run came back with another value of."""
        rows = [self.call.flattened(run.inputs) for run in self.runs]
        is_moved = ~np.all([_is_same(row, self.fixed) for row in rows if row is not None], axis=0)
        names = np.repeat(list(self.call.shapes), [*map(math.prod, self.call.shapes.values())])
        return list(dict.fromkeys(names[is_moved].tolist()))

    def fit(self, region: Region | None = None) -> None:
        """Fit the emulator to all the usable runs, and most closely in the core of `region`."""
        call, (x, runs) = self.call, self._usable()
        worked = np.array([run.outputs is not None for run in runs], bool)
        self.x, self.failed_x = x[worked], x[~worked]
        self.failures = [run for run in runs if run.outputs is None]
        requests = [call.flattened(run.requested) for run in runs]
        self._seen = {row[np.isnan(self.fixed)].tobytes() for row in requests if row is not None}
        if len(self.x) < 1 + bool(x.shape[1]):
            raise _too_few_runs(call, len(runs), self.failures)
        y = np.array([run.outputs.ravel() for run in runs if run.outputs is not None])
        if not x.shape[1]:
            call.emulator = _constant(self.fixed, y[-1])
            return
        kept = np.arange(len(y))[-_MOST_RUNS:]
        if region and self.process:
            core = call.varying(region.points[region.is_core], self.fixed)
            outputs = call.emulator(core[np.isfinite(core).all(1)])
            self._focus = np.array([outputs.min(0), outputs.max(0)])
            if len(y) > _MOST_RUNS:
                distances = cdist(self.process.unit(self.x), self.process.unit(core)).min(1)
                kept = np.sort(np.argsort(distances, kind="stable")[:_MOST_RUNS])
        training = Training(
            self.x[kept], y[kept], self._box, None if self._is_strict else self._focus
        )
        choice = chosen(training, self.process.choice if self.process else None)
        self.process = GaussianProcess(training, choice, self.fixed)
        call.emulator = self.process.emulator

    def near_failures(self, x: Array) -> Array:
        """Return which inputs lie nearer to a failed run than to any that succeeded."""
        if not (len(self.failed_x) and self.process):
            return np.zeros(len(x), bool)
        u, unit = self.process.unit(x), self.process.unit
        return cdist(u, unit(self.failed_x)).min(1) < cdist(u, unit(self.x)).min(1)

    def _is_new(self, x: Array) -> Array:
        """Return which inputs are worth a run: finite, not yet run, and away from the failures."""
        is_unseen = np.array([row.tobytes() not in self._seen for row in x + 0.0], bool)
        return is_unseen & np.isfinite(x).all(1) & ~self.near_failures(x)

    def plan(self, region: Region, count: int, rng: np.random.Generator) -> Plan:
        """Pick up to `count` points of a region, where the emulator is likely to fall shortest."""
        x = self.call.varying(region.points, self.fixed)
        if not self.process or not len(index := np.flatnonzero(self._is_new(x))):
            return Plan(np.empty(0, int), 0.0)
        x, process = x[index], self.process
        deviations, emulated = process.deviations(x), process.emulator(x)
        draws = [process.perturbed(x, deviations, rng) for _ in range(_DRAWS)]
        errors = [worst(region.errors(self.call, index, emulated, draw)) for draw in draws]
        likely, allowed = np.sqrt(np.mean(np.square(errors), axis=0)), region.allowed[index]
        in_core = likely[region.is_core[index]]
        floor = _PATIENT * np.median(in_core) if len(in_core) else 0.0
        # Where no error seems to matter, the deviation alone breaks the tie.
        weights = (likely / np.maximum(allowed, floor) + _TIE * deviations) / deviations
        picks = process.most_uncertain(x, weights, count)
        return Plan(index[picks], root_mean_square((likely / allowed)[picks]))

    def frontier(self, region: Region) -> Array:
        """Return the points of a region to run, so that the runs span all that matters of it."""
        x = self.call.varying(region.points, self.fixed)
        matters = region.is_core if region.is_to_span is None else region.is_to_span
        if not self.process or not len(index := np.flatnonzero(matters & self._is_new(x))):
            return np.empty(0, int)
        allowance = most_diagonals(x.shape[1]) - self._diagonals
        of_axes, of_diagonals = unspanned(x[index], np.vstack([self.x, self.failed_x]), allowance)
        self._diagonals += len(of_diagonals)
        return index[of_axes + of_diagonals]

    def near_misses(self, region: Region) -> Array:
        """Return the point to run, if any, where the emulator all but matters and turns back.

        A run on the flank of a peak shows a bump, whose height the process then understates.
        """
        x = self.call.varying(region.points, self.fixed)
        if not self.process or self._near_misses >= _MOST_NEAR_MISSES:
            return np.empty(0, int)
        u, runs = (warped(own, self.process.emulator.warp) for own in (x, self.x))
        found = unrun_minimum(u, runs, region.allowed, ~region.is_core & self._is_new(x))
        self._near_misses += len(found)
        return np.array(found, int)

    def gaps(self, region: Region, planned: Array) -> Array:
        """Return the points of a region that fill the gaps between the runs and those `planned`.

        That is done once, since each survey brings new points. The core goes first, because a run
        outside it may be fitted only loosely.
        """
        x = self.call.varying(region.points, self.fixed)
        matters = self._is_new(x) & (True if region.is_to_span is None else region.is_to_span)
        if self._is_filled or not self.process or not len(index := np.flatnonzero(matters)):
            return np.empty(0, int)
        self._is_filled = True
        runs = np.vstack([self.x, self.failed_x, x[planned]])
        return index[in_gaps(x[index], runs, region.is_core[index])]

    def extremes(self, region: Region, count: int, most: int, rng: np.random.Generator) -> Array:
        """Pick `count` points for the last check: half by `plan`, and half among the extremes.

        The second half does not rest on the process's own idea of its error. A fit's sets may reach
        further than its surveys did, so there the extremes that lie beyond all runs come first.
        The check grows to hold them, up to `most` points.
        """
        assert region.is_extreme is not None
        x, planned = (
            self.call.varying(region.points, self.fixed),
            self.plan(region, count, rng).points,
        )
        at_random = rng.permutation(np.flatnonzero(region.is_extreme & self._is_new(x)))
        index = np.concatenate([planned[: count // 2], at_random[: 4 * count], planned])
        if len(at_random) and not self._is_strict:
            runs, batch = np.vstack([self.x, self.failed_x]), self.ledger.simulator.batch_size
            beyond = furthest_beyond(x[at_random], runs, most - _OTHER_CHECKS)
            index = np.append(at_random[beyond], index)
            count = np.clip(batch * -(-(len(beyond) + _OTHER_CHECKS) // batch), count, most)
        return index[np.sort(np.unique(x[index], axis=0, return_index=True)[1])][:count]

    def test(self, region: Region, index: Array) -> Trial:
        """Run some points of a region, and compare the emulator with them."""
        self.trials.append(tried(self.call, self.ledger, region, index, self._on_run))
        return self.trials[-1]


def require_same_arguments(call: Call, runs: list[Run]) -> None:
    """Raise if some stored runs have other arguments than a call has."""
    if other := [run for run in runs if set(run.inputs) != set(call.shapes)]:
        raise call.runs.store.of_another_solver(
            f"they have the arguments {list(other[0].inputs)}, and the model passes "
            f"{list(call.shapes)}"
        )


def _is_same(inputs: Array, fixed: Array) -> Array:
    """Return which inputs are as `fixed`. A table may hold in full what a model holds as single."""
    return is_as_fixed(inputs, fixed) | (np.single(inputs) == fixed)


def _ends(values: Array) -> Array:
    """Return the least and the greatest finite value of each column."""
    finite = np.where(np.isfinite(values), values, np.nan)
    return np.array([np.fmin.reduce(finite), np.fmax.reduce(finite)])


def _design(x: Array, count: int, earlier: Array, rng: np.random.Generator) -> Array:
    """Return `count` rows of `x` near a Latin hypercube, less those near an `earlier` run.

    Distances are measured between ranks, so the design follows the priors whatever their shapes.
    """
    if not (d := x.shape[1]):
        return x[: 1 - min(len(earlier), 1)]
    x = np.unique(x, axis=0)

    def ranks(rows: Array) -> Array:
        pairs = zip(np.sort(x, axis=0).T, rows.T, strict=True)
        sums = [np.searchsorted(v, r) + np.searchsorted(v, r, "right") for v, r in pairs]
        return np.transpose(sums) / (2 * len(x))

    cube = stats.qmc.LatinHypercube(d, optimization="random-cd", rng=rng).random(count)
    design = x[optimize.linear_sum_assignment(cdist(cube, ranks(x)))[1]]
    # Each earlier run stands in for at most one point.
    distances, is_needed = cdist(ranks(design), ranks(earlier)), np.ones(len(design), bool)
    while distances.size and distances.min() <= _NEAR * np.sqrt(d) * count ** (-1 / d):
        point, run = np.unravel_index(distances.argmin(), distances.shape)
        is_needed[point], distances[point], distances[:, run] = False, np.inf, np.inf
    return design[is_needed]


def _constant(fixed: Array, outputs: Array) -> Emulator:
    """Return the emulator of a call in which nothing varies, which is its one run."""
    no_runs = np.empty((4, 0)), np.empty((0, 0)), np.empty((0, len(outputs)))
    return Emulator(Kernel.SQUARED_EXPONENTIAL, fixed, *no_runs, outputs[None], 0 * outputs)


def _too_few_runs(call: Call, count: int, failures: list[Run]) -> ValueError:
    if not failures:
        return ValueError(
            f"The simulator '{call.name}' has too few runs for an emulator. Raise its `max_calls`."
        )
    return ValueError(
        f"The simulator '{call.name}' failed in {len(failures)} of its first {count} runs. The "
        f"last error was {failures[-1].error!r}. Its `.runs` lists them all. Mend the solver or "
        "narrow the priors, call its `.retry_failed()`, and ask again."
    )
