"""The public functions that draw sets: from the posterior, from the priors, and for predictions.

Each checks its arguments, reads the model, has the sets drawn within a `Runner`, and stores them as
groups of the inference data. The algorithms are elsewhere: `samplers.plan` chooses one for the
posterior, `samplers.prior` draws from the priors, and `prediction` makes the predictions. If
the model has simulators, `refinement` makes the runs that each of these needs.
"""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pymc as pm

from pymc_randset.binding.binding import Binding
from pymc_randset.binding.record import POINTS, Record
from pymc_randset.checks.agreement.verdict import check_agreement
from pymc_randset.common import Array, Seed
from pymc_randset.execution.runner import Runner
from pymc_randset.graph.precision import double_precision
from pymc_randset.inputs.arguments import as_count, require_executor
from pymc_randset.model.rewriting import Rewriting
from pymc_randset.model.scope import lost_atoms, read_model, require_own_labels
from pymc_randset.model.shared_noise import rough_likelihoods
from pymc_randset.model.structure import unflatten
from pymc_randset.model.variables import Variables, select
from pymc_randset.prediction.predict import names_to_predict, predicted, predicted_by_priors
from pymc_randset.refinement import groups as refinement
from pymc_randset.refinement.over_sets import Sets
from pymc_randset.results import storage
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.plan import EVIDENCE, METHODS, draw_sets
from pymc_randset.samplers.prior import (
    draw_precise,
    ignored_potentials,
    members_of_priors,
)
from pymc_randset.samplers.reporting.store import dims_of, store_sets
from pymc_randset.simulators.operation import calls_of, emulators_in

#: Printed after a fit, since a user of PyMC would look for the answer in idata["posterior"].
WHERE_THE_ANSWER_IS = (
    'The answer is in idata["posterior_sets"]: see rs.summary(idata). '
    'The draws in idata["posterior"] only guided the search.'
)


def sample_posterior_sets(
    idata: Any,
    *,
    evidence: str = "rows",
    draws: int = 4000,
    method: str = "auto",
    model: pm.Model | None = None,
    var_names: str | Iterable[str] | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    extend_inferencedata: bool = True,
    executor: Executor | None = None,
) -> Any:
    """Draw the posterior random set: the priors and the readings, combined by Dempster's rule.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample`` on the model. Its draws, called the pilot draws, guide the
        search.
    evidence : {"rows", "likelihood"}
        How the data become a random set. With "rows" each reading is a source of evidence by
        itself; that needs a cdf, and exact readings make every set a point. With "likelihood" all
        the data together give the level sets of the likelihood; that needs only a log-density, and
        the sets keep their width.
    draws : int
        How many sets; rounded up if they cannot be split evenly between chains.
    method : {"auto", "vertex", "discrete"}
        For row evidence. "vertex" finds the true sets by Markov chain. "discrete" finds the pilot
        draws in each set, which is too narrow unless they are dense, but needs no smoothness and
        reuses a black box's values that ``pm.sample`` stored as Deterministics. "auto" prefers
        "vertex", and turns to "discrete" where that is safer.
    model : pymc.Model, optional
        Not needed inside the model's ``with`` block.
    var_names : str or list of str, optional
        The parameters and Deterministics to bound; all by default.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same sets, with any executor.
    progressbar : bool
        Whether to show the progress and the time left, and at the end where the answer is.
    extend_inferencedata : bool
        Whether to add the sets to `idata` itself, or to a copy.
    executor : concurrent.futures.Executor, optional
        Where to run the blocks of chains, or a black box's calls; by default on this machine.

    Returns
    -------
    InferenceData or DataTree
        With the group ``posterior_sets`` and its companions, and no predictions of an earlier fit.
        The group ``posterior`` still holds the pilot draws, and is not the answer.

    Warns
    -----
    RandomSetWarning
        If the bounds may be too narrow, a prior and the readings disagree, or the rows do not fit
        their noise. The message gives the remedy, and is stored too.

    References
    ----------
    Hoang and Matthies (2018), Non-deterministic inference using random set models,
    arXiv:1811.10446. Likelihood evidence: Shafer (1976), A Mathematical Theory of Evidence, ch. 11.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.Interval(-5, 5))
    ...     y = rs.IntervalCensored("y", pm.Normal.dist(x, 1), lower=[0, 1], upper=[1, 2])
    ...     idata = pm.sample(progressbar=False)
    ...     idata = rs.sample_posterior_sets(idata, progressbar=False)
    >>> idata["posterior_sets"]["x"].dims
    ('chain', 'draw', 'bound')
    """
    require_evidence(evidence, method)
    model, entropy = read_run_arguments(model, random_seed, executor)
    draws = as_count(draws, "draws")
    require_own_labels(model, model.basic_RVs)
    sets = posterior_sets(
        idata, evidence, draws, method, model, var_names, entropy, progressbar, executor
    )
    refinement.check_fit(sets, entropy)
    result = store_sets(idata, "posterior", *sets, extend_inferencedata)
    if progressbar:
        print(WHERE_THE_ANSWER_IS)
    return result


