"""`RandomSet`: the questions that every random set answers.

The public methods check their arguments and leave the arithmetic to a few private ones, which
`MassFunction` and `ContinuousSet` supply. The functions at the end give the rest of the package
what it needs of a set without making that public.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import singledispatch
from html import escape
from typing import Any, NoReturn, TypeVar

import numpy as np

from pymc_randset.common import Array, Seed
from pymc_randset.inputs.alignment import Axis, align, align_together
from pymc_randset.inputs.arguments import as_count, as_event, as_numbers, as_probabilities
from pymc_randset.sets.losses import Loss
from pymc_randset.sources.laws import Law

_Set = TypeVar("_Set", bound="RandomSet")


def _refusal(formula: str) -> Callable[..., NoReturn]:
    """Return an operator that shows how to propagate a formula in a and b."""
    names = ", ".join(name for name in "ab" if re.search(rf"\b{name}\b", formula))

    def refuse(*operands: Any) -> NoReturn:
        if any(hasattr(operand, "owner") for operand in operands):
            raise TypeError(
                "A random set is not a variable of a model. Name it with "
                "rs.RandomSetPrior('name', ...) and compute with that; for noise, use shift(mu)."
            )
        raise TypeError(
            "Arithmetic on random sets needs to know how they depend on each other. Write the "
            f"whole formula as one call: rs.propagate(lambda {names}: {formula}, {names}, "
            "dependence='unknown'), or 'independent' if they are."
        )

    return refuse


class RandomSet(ABC):
    """A random set: the base of `Interval`, `MassFunction`, `PBox` and `Possibility`.

    Methods that give bounds return arrays whose last axis is ``[lower, upper]``.

    Attributes
    ----------
    conflict : float or None
        The chance that the sources contradict each other, if `combine` made this set by
        Dempster's or Yager's rule.
    cdf_error : float
        How much wider than exact the step that made this set left its cdf bounds; 0 unless it
        had to discretise or integrate.

    Examples
    --------
    >>> import pymc_randset as rs
    >>> experts = rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75])
    >>> isinstance(experts, rs.RandomSet)
    True
    >>> experts.cdf_bounds(2.0)
    array([0.25, 1.  ])
    """

    conflict: float | None = None
    cdf_error: float = 0.0
    #: What this set has lost of the evidence that it was made from; see `losses`.
    _losses: frozenset[Loss] = frozenset()

    # Arithmetic has no meaning without a dependence, so each operator points to `propagate`.
    __add__ = __radd__ = _refusal("a + b")
    __sub__ = __rsub__ = _refusal("a - b")
    __mul__ = __rmul__ = _refusal("a * b")
    __truediv__ = __rtruediv__ = _refusal("a / b")
    __pow__ = __rpow__ = _refusal("a ** b")
    __neg__, __abs__ = _refusal("-a"), _refusal("abs(a)")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **_: Any) -> Any:
        """Refuse NumPy's functions as the operators do, but let arrays of sets be compared."""
        if ufunc in (np.equal, np.not_equal):
            return ufunc(*[np.asarray(operand, object) for operand in operands])
        return _refusal(f"np.{ufunc.__name__}({', '.join('ab'[: ufunc.nin])})")(*operands)

    def cdf_bounds(self, at: Any) -> Array:
        """Return the belief and plausibility of ``x <= at``.

        Parameters
        ----------
        at : array_like
            Where to bound the cdf.

        Examples
        --------
        >>> import pymc_randset as rs
        >>> rs.Interval(0, 1).cdf_bounds([0.5, 1.0])
        array([[0., 1.],
               [1., 1.]])
        """
        at = as_numbers(align(at, "at", self._axes), "at")
        return np.stack([self.belief(upper=at), self.plausibility(upper=at)], axis=-1)

    def belief(self, lower: Any = None, upper: Any = None) -> Any:
        """Return the chance that the set lies within ``[lower, upper]``.

        Parameters
        ----------
        lower, upper : array_like, optional
            The ends of the event, both included. None is an open end.

        Examples
        --------
        >>> import pymc_randset as rs
        >>> float(rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]).belief(lower=1))
        0.75
        """
        return np.clip(self._belief(*self._event_ends(lower, upper)), 0, 1)[()]

    def plausibility(self, lower: Any = None, upper: Any = None) -> Any:
        """Return the chance that the set meets ``[lower, upper]``.

        Parameters
        ----------
        lower, upper : array_like, optional
            The ends of the event, both included. None is an open end.

        Examples
        --------
        >>> import pymc_randset as rs
        >>> float(rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]).plausibility(lower=3))
        0.75
        """
        return np.clip(self._plausibility(*self._event_ends(lower, upper)), 0, 1)[()]

    def quantile_bounds(self, q: Any) -> Array:
        """Return the least and greatest value that each quantile can have.

        Parameters
        ----------
        q : array_like
            Probabilities.

        Examples
        --------
        >>> import pymc_randset as rs
        >>> rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]).quantile_bounds(0.5)
        array([1., 4.])
        """
        return self._quantile_bounds(as_probabilities(q, "q"))

    @abstractmethod
    def mean_bounds(self) -> Array:
        """Return the least and greatest mean of any distribution that the set allows.

        Examples
        --------
        >>> import pymc_randset as rs
        >>> rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]).mean_bounds()
        array([0.75, 3.5 ])
        """

    def draw(self, draws: int = 1, random_seed: Seed = None) -> Array:
        """Draw sets, each given by its least and greatest value.

        Parameters
        ----------
        draws : int
            How many sets.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same sets.

        Examples
        --------
        >>> import pymc_randset as rs
        >>> rs.Interval(0, 1).draw(2, random_seed=1)
        array([[0., 1.],
               [0., 1.]])
        """
        shape = (as_count(draws, "draws"), *self._shape)
        least, greatest, _ = self._law.draw(shape, np.random.default_rng(random_seed))
        return np.stack([least, greatest], axis=-1)

    def shift(self, mu: Any) -> "Shifted":
        """Return ``mu`` plus this set as noise, to pass to `IntervalCensored`.

        Parameters
        ----------
        mu : tensor_like
            The model's prediction for each reading.

        Examples
        --------
        >>> import pymc as pm, pymc_randset as rs
        >>> with pm.Model():
        ...     x = rs.RandomSetPrior("x", rs.Interval(0, 10))
        ...     y = rs.IntervalCensored("y", rs.Interval(-0.5, 0.5).shift(x), lower=4, upper=5)
        """
        self._require_line("shift")
        return Shifted(self, mu)

    def discount(self, rate: float, frame: Any) -> "RandomSet":
        """Return this evidence from a source that may be unreliable.

        Parameters
        ----------
        rate : float
            The chance that the source says nothing. This much mass moves to the frame.
        frame : (lower, upper), set or box
            Every possible value, written as one focal set. It must cover this set.

        Examples
        --------
        >>> import pymc_randset as rs
        >>> rs.Interval(2, 3).discount(0.1, frame=(0, 10))
        MassFunction([2, 3]: 0.9, [0, 10]: 0.1)
        """
        return discounted(self, rate, frame)

    def _table(self, title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
        """Return an HTML table in which every cell is text."""

        def line(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

        title += "" if self.conflict is None else f", conflict {self.conflict:.4g}"
        title += f", cdf error {self.cdf_error:.1g}" if self.cdf_error else ""
        body = line("th", header) + "".join(line("td", row) for row in rows)
        # The classes stop notebooks from reading a label such as "$5 to $9" as mathematics.
        return (
            '<table class="tex2jax_ignore mathjax_ignore">'
            f"<caption>{escape(title)}</caption>{body}</table>"
        )

    def _event_ends(self, lower: Any, upper: Any) -> tuple[Array, Array]:
        """Return an event's ends as arrays of one shape, in the order of any labelled axes."""
        return as_event(*align_together({"lower": lower, "upper": upper}, self._axes))

    @property
    def _axes(self) -> list[Axis]:
        """The labelled axes of one member: for boxes, that of the parameters."""
        return []

    def _require_line(self, action: str) -> None:  # noqa: B027
        """Raise unless this is a set of numbers on one line."""

    @abstractmethod
    def _belief(self, lower: Array, upper: Array) -> Array: ...

    @abstractmethod
    def _plausibility(self, lower: Array, upper: Array) -> Array: ...

    @abstractmethod
    def _quantile_bounds(self, q: Array) -> Array: ...

    @property
    @abstractmethod
    def _law(self) -> Law: ...

    @property
    def _shape(self) -> tuple[int, ...]:
        """The shape of one member: a vector for boxes, otherwise a scalar."""
        return ()


@dataclass(frozen=True, eq=False)
class Shifted:
    """A prediction plus imprecise noise, drawn afresh for each reading."""

    noise: RandomSet
    mu: Any


def law_of(random_set: RandomSet) -> Law:
    """Return the law by which the samplers draw a set."""
    return random_set._law


def losses_of(*sets: RandomSet) -> frozenset[Loss]:
    """Return what some sets have lost of the evidence that they were made from."""
    return frozenset(loss for random_set in sets for loss in random_set._losses)


def with_losses(random_set: _Set, losses: Iterable[Loss]) -> _Set:
    """Return a copy of a set that has lost these as well."""
    result = copy(random_set)
    result._losses = random_set._losses.union(losses)
    return result


@singledispatch
def discounted(random_set: object, rate: Any, frame: Any) -> RandomSet:
    """Return a set with a share `rate` of its mass moved to the frame.

    Discounting needs the subclasses, which this module cannot import. So `rules.combination`
    registers the implementation.
    """
    raise TypeError(f"{random_set!r} is not a random set.")
