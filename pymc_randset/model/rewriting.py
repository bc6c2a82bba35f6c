"""Rewrite a model into the form that the set samplers take, and carry its draws over.

A precise variable with set-valued parameters, ``theta ~ F(x)``, becomes the quantile of ``F(x)`` at
a precise standard normal *score*: that is what writing it non-centred does. Missing rows drop out.
Neither changes the law of the cloud, so ``pm.sample`` does not run again.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_randset.common import Array
from pymc_randset.distributions.censored import IntervalCensored
from pymc_randset.graph.batch import depends_on, reads, shape_of
from pymc_randset.graph.constraints import MIXTURES, has_default_transform
from pymc_randset.graph.families import is_a, parameters_of
from pymc_randset.graph.named import plain_distribution
from pymc_randset.graph.operations import kind, without_dims
from pymc_randset.graph.precision import double_precision
from pymc_randset.graph.probability import is_discrete
from pymc_randset.graph.stabilise import with_dims_of
from pymc_randset.inputs.labels import unused
from pymc_randset.model.added import with_added
from pymc_randset.model.draws import as_in_model, checked_draws
from pymc_randset.model.fit import Fit
from pymc_randset.model.inversion import Cdf, far_icdf, plain_icdf, quantile
from pymc_randset.model.missing import gappy_variables
from pymc_randset.model.scope import check_placement, read_model
from pymc_randset.model.structure import Structure, users_name
from pymc_randset.results.findings import divergences


class Rewriting:
    """A user's model, and the `model` that stands for it; they are one if nothing needs changing.

    `data` gives the values that its ``pm.Data`` and dimensions had when it was fitted, and `names`
    the order of its variables then. Other free variables are left out, except those in `added`.
    These follow their priors, at the present data.

    For a `rare` event, the quantiles stay exact in the far tails. Also, a precise variable on which
    no evidence bears gets a score if the data of its prior have changed, and so follows them. Where
    it can, it also gets one if its density may have a valley that no walk would cross.
    """

    @double_precision()
    def __init__(
        self,
        model: pm.Model,
        data: Mapping[str, Array] | None = None,
        rare: bool = False,
        names: Sequence[str] | None = None,
        added: Sequence[str] = (),
    ) -> None:
        self.added = list(added)
        self.names = None if names is None else [*names, *added]
        self.written = written = Structure(model, data, names=self.names)
        self.model = model
        #: For each score: its variable as written, and that variable's cdf unless it is normal.
        self._scores: dict[str, tuple[Variable, Cdf | None]] = {}
        #: What was changed, in words.
        self.notes: list[str] = []
        self._is_rare = rare
        if any(self._causes(rv, rv) or self._may_have_valley(rv) for rv in written.precise):
            check_placement(written)
            self._rewrite()

    def _causes(self, rv: Variable, copy: Variable) -> list[Variable]:
        """Return the parents that make a precise variable, or a `copy` of it, need a score."""
        written, blockers = self.written, self.model.basic_RVs
        found = depends_on(copy.owner.inputs, written.set_valued, blockers)
        if rv.name in self.added:
            found += depends_on(copy.owner.inputs, written.changed, blockers)
        elif self._is_rare and not self._has_evidence(rv):
            found += reads(copy.owner.inputs, written.changed, blockers)
        return found

    def _may_have_valley(self, rv: Variable) -> bool:
        """Whether it is a mixture, of components or over its parents' values.

        A category needs no way across, and a rare one would be but a narrow band of scores.
        """
        is_category = is_a(rv, pm.Categorical) or is_a(rv, pm.Bernoulli)
        if not self._is_rare or is_category or self._has_evidence(rv):
            return False
        parents = depends_on(rv.owner.inputs, self.written.precise, self.written.model.basic_RVs)
        return bool(parents) or kind(rv.owner.op) in MIXTURES

    def _has_evidence(self, rv: Variable) -> bool:
        return bool(depends_on([*self.written.observed, *self.written.model.potentials], [rv]))

    @property
    def variables(self) -> list[Variable]:
        """The parameters and Deterministics that a user may ask for, as `model` has them."""
        written, model = self.written.model, self.model
        names = [variable.name for variable in written.free_RVs + written.deterministics]
        kept = [model[name] for name in names if name in model.named_vars]
        return [variable for variable in kept if variable not in model.observed_RVs]

    def _rewrite(self) -> None:
        written = self.written.model
        gappy = gappy_variables(self.written)
        split = {part for g in gappy.values() for part in (g.observed, g.unobserved)}
        self.model = model = _with_dimensions_of(written)
        copies: dict[Variable, Variable] = {}
        for name, variable in written.named_vars.items():
            dims = written.named_vars_to_dims.get(name)
            if variable in split:
                continue
            if gaps := gappy.get(variable):
                self.notes.append(f"The rows of '{name}' that are NaN drop out.")
                with model:
                    dist = copied(gaps.dist, copies)
                    IntervalCensored(name, dist, lower=gaps.lower, upper=gaps.upper, dims=dims)
                continue
            copy = copied(variable, copies)
            scored = None
            if variable in self.written.precise:
                if causes := self._causes(variable, copy):
                    scored = self._non_centred(variable, causes[0], copies)
                    self.notes.append(
                        f"'{name}' has set-valued parameters, and is read as non-centred."
                    )
                elif self._may_have_valley(variable):
                    with suppress(_NoScore):
                        scored = self._non_centred(variable, variable, copies)
            if scored is None:
                _register(model, copy, written, variable)
            else:
                copy = copies[variable] = scored
                model.deterministics.append(copy)
            copy.name = name
            model.add_named_variable(copy, dims)

    def _non_centred(
        self, rv: Variable, cause: Variable, copies: dict[Variable, Variable]
    ) -> Variable:
        """Add a variable's score to the model, and return the variable as a function of it."""
        written = self.written.model
        shape = shape_of(rv) if rv.name in self.added else self.written.shape(rv)
        refuse = partial(
            _refuse, rv, f"the {'set-valued' if cause.owner else 'changed'} '{cause.name}'"
        )
        if kind(rv.owner.op) == "PartialObservedRV":
            refuse("stands for NaN in multivariate data", "Leave those rows out")
        if not has_default_transform(rv, written.rvs_to_transforms[rv]):
            refuse("has a transform that constrains it")
        if is_discrete(rv) and self._has_evidence(rv):
            refuse(
                "is discrete, so the readings would break each set into steps",
                "Sum it out, as pm.Mixture does",
            )
        data = [*written.data_vars, *written.dim_lengths.values()]
        try:
            dist = plain_distribution(rv)
            cdf = None if is_a(dist, pm.MvNormal) else Cdf(dist, shape, written.basic_RVs + data)
        except NotImplementedError:
            refuse("is multivariate or has no cdf")
        with self.model:
            name = unused(f"{rv.name}_score", written.named_vars)
            score = pm.Normal(name, shape=shape)
        score.tag.stands_for = rv.name
        if dims := written.named_vars_to_dims.get(rv.name):
            self.model.named_vars_to_dims[name] = dims
        self._scores[name] = rv, cdf
        parameters = [copied(parameter, copies) for parameter in cdf.parameters] if cdf else []
        far = partial(far_icdf, shape, self.model.basic_RVs + data)
        icdf = far if self._is_rare else plain_icdf
        values = quantile(copied(dist, copies), score, cdf, parameters, icdf)
        values = pt.round(values) if is_discrete(rv) else values
        values = without_dims(rv).type.filter_variable(values.astype(rv.dtype))
        return with_dims_of(rv, values.copy())

    def structure(self, pinched: str | None = None) -> Structure:
        """Return that of `model`, with the data of the fit; `pinched` is as for `Structure`."""
        return read_model(self.model, self.written.data, pinched, self.names)

    @double_precision()
    def fit(
        self,
        groups: Mapping[str, xr.Dataset],
        rng: np.random.Generator,
        evidence: str,
        pinched: str | None = None,
    ) -> Fit:
        """Join `model` with the draws of the model as written; `pinched` is as for `Structure`."""
        structure, own = self.structure(pinched), groups
        if self.model is not self.written.model or self.added:
            added = [rv for rv in structure.free if users_name(rv) in self.added]
            own = {"posterior": with_added(structure, added, self._with_scores(groups, rng), rng)}
        return Fit(structure, own, rng, evidence, divergences(groups))

    def _with_scores(
        self, groups: Mapping[str, xr.Dataset], rng: np.random.Generator
    ) -> xr.Dataset:
        """Check that the draws are those of the model as written, and return them for `model`."""
        written = self.written.only([rv for rv in self.written.free if rv.name not in self.added])
        posterior = as_in_model(groups["posterior"], written.model)
        values = checked_draws(written, posterior, groups, rng)
        added: dict[str, Any] = {}
        for name, (rv, cdf) in self._scores.items():
            if rv.name in self.added:
                continue
            own = values[written.free.index(rv)].astype(float)
            if cdf:
                scores = cdf.scores(own, written.function(cdf.parameters)(*values), rng)
            else:
                mean, covariance = written.function(parameters_of(plain_distribution(rv)))(*values)
                ndim = own.ndim - mean.ndim
                mean, covariance = (v[:, *[None] * ndim] for v in (mean, covariance))
                root = np.linalg.cholesky(covariance)
                scores = np.linalg.solve(root, (own - mean)[..., None])[..., 0]
            like = posterior[rv.name].transpose("chain", "draw", ...)
            added[name] = like.copy(data=scores.reshape(like.shape))
        return posterior.assign(added)


