"""Say what the set samplers will make of a model, before anything is sampled.

The model is rewritten and read as it would be for a fit, and the refusals are collected in place of
being raised. The one thing that is computed is which parameters the exact rows *pin*, that is,
leave no width. Given its noise, an exact row is an equation in the set-valued coordinates, so a set
can extend only along the null space of those rows' Jacobian. A parameter is pinned if no direction
of that space moves it.

The Jacobian is taken by finite differences at one point, which is moved at random from the priors'
medians so that it has the rank of a typical point. For a model that is not affine, the result is
therefore a local one.
"""

import textwrap
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import linalg

from pymc_randset.common import Array
from pymc_randset.distributions.prior import sets_of
from pymc_randset.geometry.pieces import too_many
from pymc_randset.graph.batch import typical_values
from pymc_randset.graph.precision import double_precision
from pymc_randset.model.likelihood import log_densities
from pymc_randset.model.rewriting import Rewriting
from pymc_randset.model.rows import Readings, read_terms
from pymc_randset.model.scope import read_model
from pymc_randset.model.structure import Structure, unflatten
from pymc_randset.numerics.differences import finite_differences
from pymc_randset.samplers.plan import EVIDENCE
from pymc_randset.simulators.operation import calls_of

#: The Jacobian is taken where the unconstrained precise coordinates are about this far from 0,
#: since a group effect of 0 hides its scale.
_ASIDE = 0.3
#: Each set-valued coordinate is moved from its median by up to this share of the way to its upper
#: end.
_NUDGE = 0.1
#: A finite difference steps across this share of the rest of that way.
_STEP = 1e-3
#: A singular value below this share of the greatest is only the error of the finite differences.
_RANK = 1e-7
#: A coordinate is pinned if no direction that the exact rows leave free moves it by this share.
_PINNED = 1e-3


@dataclass(frozen=True, repr=False)
class ModelCheck:
    """What `check_model` found. Printing it gives the report."""

    set_valued: list[str]
    precise: list[str]
    #: For each kind of evidence, what it would refuse and how to rewrite that.
    refusals: dict[str, list[str]]
    #: The set-valued variables whose sets will be points under row evidence.
    points: list[str]
    notes: list[str]
    #: How many of the rows that bear on set-valued variables are exact, and how many there are.
    exact_rows: int = 0
    rows: int = 0

    @property
    def evidence(self) -> list[str]:
        """The kinds of evidence that apply to the model."""
        return [kind for kind, refusals in self.refusals.items() if not refusals]

    @property
    def ok(self) -> bool:
        """Whether some kind of evidence applies."""
        return bool(self.evidence)

    def __repr__(self) -> str:
        lines = [("set-valued", _listed(self.set_valued)), ("precise", _listed(self.precise))]
        for kind, refusals in self.refusals.items():
            lines += [(kind, f"Refused. {text}") for text in refusals]
            if not refusals:
                lines.append((kind, f"Applies. {self._width(kind)}"))
        lines += [("note", text) for text in self.notes]
        return "\n".join(
            textwrap.fill(text, 96, initial_indent=f"{label:12}", subsequent_indent=" " * 12)
            for label, text in lines
        )

    def _width(self, kind: str) -> str:
        """Say whether the sets will have width under one kind of evidence."""
        if not self.set_valued:
            return "All priors are precise, so the sets will be points: the Bayesian posterior."
        if kind == "rows" and self.points:
            some = f"{self.exact_rows:,} of the {self.rows:,} readings"
            return (
                f"{'The readings' if self.exact_rows == self.rows else some} are exact, so the "
                f"sets will be points in {_listed(self.points)}, however wide the priors are."
            )
        return "The sets will have width."


def _listed(names: list[str]) -> str:
    return ", ".join(f"'{name}'" for name in names) or "none"


