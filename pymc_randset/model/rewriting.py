"""Rewrite a model into the form that the set samplers take, and carry its draws over.

The samplers need the precise variables' priors to be independent of the set-valued variables. So a
precise variable with set-valued parameters, ``theta ~ F(x)``, becomes the quantile of ``F(x)`` at a
precise standard normal *score*: that is what writing it non-centred does. Missing rows drop out
(see `model.missing`). For row evidence, correlated rows get scores for the noise that they share
(see `model.shared_noise`).

The first is a change of variables, the second integrates a variable out, and the third adds one.
None changes the law of the pilot draws, so ``pm.sample`` does not run again: each draw's scores
follow from the cdf, or are drawn given it.
See "Evidence as random constraints" in docs/explanation/method.md.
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
from pymc_randset.graph.families import is_a, parameters_of
from pymc_randset.graph.named import plain_distribution
from pymc_randset.graph.operations import kind, without_dims
from pymc_randset.graph.precision import double_precision
from pymc_randset.graph.probability import is_discrete
from pymc_randset.graph.stabilise import with_dims_of
from pymc_randset.graph.support import MIXTURES, has_default_transform
from pymc_randset.inputs.labels import unused
from pymc_randset.model.added import with_added
from pymc_randset.model.draws import as_in_model, checked_draws
from pymc_randset.model.fit import Fit
from pymc_randset.model.inversion import (
    Cdf,
    Inverse,
    TabulatedInverse,
    far_icdf,
    plain_icdf,
    quantile,
    rare_categories_last,
)
from pymc_randset.model.missing import imputed_variables
from pymc_randset.model.scope import check_placement, read_model
from pymc_randset.model.shared_noise import SharedNoise
from pymc_randset.model.structure import Structure, users_name
from pymc_randset.results.findings import divergences


class Rewriting:
    """A user's model, and the `model` that stands for it; they are one if nothing needs changing.

    `written` is the structure of the user's model. `data` gives the values that its ``pm.Data`` and
    dimensions had when it was fitted, and `names` the order of its variables then. Other free
    variables are left out, except those in `added`. These follow their priors, at the present data.

    For a `rare` event, the quantiles stay exact in the far tails, and a precise variable on which
    no evidence bears gets a score in two more cases. One is that the data of its prior have
    changed: as a function of a score, it follows them. The other is that its density may have
    separate modes, with a gap that no kernel would cross. In that case a variable that cannot
    be given a score is left as it is.

    The `aleatory` variables always get scores, with quantiles that stay exact in the far tails.
    `evidence` is that of the fit, if there is one.
    """

    @double_precision()
    def __init__(
        self,
        model: pm.Model,
        data: Mapping[str, Array] | None = None,
        rare: bool = False,
        names: Sequence[str] | None = None,
        added: Sequence[str] = (),
        aleatory: Sequence[str] = (),
        evidence: str | None = None,
    ) -> None:
        self.added, self.aleatory = list(added), list(aleatory)
        self.names = None if names is None else [*names, *added]
        self.written = written = Structure(model, data, names=self.names)
        self.model = model
        #: By the name of each score: its variable as written, and that variable's cdf, which is
        #: None for a multivariate normal.
        self._scores: dict[str, tuple[Variable, Cdf | None]] = {}
        #: What was changed, in words.
        self.notes: list[str] = []
        self._is_rare = rare
        #: By the name of its score, each observed variable whose rows share noise.
        self._shared = {
            unused(f"{own.rv.name}_score", model.named_vars): own
            for own in (SharedNoise.all_in(written) if evidence == "rows" else ())
            if names is None or own.rv.name in names
        }
        scored = [self._causes(rv, rv) or self._may_be_multimodal(rv) for rv in written.precise]
        if any(scored) or self._shared:
            check_placement(written)
            self._rewrite()

    def _causes(self, rv: Variable, copy: Variable) -> list[Variable]:
        """Return the parents that make a precise variable need a score.

        They are sought in the graph of `copy`: the variable itself, or its copy in the new model,
        where a parent that has been rewritten leads on to that parent's own parameters.
        """
        written, blockers = self.written, self.model.basic_RVs
        if rv.name in self.aleatory:
            return [rv]
        causes = depends_on(copy.owner.inputs, written.set_valued, blockers)
        if rv.name in self.added:
            causes += depends_on(copy.owner.inputs, written.changed, blockers)
        elif self._is_rare and not self._has_evidence(rv):
            causes += reads(copy.owner.inputs, written.changed, blockers)
        return causes

    def _may_be_multimodal(self, rv: Variable) -> bool:
        """Whether, for a rare event, a variable should get a score because it is a mixture.

        It may be a mixture of components, or over its parents' values. A categorical variable is
        exempt: it has no gap between modes to cross, and a rare category would be only a narrow
        band of scores.
        """
        is_category = is_a(rv, pm.Categorical) or is_a(rv, pm.Bernoulli)
        if not self._is_rare or is_category or self._has_evidence(rv):
            return False
        parents = depends_on(rv.owner.inputs, self.written.precise, self.written.model.basic_RVs)
        return bool(parents) or kind(rv.owner.op) in MIXTURES

    def _has_evidence(self, rv: Variable) -> bool:
        """Whether an observed variable or a Potential depends on a variable."""
        return bool(depends_on([*self.written.observed, *self.written.model.potentials], [rv]))

    @property
    def variables(self) -> list[Variable]:
        """The parameters and Deterministics that a user may ask for, as `model` has them."""
        written, model = self.written.model, self.model
        names = [variable.name for variable in written.free_RVs + written.deterministics]
        kept = [model[name] for name in names if name in model.named_vars]
        return [variable for variable in kept if variable not in model.observed_RVs]

    def _rewrite(self) -> None:
        """Build `model` by copying the user's variables, parents first, and replacing some."""
        written = self.written.model
        gappy = imputed_variables(self.written)
        imputation_parts = {part for g in gappy.values() for part in (g.observed, g.unobserved)}
        self.model = model = _with_dimensions_of(written)
        # From the user's variables to their new versions, so that children read the new parents.
        copies: dict[Variable, Variable] = {}
        for name, variable in written.named_vars.items():
            dims = written.named_vars_to_dims.get(name)
            if variable in imputation_parts:
                continue
            if incomplete := gappy.get(variable):
                self.notes.append(f"The rows of '{name}' that are NaN drop out.")
                with model:
                    dist = copied(incomplete.dist, copies)
                    IntervalCensored(
                        name, dist, lower=incomplete.lower, upper=incomplete.upper, dims=dims
                    )
                continue
            for score_name, shared in self._shared.items():
                if variable is shared.rv:
                    score = self._score(score_name, variable, shared.shape)
                    copies[variable] = copied(shared.given(score), copies)
            copy = copied(variable, copies)
            scored = None
            if variable in self.written.precise:
                if causes := self._causes(variable, copy):
                    scored = self._non_centred(variable, causes[0], copies)
                    self.notes.append(
                        f"'{name}' has set-valued parameters, and is read as non-centred: as its "
                        "quantile at a precise random probability."
                    )
                elif self._may_be_multimodal(variable):
                    with suppress(_NoScore):
                        scored = self._non_centred(variable, variable, copies)
            if scored is None:
                _register(model, copy, written, variable)
            else:
                copy = copies[variable] = scored
                model.deterministics.append(copy)
            copy.name = name
            model.add_named_variable(copy, dims)

    def _score(self, name: str, rv: Variable, shape: tuple[int, ...]) -> Variable:
        """Add to the model a standard normal variable that stands for `rv`."""
        with self.model:
            score = pm.Normal(name, shape=shape)
        score.tag.stands_for = rv.name
        return score

    def _non_centred(
        self, rv: Variable, cause: Variable, copies: dict[Variable, Variable]
    ) -> Variable:
        """Add a variable's score to the model, and return the variable as a function of it.

        It raises `_NoScore` if that cannot be done, with a message that names the parent `cause`.
        """
        written = self.written.model
        shape = shape_of(rv) if rv.name in self.added else self.written.shape(rv)
        is_aleatory = rv.name in self.aleatory
        parent = f"the {'set-valued' if cause.owner else 'changed'} '{cause.name}'"
        refuse = partial(_refuse_aleatory, rv) if is_aleatory else partial(_refuse, rv, parent)
        if kind(rv.owner.op) == "PartialObservedRV":
            refuse("stands for NaN in multivariate data", "Leave those rows out")
        if not has_default_transform(rv, written.rvs_to_transforms[rv]):
            refuse("has a transform that constrains it")
        if is_discrete(rv) and self._has_evidence(rv):
            refuse(
                "is discrete, so the readings would break each set into many pieces",
                "Sum it out, as pm.Mixture does",
            )
        data = [*written.data_vars, *written.dim_lengths.values()]
        try:
            dist = plain_distribution(rv)
            cdf = None if is_a(dist, pm.MvNormal) else Cdf(dist, shape, written.basic_RVs + data)
        except NotImplementedError:
            is_joint = getattr(rv.owner.op, "ndim_supp", 0)
            refuse("is multivariate, and has no cdf" if is_joint else "has no cdf")
        # The score takes the variable's place among the free variables, with its shape and dims.
        name = unused(f"{rv.name}_score", written.named_vars)
        score = self._score(name, rv, shape)
        if dims := written.named_vars_to_dims.get(rv.name):
            self.model.named_vars_to_dims[name] = dims
        self._scores[name] = rv, cdf
        # The variable becomes a quantile, of its original type so that its children still fit.
        parameters = [copied(parameter, copies) for parameter in cdf.parameters] if cdf else []
        far = partial(far_icdf, shape, self.model.basic_RVs + data)
        icdf = far if self._is_rare or is_aleatory else plain_icdf
        inverse = TabulatedInverse if is_aleatory else Inverse
        if is_aleatory and is_a(dist, pm.Categorical):
            values = rare_categories_last(copied(dist, copies), score)
        else:
            values = quantile(copied(dist, copies), score, cdf, parameters, icdf, inverse)
        values = pt.round(values) if is_discrete(rv) else values
        values = without_dims(rv).type.filter_variable(values.astype(rv.dtype))
        return with_dims_of(rv, values.copy())

    def structure(self, pinched: str | None = None) -> Structure:
        """Return the checked structure of `model` with the fit's data; see `Structure`."""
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
        structure, fit_groups = self.structure(pinched), groups
        if self.model is not self.written.model or self.added:
            added = [rv for rv in structure.free if users_name(rv) in self.added]
            fit_groups = {
                "posterior": with_added(structure, added, self._with_scores(groups, rng), rng)
            }
        return Fit(structure, fit_groups, rng, evidence, divergences(groups))

    def _with_scores(
        self, groups: Mapping[str, xr.Dataset], rng: np.random.Generator
    ) -> xr.Dataset:
        """Check that the draws are those of the model as written, and add their scores to them."""
        written = self.written.only([rv for rv in self.written.free if rv.name not in self.added])
        posterior = as_in_model(groups["posterior"], written.model)
        values = checked_draws(written, posterior, groups, rng)
        score_draws: dict[str, Any] = {}
        for name, (rv, cdf) in self._scores.items():
            if rv.name in self.added:
                continue
            draws = values[written.free.index(rv)].astype(float)
            if cdf:
                scores = cdf.scores(draws, written.function(cdf.parameters)(*values), rng)
            else:
                # The scores of a multivariate normal are its whitened coordinates.
                mean, covariance = written.function(parameters_of(plain_distribution(rv)))(*values)
                extra_axes = draws.ndim - mean.ndim
                mean, covariance = (v[:, *[None] * extra_axes] for v in (mean, covariance))
                cholesky = np.linalg.cholesky(covariance)
                scores = np.linalg.solve(cholesky, (draws - mean)[..., None])[..., 0]
            template = posterior[rv.name].transpose("chain", "draw", ...)
            score_draws[name] = template.copy(data=scores.reshape(template.shape))
        for name, shared in self._shared.items():
            axes = [f"{name}_axis_{k}" for k in range(len(shared.shape))]
            shape = posterior.sizes["chain"], posterior.sizes["draw"], *shared.shape
            draws = shared.draws(written, values, rng).reshape(shape)
            score_draws[name] = ("chain", "draw", *axes), draws
        return posterior.assign(score_draws)


