"""What a result says of itself: which algorithm drew its sets, and what each check found.

It also holds the check of the pilot draws (the draws of ``pm.sample``), since both a sampler and
`rs.diagnose` may run that.
"""

from collections.abc import Callable, Iterable, Mapping
from enum import Enum, IntEnum
from typing import Any, NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.numerics import mixing

#: Further steps can mend pilot draws that mixed slowly, but not chains with an effective size below
#: this, which are all but stuck.
_LEAST_ESS = 20
#: Nor can they mend chains with an R-hat above this, which may be in different modes.
_APART = 1.2
#: The text of a `Finding` begins with this if its check was not made. A stored file holds only the
#: text, so the wording must stay as it is.
NOT_CHECKED = "Not checked"


class Role(IntEnum):
    """What a simulator's run was to an emulator. The stored format fixes these values."""

    FIRST = 0
    SEARCH = 1
    CHECK = 2
    FAILED = 3


class Algorithm(Enum):
    """The ways to draw sets, each with its stored attributes ``method`` and ``algorithm``."""

    # The stored method "vertex" covers every algorithm that gives the true sets of priors or rows,
    # whether or not it visits a vertex. The format fixes these values.
    PRIOR_DRAWS = "vertex", "prior draws"
    POSTERIOR_DRAWS = "vertex", "posterior draws"
    WEIGHTED_POINTS = "vertex", "weighted points"
    REJECTION = "vertex", "rejection"
    VERTEX_CHAINS = "vertex", "vertex chains"
    DISCRETE = "discrete", "cloud subsets"
    LEVEL_SETS = "contour", "level sets"

    @property
    def attrs(self) -> dict[str, Any]:
        return dict(zip(("method", "algorithm"), self.value, strict=True))

    @classmethod
    def of(cls, attrs: Mapping[str, Any], group: str) -> "Algorithm":
        """Return the one that drew a stored group. Older files record only the method."""
        if "algorithm" in attrs:
            return cls((attrs["method"], attrs["algorithm"]))
        if group == "prior":
            return cls.PRIOR_DRAWS
        if attrs["method"] != "vertex":
            return cls.DISCRETE if attrs["method"] == "discrete" else cls.LEVEL_SETS
        if "audited_sets" not in attrs:
            return cls.POSTERIOR_DRAWS
        return cls.WEIGHTED_POINTS if "moves" in attrs else cls.VERTEX_CHAINS


class Finding(NamedTuple):
    """The outcome of one check. If it failed, the text is a warning with its remedy."""

    passed: bool
    text: str


def divergences(groups: Mapping[str, Any]) -> int:
    """Return how many divergent transitions ``pm.sample`` recorded."""
    stats = groups.get("sample_stats", {})
    return int(stats["diverging"].sum()) if "diverging" in stats else 0


class PilotQuality(NamedTuple):
    """How well ``pm.sample`` did in making the pilot draws."""

    ess: float
    r_hat: float
    divergences: int
    #: The name of the element that mixed worst.
    worst: str

    @classmethod
    def of(
        cls, draws: Iterable[Array], divergences: int, name_of: Callable[[int], str]
    ) -> "PilotQuality":
        """Judge by the worst of some variables' draws, each shaped (chain, draw, ...).

        `name_of` names an element, given its place among those of all the variables.
        """
        per_variable = [mixing.ess_and_r_hat(values.astype(float)) for values in draws]
        ess, r_hat = zip(*per_variable, strict=True)
        worst = mixing.worst(np.concatenate(ess, axis=None), np.concatenate(r_hat, axis=None))
        return cls(min(map(np.min, ess)), max(map(np.max, r_hat)), divergences, name_of(worst))

    def __str__(self) -> str:
        return (
            f"The draws of pm.sample have an effective size of {self.ess:,.0f}, R-hat "
            f"{self.r_hat:.3f} and {self.divergences:,} divergences."
        )

    @property
    def is_good(self) -> bool:
        """Whether the chains mixed well, whatever their divergences."""
        return bool(self.ess >= mixing.MIN_ESS and self.r_hat <= mixing.MAX_R_HAT)

    def finding(self, is_mended: bool) -> Finding:
        """Return the outcome of the check of the pilot draws.

        `is_mended` says that the sets have moved on from these draws by steps of their own, which
        excuses slow mixing. Divergences are reported, but never fail the check by themselves.
        """
        if self.is_good and not (self.divergences and is_mended):
            return Finding(True, str(self))
        if self.is_good or (is_mended and self.ess >= _LEAST_ESS and self.r_hat <= _APART):
            return Finding(
                True,
                f"{self} The sets were then moved by Markov steps of their own, so they do not "
                "inherit these flaws.",
            )
        return Finding(
            False,
            f"{self} Their chains mixed worst for '{self.worst}'. They may have missed part of the "
            "posterior, so the bounds may be too narrow or misplaced. Raise `tune` and `draws` in "
            "pm.sample, or reparametrise.",
        )
