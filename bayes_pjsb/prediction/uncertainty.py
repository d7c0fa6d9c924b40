"""Which stand-in for a result's uncertainty suits a question."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import isnan
from typing import TypeAlias

from bayes_pjsb.prediction.cases import Cases
from bayes_pjsb.prediction.delta import DeltaMethod
from bayes_pjsb.prediction.ensemble import Ensemble, Quantity

Method: TypeAlias = Ensemble | DeltaMethod

_FEW_ROWS = 1000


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

    def of_effects(self, cases: Cases, rows: int, asked: Mapping[float, Quantity], twice: bool) -> Method:
        """For differences over some `rows`, or for differences of those if they are taken `twice`.

        The delta method covers too seldom where a quantile is far from linear in θ: beside a point mass, and in a
        second difference, which is mostly curvature. Draws serve there, while they are quick.
        """
        curved = any(each.corners or (twice and not isnan(q)) for q, each in asked.items())
        return self.draws if curved and rows <= _FEW_ROWS and not cases.unknown else self.quickest(cases)
