"""The question that a failure probability puts to a model's simulators.

The emulator takes the held and the aleatory variables alike, so one serves every set. It is refined
by `rare.of_margin`. The pool pairs some members of the sets with scores that reach far out, and the
last check is made at typical failures of the ends that were estimated directly.
"""

from collections.abc import Callable, Mapping

import numpy as np

from pymc_randset.common import Array
from pymc_randset.failure.estimate import BEYOND
from pymc_randset.failure.limit_state import elements_of, shape_of_event
from pymc_randset.failure.result import Outcome
from pymc_randset.failure.setting import Setting
from pymc_randset.failure.surface import far_apart
from pymc_randset.graph.precision import double_precision
from pymc_randset.rare.of_margin import PER_SPREAD, SPREADS, OfMargin, Pool
from pymc_randset.refinement.search import refined
from pymc_randset.samplers.tempered.base import DEPTH

#: The pool has this many members of the sets, which lie far apart.
_MEMBERS = 16
#: Its scores also lie along each axis, at these distances.
_ALONG_AXES = np.linspace(2, 9, 8)
#: The last check chooses among the failures of at most this many ends, which include the outermost.
_CHECKED_ENDS = 16


def with_simulators(
    setting: Setting,
    answer: Callable[[Mapping[str, Array]], Outcome],
    rtol: float,
    entropy: int,
    progressbar: bool,
) -> Outcome:
    """Return the outcome of `answer`, with emulators that were refined and checked for it."""
    rng = np.random.default_rng(entropy)

    def with_failures(
        emulators: Mapping[str, Array], rng: np.random.Generator
    ) -> tuple[Outcome, list[Array]]:
        outcome = answer(emulators)
        return outcome, _failures(outcome)

    with double_precision(), np.errstate(all="ignore"):
        shape = shape_of_event(setting.function, setting.structure, None)
        functions = elements_of(setting.function, shape)
        pool = _pool(setting, len(functions), rng)
        question = OfMargin(setting.structure, functions, pool, with_failures, rtol)
    outcome, verdict = refined(question, "failure probability", entropy, progressbar)
    verdict.add_to(outcome.drawn)
    return outcome


def _pool(setting: Setting, elements: int, rng: np.random.Generator) -> Pool:
    """Return points to survey. Each member is one group, with one element of the event."""
    pool, size = setting.pieces.pool, setting.size
    inputs = pool[:, setting.pieces.varying]
    members = pool[far_apart(inputs, max(_MEMBERS, elements))]
    count = max(len(members), elements)
    spreads = np.repeat(SPREADS, PER_SPREAD)[:, None]
    along = (np.outer([-1, 1], _ALONG_AXES).reshape(-1, 1, 1) * np.eye(size)).reshape(-1, size)
    u = np.vstack([spreads * rng.standard_normal((len(spreads), size)), along.repeat(count, 0)])
    groups = np.arange(len(u)) % count
    points = np.column_stack([members[groups % len(members)], u, groups % elements])
    log_densities = -(u**2).sum(1) / 2
    log_densities -= np.median(log_densities[:PER_SPREAD])
    kept = log_densities > -DEPTH
    return Pool(points[kept], log_densities[kept], groups[kept])


def _failures(outcome: Outcome) -> list[Array]:
    """Return, for some of the ends, typical points of failure with the number of their element."""
    found = [
        (own.beta, np.tile(ends.x[end], (len(own.typical), 1)), own.typical, element)
        for element, ends in enumerate(outcome.ends)
        for end, own in ends.estimates.items()
        if not own.is_limit and abs(own.beta) < BEYOND
    ]
    found.sort(key=lambda entry: entry[0])
    places = np.unique(np.linspace(0, len(found) - 1, min(_CHECKED_ENDS, len(found))).round())
    chosen = [found[int(k)] for k in places]
    return [np.column_stack([x, u, np.full(len(u), element)]) for _, x, u, element in chosen]