def posterior_sets(
    idata: Any,
    evidence: str,
    draws: int,
    method: str,
    model: pm.Model,
    var_names: str | Iterable[str] | None,
    entropy: int,
    progressbar: bool,
    executor: Executor | None,
) -> Sets:
    """Draw and check the sets of `sample_posterior_sets`, but neither store them nor warn."""
    groups = with_posterior(idata)
    # The pilot draws belong to the emulators that ``pm.sample`` had, which it stored as data.
    constant = groups.get("constant_data", {})
    emulators = {name: v for name, v in emulators_in(constant, model).items() if name in constant}
    rewriting = Rewriting(model, emulators, evidence=evidence)
    chosen = select(rewriting.variables, var_names)
    with Runner(executor, progressbar) as runner, double_precision():
        fit = rewriting.fit(groups, np.random.default_rng(entropy), evidence)
        known_shapes = {v.name: fit.stored[v].shape[1:] for v in chosen if v in fit.stored}
        variables = Variables(
            fit.structure,
            fit.coordinates,
            {v.name: v for v in chosen},
            fit.negligible,
            shapes=known_shapes,
        )
        dims = dims_of(variables)
        job = Job(fit, variables, draws, entropy, runner)
        drawn = draw_sets(job, method)
        # Store the checks with the sets, and a record by which to recognise the model later.
        for check, finding in check_agreement(fit, job.rng("agreement")).items():
            drawn.record(check, finding)
        drawn.faults |= lost_atoms(fit.structure) | rough_likelihoods(fit.structure, fit.values)
        drawn.model = Record.of_fit(rewriting.written, fit).to_dataset()
    drawn.attrs["seed"] = entropy
    return Sets(drawn, variables, dims)


def sample_prior_sets(
    draws: int = 4000,
    *,
    idata: Any = None,
    model: pm.Model | None = None,
    var_names: str | Iterable[str] | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    extend_inferencedata: bool = True,
    executor: Executor | None = None,
) -> Any:
    """Draw the prior random set, with the range of each Deterministic over every set.

    This propagates imprecise inputs through a model. It needs no data and no ``pm.sample``.

    Parameters
    ----------
    draws : int
        How many independent sets.
    idata : InferenceData or DataTree, optional
        Inference data to add the sets to.
    var_names : str or list of str, optional
        Which variables; by default the parameters and Deterministics. Name an observed variable
        to bound its readings with their noise, for a prior predictive check.
    model, random_seed, progressbar, extend_inferencedata, executor
        As for `sample_posterior_sets`.

    Returns
    -------
    InferenceData or DataTree
        With the group ``prior_sets`` and its companions.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.Interval(-1, 2))
    ...     square = pm.Deterministic("square", x**2)
    ...     idata = rs.sample_prior_sets(10, progressbar=False)
    >>> idata["prior_sets"]["square"].values[0, 0].round(4)
    array([0., 4.])
    """
    if hasattr(draws, "attrs"):
        raise TypeError("The first argument is `draws`. Pass the inference data as `idata=`.")
    model, entropy = read_run_arguments(model, random_seed, executor)
    draws = as_count(draws, "draws")
    # This raises if `idata` is no inference data, before any work is spent.
    if idata is not None:
        storage.groups_of(idata)
    require_own_labels(model, model.free_RVs)
    rewriting = Rewriting(model)
    observed = [] if var_names is None else rewriting.model.observed_RVs
    chosen = [variable.name for variable in select(rewriting.variables + observed, var_names)]

    def draw(emulators: Mapping[str, Array], names: Sequence[str], count: int, shown: bool) -> Sets:
        with Runner(executor, shown) as runner, double_precision():
            structure = read_model(rewriting.model, emulators)
            drawn, variables = predicted_by_priors(structure, names, count, entropy, runner)
            # The record by which the model is recognised later needs a few points that it allows.
            rng = np.random.default_rng([entropy, *b"record"])
            x, precise = (
                members_of_priors(structure, POINTS, rng),
                draw_precise(structure, POINTS, rng),
            )
            values = unflatten(np.hstack([x, precise]), structure.shapes)
            drawn.model = Record.of(rewriting.written, structure, values).to_dataset()
        drawn.faults |= ignored_potentials(model)
        return Sets(drawn, variables, dims_of(variables))

    sets = refinement.prior_sets(draw, rewriting, chosen, draws, entropy, progressbar)
    return store_sets(idata, "prior", *sets, extend_inferencedata)


