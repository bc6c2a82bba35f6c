"""The step method that ``pm.sample`` uses for a discrete set-valued parameter."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.arraystep import ArrayStep, metrop_select
from pymc.step_methods.compound import Competence
from pymc.util import get_value_vars_from_user_vars
from pytensor.tensor import TensorVariable as Tensor

from pymc_randset.distributions.capacity import Capacity, Components, Finite


class FiniteSetMetropolis(ArrayStep):
    """A Metropolis step that proposes only values which a discrete set allows.

    PyMC's random walk would stall at a gap between them, and index past the end of an array. Here
    each element in turn gets a uniform proposal among its values. That is symmetric, so the
    acceptance ratio is the ratio of the densities.
    """

    name = "finite_set_metropolis"
    stats_dtypes_shapes: ClassVar[dict] = {"accepted": (np.float64, [])}

    def __init__(
        self,
        vars: Any,
        *,
        model: Any = None,
        rng: Any = None,
        blocked: bool = True,
        compile_kwargs: Any = None,
        initial_point: Any = None,
    ) -> None:
        model = pm.modelcontext(model)
        vars = get_value_vars_from_user_vars(vars, model)
        point = model.initial_point() if initial_point is None else initial_point
        # The allowed values of each element of the flattened point. A list of sets runs along a
        # variable's last axis, so it repeats.
        self.choices = []
        for value in vars:
            capacity = model.values_to_rvs[value].owner.op.capacity
            groups = capacity.groups if isinstance(capacity, Components) else [(capacity, [0])]
            by_place = {
                k: finite.values
                for finite, places in groups
                for k in places
                if isinstance(finite, Finite)
            }
            self.choices += [by_place[k % len(by_place)] for k in range(point[value.name].size)]
        super().__init__(
            vars, [model.compile_logp(**(compile_kwargs or {}))], blocked=blocked, rng=rng
        )

    def astep(self, apoint: Any, *args: Any) -> Any:
        (logp,) = args
        current, accepted = logp(apoint), 0
        for place, values in enumerate(self.choices):
            proposal = type(apoint)(apoint.data.copy(), apoint.point_map_info)
            proposal.data[place] = self.rng.choice(values)
            proposed = logp(proposal)
            if metrop_select(proposed - current, proposal.data, apoint.data, rng=self.rng)[1]:
                apoint, current, accepted = proposal, proposed, accepted + 1
        return apoint, [{"accepted": accepted / len(self.choices)}]

    @staticmethod
    def competence(var: Tensor) -> Competence:
        """Claim the variables with a discrete capacity density when PyMC assigns its steps."""
        capacity = getattr(getattr(var.owner, "op", None), "capacity", None)
        suits = isinstance(capacity, Capacity) and capacity.dtype == "int64"
        return Competence.IDEAL if suits else Competence.INCOMPATIBLE