@double_precision()
@np.errstate(all="ignore")
def check_model(model: pm.Model | None = None) -> ModelCheck:
    """Say what is set-valued, which evidence applies, and whether the sets will be points.

    It reads the model, and neither samples nor compiles. What needs the draws, such as a
    likelihood with no maximum, is found by `sample_posterior_sets`.

    Parameters
    ----------
    model : pymc.Model, optional
        Not needed inside the model's ``with`` block.

    Returns
    -------
    ModelCheck
        Prints as the report. ``.evidence`` lists the kinds that apply, and ``.ok`` says whether
        any does. ``.refusals`` gives each kind's reasons, with remedies. ``.set_valued``,
        ``.precise`` and ``.points`` (those that row evidence leaves no width) are lists of names.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.Interval(-5, 5))
    ...     y = pm.Normal("y", x, 1, observed=[0.3, 1.2])
    ...     check = rs.check_model()
    >>> check.evidence, check.points
    (['rows', 'likelihood'], ['x'])
    """
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, pm.Model):
        raise TypeError(
            "`model` must be a pymc.Model. Pass one, or call this inside `with model:`."
        )
    set_valued = [rv.name for rv in model.free_RVs if sets_of(rv)]
    precise = [rv.name for rv in model.free_RVs if not sets_of(rv)]
    try:
        # What cannot be read at all is refused under every kind of evidence.
        rewriting = Rewriting(model, evidence="rows")
        structure = read_model(rewriting.model)
        terms = structure.set_valued_terms
        structure.function(log_densities(structure, terms))
        readings, no_rows = read_terms(terms, structure)
    except (ValueError, NotImplementedError) as error:
        return ModelCheck(set_valued, precise, {kind: [str(error)] for kind in EVIDENCE}, [], [])
    refusals = {"rows": list(no_rows.values()), "likelihood": []}
    if reason := too_many(structure.priors(), set_valued):
        refusals["likelihood"].append(reason)
        if structure.precise:
            refusals["rows"] += refusals["likelihood"]
    # Which parameters are pinned depends on a simulator's gradients, and it has no runs yet.
    has_simulator, notes = bool(calls_of(structure.model)), rewriting.notes
    points = [] if refusals["rows"] or has_simulator else _pinned(structure, readings)
    if has_simulator:
        notes = [*notes, "Fit it with rs.calibrate. Under rows, exact readings may leave no width."]
    exact_rows = sum(int(r.counts[r.exact].sum()) for r in readings)
    rows = sum(int(r.counts.sum()) for r in readings)
    return ModelCheck(set_valued, precise, refusals, points, notes, exact_rows, rows)


def _pinned(structure: Structure, readings: list[Readings]) -> list[str]:
    """Return the set-valued variables that the exact rows leave no direction to move in."""
    readings = [r for r in readings if r.exact.any()]
    if not (readings and structure.d):
        return []
    d, rng = structure.d, np.random.default_rng(0)
    # Choose a typical point that is not special. Integers stay whole, and step by 1.
    known = typical_values(structure.set_valued, structure.givens)
    ones = [np.ones((1, *shape)) for shape in structure.shapes[len(structure.set_valued) :]]
    z, coordinates = structure.unconstrain(
        [known[rv][None] for rv in structure.set_valued] + ones, []
    )
    ends = np.empty((2, d))
    for law, places in structure.priors():
        ends[0, places], ends[1, places] = law.bulk
    is_integer = np.repeat(coordinates.whole, [int(np.prod(s)) for s in coordinates.shapes])[:d]
    z[0, d:] = _ASIDE * rng.standard_normal(z.shape[1] - d)
    z[0, :d] += _NUDGE * (ends[1] - z[0, :d]) * rng.random(d) * ~is_integer
    z[0, :d] = structure.order.raised(z[0, :d])
    steps = np.where(is_integer, np.where(z[0, :d] < ends[1], 1, -1), _STEP * (ends[1] - z[0, :d]))

    def latents(_: Array, points: Array) -> Array:
        values = coordinates.values(points)
        return np.hstack([_exact_latents(structure, group, values) for group in readings])

    with np.errstate(all="ignore"):
        _, (jacobian,) = finite_differences(latents, z, np.arange(d), z[:, :d] + steps)
    # The Jacobian is (coordinates, exact rows). Scale each coordinate so that its units do not
    # decide the rank; the QR factor has the same null space, and is small however many rows there
    # are.
    jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0)
    lengths = np.linalg.norm(jacobian, axis=1, keepdims=True)
    scaled = jacobian / np.where(lengths > 0, lengths, 1)
    free = linalg.null_space(np.linalg.qr(scaled.T, "r"), _RANK)
    pinned = np.linalg.norm(free, axis=1) < _PINNED
    parts = unflatten(pinned[None], structure.shapes[: len(structure.set_valued)])
    return [rv.name for rv, flags in zip(structure.set_valued, parts, strict=True) if flags.all()]


def _exact_latents(structure: Structure, readings: Readings, values: list[Array]) -> Array:
    """Return the latent noise that would give each exact reading: (points, exact rows)."""
    parameters = structure.function(readings.noise.parameters)(*values)
    with np.errstate(all="ignore"):
        latents = readings.noise.latent(readings.ends[:1], parameters, readings.shape)[:, 0]
    return np.broadcast_to(latents, (len(values[0]), latents.shape[1]))[:, readings.exact]