def sample_predictive_sets(
    idata: Any,
    var_names: str | Iterable[str] | None = None,
    *,
    draws: int | None = None,
    model: pm.Model | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    extend_inferencedata: bool = True,
    executor: Executor | None = None,
) -> Any:
    """Bound new quantities, or old ones at new inputs, over the posterior sets.

    The variables are evaluated with the data that the model has now, or after ``pm.do``. The
    stored sets are used if enough of them was stored to bound these variables. Otherwise they are
    drawn again from the data of the fit, without ``pm.sample``.

    Parameters
    ----------
    idata : InferenceData or DataTree
        With posterior sets.
    var_names : str or list of str, optional
        Deterministics, also ones added after the fit, are predicted without noise. Observed
        variables are predicted with it. By default all of both kinds, or the parameters if the
        model has neither.
        A free variable that was added after the fit follows its prior.
    draws : int, optional
        How many sets; by default as many as the posterior has, and under ``pm.do`` no more.
    random_seed : int or numpy.random.Generator, optional
        By default the posterior sets' own seed.
    model, progressbar, extend_inferencedata, executor
        As for `sample_posterior_sets`.

    Returns
    -------
    InferenceData or DataTree
        With the group ``predictive_sets``; pass ``group="predictive"`` to any answer or plot.
        It replaces any earlier prediction.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model() as model:
    ...     x = rs.RandomSetPrior("x", rs.Interval(-5, 5))
    ...     y = rs.IntervalCensored("y", pm.Normal.dist(x, 1), lower=[0, 1], upper=[1, 2])
    ...     idata = rs.sample_posterior_sets(pm.sample(progressbar=False), progressbar=False)
    ...     square = pm.Deterministic("square", x**2)
    ...     idata = rs.sample_predictive_sets(idata, progressbar=False)
    >>> list(idata["predictive_sets"].data_vars)
    ['square', 'y']
    """
    stored = storage.load(idata, "posterior", quiet=True)
    count = stored.sets.sizes["chain"] * stored.sets.sizes["draw"]
    model, entropy = read_run_arguments(model, random_seed, executor)
    draws = as_count(count if draws is None else draws, "draws")
    entropy = int(stored.sets.attrs["seed"]) if random_seed is None else entropy
    binding = Binding(stored, model)

    def draw(emulators: Mapping[str, Array], names: Sequence[str], count: int, shown: bool) -> Sets:
        with Runner(executor, shown) as runner, double_precision():
            return Sets(
                *predicted(binding.with_emulators(emulators), names, count, entropy, runner)
            )

    chosen = names_to_predict(binding, var_names)
    sets = refinement.predictive_sets(draw, binding, chosen, draws, entropy, progressbar)
    return store_sets(idata, "predictive", *sets, extend_inferencedata)


def require_evidence(evidence: str, method: str) -> None:
    """Raise unless a kind of evidence and a method exist, and go together."""
    if method not in METHODS:
        raise ValueError(f"`method` must be one of {list(METHODS)}, not {method!r}.")
    if evidence not in EVIDENCE:
        raise ValueError(f"`evidence` must be one of {list(EVIDENCE)}, not {evidence!r}.")
    if evidence == "likelihood" and method != "auto":
        raise ValueError(f"method={method!r} serves row evidence only. Leave `method` out.")


def read_run_arguments(
    model: pm.Model | None, random_seed: Seed, executor: Executor | None
) -> tuple[pm.Model, int]:
    """Check the arguments that the sampling functions share with the search for a rare event.

    It returns the model and the *entropy*: one integer, taken from `random_seed`, from which every
    random stream of the run is derived.
    """
    require_executor(executor)
    if model is None and pm.Model.get_context(error_if_none=False) is None:
        raise TypeError("There is no model here. Call this inside `with model:`, or pass `model=`.")
    model = pm.modelcontext(model)
    # A simulator with no function is asked again after each batch, and must find the same question.
    waiting = [c.op.runs for c in calls_of(model) if c.op.runs and not c.op.runs.simulator.function]
    if random_seed is None and waiting:
        random_seed = waiting[0].store.seed
    return model, int(np.random.default_rng(random_seed).integers(2**62))


def with_posterior(idata: Any) -> dict:
    """Return the groups of `idata` by name, or raise if it has no pilot draws."""
    groups = storage.groups_of(idata)
    if "posterior" not in groups or not groups["posterior"].sizes.get("draw"):
        raise ValueError("`idata` has no posterior draws. Run pm.sample on the model first.")
    return groups