class _NoScore(ValueError):
    """A variable cannot be written as a function of a score."""


def _refuse(
    rv: Variable,
    parent: str,
    reason: str,
    remedy: str = "Write it non-centred: as a Deterministic of that variable and of precise ones",
) -> NoReturn:
    raise _NoScore(
        f"The prior of '{rv.name}' depends on {parent} and {reason}. {remedy}."
    ) from None


def _refuse_aleatory(rv: Variable, reason: str, remedy: str = "") -> NoReturn:
    raise ValueError(
        f"`over` names '{rv.name}', which {reason}. Write it as a Deterministic of variables that "
        "are univariate or pm.MvNormal, and name those in `over`."
    ) from None


def _with_dimensions_of(written: pm.Model) -> pm.Model:
    """Return an empty model that has another's dimensions and coordinates."""
    model = pm.Model(model=None)
    for dim, length in written.dim_lengths.items():
        model.add_coord(dim, written.coords.get(dim), length=length)
    return model


def with_replaced(written: pm.Model, views: Mapping[Variable, Variable]) -> pm.Model:
    """Return a model in which each free variable in `views` is a Deterministic of that graph."""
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
    """Return a variable's graph with the replacements in `copies` made.

    Only the nodes downstream of a replacement are cloned. They are added to `copies`, so that later
    calls share them.
    """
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
