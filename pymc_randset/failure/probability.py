"""The public function for the range of a failure probability.

It draws the sets of the held variables, finds the ends of each limit state over them, and stores
those. If the event reads a simulator, all but the drawing is repeated until its emulator passes.
"""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial, reduce
from operator import or_
from typing import Any

import numpy as np
import pymc as pm

from pymc_randset.common import Array, Seed, warn
from pymc_randset.execution.runner import Runner
from pymc_randset.failure.emulated import with_simulators
from pymc_randset.failure.ends import Ends, ends_of
from pymc_randset.failure.limit_state import (
    LimitState,
    elements_of,
    limit_state,
    reads_simulator,
    reads_solver,
    shape_of_event,
)
from pymc_randset.failure.pieces import Pieces
from pymc_randset.failure.result import Outcome, design_groups, dims_of_event, drawn_sets
from pymc_randset.failure.setting import Setting, of_posterior, of_priors
from pymc_randset.graph.precision import double_precision
from pymc_randset.inputs.arguments import as_count
from pymc_randset.rare.probability import read_question
from pymc_randset.results import storage
from pymc_randset.sampling import read_run_arguments

#: The user's function is first tried at this many points.
_TRIED = 64


def failure_probability(
    idata: Any,
    event: Callable[..., Any],
    *,
    over: str | Iterable[str],
    model: pm.Model | None = None,
    draws: int = 1000,
    rtol: float = 0.1,
    random_seed: Seed = None,
    progressbar: bool = True,
    executor: Executor | None = None,
) -> Any:
    """Return the range of a failure probability over each drawn set of the parameters.

    The aleatory variables are integrated out while all the others are held fixed. With intervals as
    priors, that is the double loop of reliability analysis.

    Parameters
    ----------
    idata : InferenceData, DataTree or None
        With posterior sets; or None for the priors alone. It is not changed.
    event : callable
        A margin that is at least 0 where the structure fails, such as ``load - strength``. Its
        arguments are as for `rare_event_probability`. If it returns an array for each point, such
        as a margin for each year, every element gets its own probability.
    over : str or list of str
        The aleatory variables. Each has an ordinary distribution, whose parameters may be
        set-valued, and no reading depends on it. They may have been added after the fit.
    model : pymc.Model, optional
        Not needed inside the model's ``with`` block.
    draws : int
        How many sets. Under interval priors they are all the same.
    rtol : float
        The error to allow in each end, as a share of it. The cost grows as its inverse square.
    random_seed, progressbar, executor
        As for `sample_posterior_sets`.

    Returns
    -------
    InferenceData or DataTree
        A new result. Its ``prior_sets`` or ``posterior_sets`` hold the failure probability ``pf``
        and the reliability index ``beta``, for `summary`, `quantile_bounds`, `probability` and the
        plots. Three more groups describe the two ends of ``pf``, along ``bound``:

        - ``extremes``, the parameters at which it is least and greatest;
        - ``design_point``, the most likely values of the aleatory variables at failure;
        - ``importance``, their importance factors, which add up to 1.

        If the sets differ, these describe for each end the set in which it has its median.

    Warns
    -----
    RandomSetWarning
        If an extreme or a way to fail may have been missed, or `rtol` was not reached.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     mean = rs.RandomSetPrior("mean", rs.Interval(0, 1))
    ...     load = pm.Normal("load", mean, 1)
    ...     result = rs.failure_probability(
    ...         None, lambda load: load - 5, over="load", random_seed=1, progressbar=False
    ...     )
    >>> result["prior_sets"]["beta"].values[0, 0].round(1)
    array([4., 5.])
    >>> result["extremes"]["mean"].values.round(2)
    array([0., 1.])
    """
    rtol = read_question(idata, rtol)
    model, entropy = read_run_arguments(model, random_seed, executor)
    draws = as_count(draws, "draws")
    with Runner(executor, progressbar) as runner, double_precision():
        if idata is None:
            setting = of_priors(event, over, model, draws, entropy, runner)
        else:
            setting = of_posterior(event, over, model, idata, draws, entropy, runner)
    answer = partial(_answered, setting, rtol, entropy, executor, progressbar)
    if reads_simulator(setting.function, setting.structure):
        outcome = with_simulators(setting, answer, rtol, entropy, progressbar)
    else:
        outcome = answer({})
    drawn, dims = outcome.drawn, dict.fromkeys(("pf", "beta"), outcome.dims)
    drawn.attrs["seed"] = entropy
    groups = storage.to_groups(drawn, setting.group, dims, setting.structure.model.coords, {})
    for fault in drawn.faults.values():
        warn(fault)
    return storage.container(groups | outcome.groups, None)


def _answered(
    setting: Setting,
    rtol: float,
    entropy: int,
    executor: Executor | None,
    progressbar: bool,
    emulators: Mapping[str, Array],
) -> Outcome:
    """Find the ends of every limit state, with these emulators for any simulators."""
    setting = replace(setting, structure=setting.structure.with_emulators(emulators))
    function, structure = setting.function, setting.structure
    with Runner(executor, progressbar) as runner, double_precision():
        points = setting.points(_TRIED, np.random.default_rng(entropy))
        shape = shape_of_event(function, structure, points)
        functions = elements_of(function, shape)
        limits = [limit_state(own, structure, setting.scores, points) for own in functions]
        # A solver is never run on the edge of a prior, since it might crash there.
        if not reads_solver(function, structure):
            is_defined = partial(_is_defined, limits, points[:, -setting.size :])
            setting = replace(setting, pieces=setting.pieces.with_edges(is_defined))
        traits = reduce(or_, [limit.traits for limit in limits], setting.pieces.traits)
        blocks = runner.block_map((limits, setting.pieces, rtol), traits)
        seed = np.random.SeedSequence([entropy, *b"failure"])
        all_ends = blocks.map("Bounding pf", _ends, range(len(limits)), 1, seed)
        drawn = drawn_sets(setting, limits, all_ends, shape, rtol)
        groups = design_groups(setting, limits, all_ends, shape)
    return Outcome(drawn, dims_of_event(setting, shape), groups, all_ends)


def _is_defined(limits: list[LimitState], u: Array, x: Array) -> bool:
    """Whether every margin is finite at the points `x`, each with some of the scores `u`."""
    try:
        with np.errstate(all="ignore"):
            return all(np.isfinite(limit.at(x, u[: len(x)])).all() for limit in limits)
    except Exception:
        # The user's code need not be defined on an edge, whatever it raises there.
        return False


def _ends(
    shared: tuple[list[LimitState], Pieces, float], numbers: range, rng: np.random.Generator
) -> Ends:
    limits, pieces, rtol = shared
    return ends_of(limits[numbers.start], pieces, rtol, rng)
