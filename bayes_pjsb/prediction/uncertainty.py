"""Which stand-in for a result's uncertainty suits a question."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

from bayes_pjsb.prediction.cases import Cases
from bayes_pjsb.prediction.delta import DeltaMethod
from bayes_pjsb.prediction.ensemble import Ensemble

Method: TypeAlias = Ensemble | DeltaMethod


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """A posterior's draws or a fit's approximation, for intervals at a `level`. With None there are none."""

    source: Method
    level: float | None
    seed: int = 0

    @property
    def centre(self) -> Ensemble:
        """The points behind an estimate: a fit's own, or all the draws."""
        return replace(
            self.source if isinstance(self.source, Ensemble) else self.source.centre, seed=self.seed
        )

    @cached_property
    def draws(self) -> Ensemble:
        """Points whose percentiles are intervals, whatever the quantity."""
        if isinstance(self.source, Ensemble) or self.level is None:
            return self.centre
        return self.source.draws(self.level, self.seed)

    def quickest(self, cases: Cases) -> Method:
        """The delta method, where it applies."""
        if isinstance(self.source, Ensemble) or self.level is None or (cases.drawn and cases.unknown):
            return self.draws
        return self.source