class _NoScore(ValueError):
    """A variable cannot be written as a function of a score."""


def _refuse(
    rv: Variable,
    parent: str,
    reason: str,
    remedy: str = "Write it non-centred: as a Deterministic of that and of precise variables",
) -> NoReturn:
    raise _NoScore(
        f"The prior of '{rv.name}' depends on {parent} and {reason}. {remedy}."
    ) from None


def _with_dimensions_of(written: pm.Model) -> pm.Model:
    model = pm.Model(model=None)
    for dim, length in written.dim_lengths.items():
        model.add_coord(dim, written.coords.get(dim), length=length)
    return model


def with_replaced(written: pm.Model, views: Mapping[Variable, Variable]) -> pm.Model:
    """Return a model in which some free variables have become these Deterministics."""
    if not views:
        return written
    model, copies = _with_dimensions_of(written), dict(views)
    for name, variable in written.named_vars.items():
        copy = copied(variable, copies)
        if variable in views:
            model.deterministics.append(copy)
        else:
            _register(model, copy, written, variable)
        copy.name = name
        model.add_named_variable(copy, written.named_vars_to_dims.get(name))
    return model


def copied(variable: Variable, copies: dict[Variable, Variable]) -> Variable:
    """Return a variable with the `copies` in its graph, and add those that this makes."""
    for node in toposort([variable], blockers=list(copies)):
        if any(value in copies for value in node.inputs):
            inputs = [copies.get(value, value) for value in node.inputs]
            copies.update(
                zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True)
            )
    return copies.get(variable, variable)


def _register(model: pm.Model, copy: Variable, written: pm.Model, variable: Variable) -> None:
    """Give a copy the role that its original has."""
    for role in ("free_RVs", "observed_RVs", "potentials", "deterministics", "data_vars"):
        if variable in getattr(written, role):
            getattr(model, role).append(copy)
    if variable in written.basic_RVs:
        model.create_value_var(
            copy,
            transform=written.rvs_to_transforms[variable],
            default_transform=None,
            value_var=written.rvs_to_values[variable],
        )
