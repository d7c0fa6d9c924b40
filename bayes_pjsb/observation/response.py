"""What is known of each case, on the link scale."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from bayes_pjsb.family.ops import Tensor


class Kind(IntEnum):
    """How a case was observed. The four in the middle are intervals, by which of their ends are open."""

    EXACT = 0
    BETWEEN = 1
    BELOW = 2
    ABOVE = 3
    ANYWHERE = 4
    ZERO = 5
    ONE = 6


INTERVALS = frozenset({Kind.BETWEEN, Kind.BELOW, Kind.ABOVE, Kind.ANYWHERE})
MASSES = frozenset({Kind.ZERO, Kind.ONE})


@dataclass(frozen=True)
class Observed:
    """Arrays or PyTensor variables, whose last axis runs over the cases. Every number is finite.

    Attributes
    ----------
    u
        An exact value, or the middle of an interval, or its one closed end. Zero for the other kinds.
    masks
        For each kind that may occur, which cases are of it. Empty if all are exact.
    lower, upper
        The ends, if any case is an interval. What stands for an open end has no effect.
    """

    u: Tensor
    masks: dict[Kind, Tensor]
    lower: Tensor = None
    upper: Tensor = None

    def has(self, *kinds: Kind) -> bool:
        """Whether any of these kinds may occur."""
        return any(kind in (self.masks or {Kind.EXACT}) for kind in kinds)

    def where(self, *kinds: Kind) -> Tensor:
        """Which cases are of one of these kinds."""
        found: Tensor = np.bool_(not self.masks and Kind.EXACT in kinds)
        for kind in kinds:
            if kind in self.masks:
                found = self.masks[kind] | found
        return found

    @property
    def opened(self) -> tuple[Tensor, Tensor]:
        """Which intervals have no lower end, and which no upper end."""
        return self.where(Kind.BELOW, Kind.ANYWHERE), self.where(Kind.ABOVE, Kind.ANYWHERE)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Observed":
        """The same with the function applied to each array, as to take some of the cases."""
        mapped = Observed(function(self.u), {kind: function(mask) for kind, mask in self.masks.items()})
        if self.lower is None:
            return mapped
        return replace(mapped, lower=function(self.lower), upper=function(self.upper))
