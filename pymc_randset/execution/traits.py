"""What the algorithms may assume about a function that they call.

No sampler or search asks whether a model is a black box. Each asks for the one property that
matters to it, so that a model which is, say, cheap but not provable needs no new special case.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Traits:
    """Four separate properties. The defaults are those of a plain PyTensor graph."""

    #: Calls take long, so searches, audits and checks get smaller budgets.
    expensive: bool = False
    #: Only about 8 digits are good, as from an iterative solver, so finite differences take longer
    #: steps and searches ask for less precision.
    noisy: bool = False
    #: Two threads may not call it at once. Blocks of work then run one after another, and an
    #: executor gets the single calls instead.
    serial: bool = False
    #: Its graph says all that it does, so it can be enclosed in intervals, taken apart, and run
    #: outside the priors.
    provable: bool = True

    def __or__(self, other: "Traits") -> "Traits":
        """Return the traits of work that calls both functions."""
        return Traits(
            self.expensive or other.expensive,
            self.noisy or other.noisy,
            self.serial or other.serial,
            self.provable and other.provable,
        )


PLAIN = Traits()
#: Of code that cannot be seen into, such as a user's solver, the worst is assumed.
BLACK_BOX = Traits(expensive=True, noisy=True, serial=True, provable=False)
#: An emulator is cheap and smooth, but what is true of it need not be true of its simulator.
EMULATED = Traits(provable=False)
