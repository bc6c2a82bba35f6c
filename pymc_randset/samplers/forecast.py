"""Say at the start that a run will be long, why, and what would shorten it.

The model is timed at a few points. That decides no number of the result, only a message.
"""

import time
from collections.abc import Callable

from pymc_randset.arrays import CHUNK
from pymc_randset.common import Array
from pymc_randset.geometry.linear import enough_rows
from pymc_randset.geometry.target import FEW
from pymc_randset.graph.native import is_farming
from pymc_randset.model.variables import Variables
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.runner import Runner

#: The most points that are timed together, unless one alone takes these seconds.
_TIMED = 64
_SLOW = 0.005
# The rest were measured on the benchmarks, and are good to a factor of about 3.
#: A set takes this many passes over all the rows, and this many times (d + 1) ** 2 model calls.
_PASSES = 8
_CALLS = 6
#: The search for other modes takes this many calls.
MODE_CALLS = 5000
#: A set's linear programmes take these seconds times d ** 3 times its near sides.
_PROGRAMMES = 1e-9
#: A set's ranges take about this many calls of the Deterministics, times d.
_SURVEY = 12
#: A black box's range over a box takes about this many calls, times d.
_BOX_CALLS = 60
#: Threads use this many cores well.
_CORES = 2


def calls(job: Job) -> int:
    """Return about how often the true sets need the model."""
    return job.draws * _CALLS * (job.fit.problem.d + 1) ** 2


def seconds_a_point(
    function: Callable[[Array], object], z: Array, width: int, is_opaque: bool
) -> float:
    """Time a function of some points, each of which takes about `width` numbers."""
    most = max(1, min(_TIMED, CHUNK // max(width, 1)))
    is_shared = is_opaque and is_farming()
    times: list[float] = []
    # The first call may compile, or start workers.
    for count in (most, most) if is_shared else (1, 1, most):
        if len(times) == 2 and times[1] > _SLOW:
            break
        points = z[:count]
        start = time.perf_counter()
        function(points)
        times.append((time.perf_counter() - start) / len(points))
    return min(times)


def _black_box(each: float, count: int) -> str:
    return (
        f"The model is a black box that takes {each:.2g} s a call, and needs about {count:,} "
        "calls. Spread them over workers with `executor`, lower `draws`, or fit a surrogate."
    )


def announce_boxes(runner: Runner, variables: Variables, z: Array, boxes: int) -> None:
    """Warn if a black box will take long over this many different prior sets."""
    if variables.opaque:
        each = seconds_a_point(variables.function(variables.varying), z, 1, True)
        count = boxes * _BOX_CALLS * variables.structure.d
        runner.cause = _black_box(each, count)
        runner.expect(each * count)


def announce(job: Job, model_calls: int) -> None:
    """Warn if the run will be long; a black box would be called `model_calls` times."""
    fit, problem, variables = job.fit, job.fit.problem, job.variables
    each, d = seconds_a_point(problem.log_capacity, fit.cloud, problem.size, fit.opaque), problem.d
    draws = job.draws / (1 if job.runner.has_black_box else min(job.runner.cores, _CORES))
    if fit.opaque:
        causes = {_black_box(each, model_calls): each * model_calls}
    else:
        passes = _PASSES * (d + 1 if fit.evidence == "likelihood" else 1)
        causes = {
            f"Every set takes several passes over the model and its {problem.size - d:,} rows. "
            "Lower `draws`, or bin the readings with `counts`.": each * passes * draws
        }
    if fit.evidence == "rows" and not problem.exact:
        sides = min(2 * problem.size, enough_rows(problem))
        cause = (
            f"Each set has {d} set-valued parameters, and finding its corners grows with the "
            "fourth power of that. Lower `draws`, make some priors precise, or pass "
            "evidence='likelihood'."
        )
        causes[cause] = _PROGRAMMES * d**3 * sides * draws
    dear = [name for name in variables.varying if variables.size(name) > FEW]
    dear = variables.varying if variables.opaque and not fit.opaque else dear
    if dear and not (variables.outputs.noise or fit.opaque):
        each = seconds_a_point(
            variables.function(dear), fit.cloud, variables.outputs.size, variables.opaque
        )
        cause = f"The values of {dear} are bounded in every set. Leave them out with `var_names`."
        causes[cause] = each * _SURVEY * d * draws
    job.runner.cause = max(causes, key=causes.__getitem__)
    job.runner.expect(sum(causes.values()))
