"""A set of parameter values that stands for the uncertainty of a result.

Any quantity is computed at every value of the set; the set then reduces those to an estimate and an interval.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_pjsb.arrays import Array, chunks
from bayes_pjsb.data.parts import Grouping, Part
from bayes_pjsb.estimation.layout import PART_OF, Layout
from bayes_pjsb.family.mixture import Mixture

# A monotone map from the scale on which an interval is formed to the one on which it is shown.
Back = Callable[[Array], Array]

_STEP = 1e-3
_SIMULATIONS = 4000


@dataclass(frozen=True)
class GroupDraws:
    """Draws of a group term: `effects` of the known groups, and a `root` of the covariance between groups."""

    levels: pd.Index
    effects: Array
    root: Array

    def predictor(self, group: Grouping, name: str, seed: int) -> Array:
        codes, positions = np.unique(group.codes, return_inverse=True)
        levels = group.levels[codes]
        known = self.levels.get_indexer(levels)
        effects = self.effects[:, known]
        for j in np.flatnonzero(known < 0):
            # Seeded by its name, a new group gets the same effect whichever rows come with it.
            key = int.from_bytes(hashlib.sha256(f"{name}\0{levels[j]}".encode()).digest())
            noise = np.random.default_rng([seed, key]).standard_normal((*self.root.shape[:2], 1))
            effects[:, j] = (self.root @ noise)[:, :, 0]
        return np.asarray(np.einsum("dnt,nt->dn", effects[:, positions], group.matrix))


@dataclass(frozen=True)
class Ensemble:
    """A point with no interval. Subclasses hold several, a row of `theta` each."""

    layout: Layout
    theta: Array
    groups: Mapping[tuple[str, str], GroupDraws] = field(default_factory=dict)
    seed: int = 0

    def for_estimates(self) -> "Ensemble":
        """As few points as give the same estimates."""
        return Ensemble(self.layout, self.theta[:1])

    def runs(self, cases: int, cells: int = 250_000) -> Iterator[slice]:
        """Runs of cases short enough to evaluate at every point at once."""
        return chunks(cases, cells // len(self.theta))

    def law(self, parts: Mapping[str, Part], cases: slice = slice(None)) -> Mixture:
        """The law of the response: points by cases."""
        parts = {name: part.take(cases) for name, part in parts.items()}

        def predictor(block: str) -> Array:
            value = self.layout.predictor(self.theta, parts, block)
            for group in parts[PART_OF[block]].groups:
                value += self.groups[block, group.name].predictor(group, f"{block}_{group.name}", self.seed)
            return value

        return self.layout.law(self.theta, predictor)

    def summarise(self, values: Array, level: float, back: Back) -> Array:
        """Rows for the estimate and the interval's two ends, from a row of `values` for each point."""
        return np.vstack([back(values[0]), np.full((2, values.shape[1]), np.nan)])


class DeltaMethod(Ensemble):
    """The estimate, then a short step each way along each column of the covariance's root."""

    @classmethod
    def around(cls, layout: Layout, theta: Array, root: Array) -> "DeltaMethod":
        return cls(layout, np.vstack([theta, theta + _STEP * root.T, theta - _STEP * root.T]))

    def summarise(self, values: Array, level: float, back: Back) -> Array:
        up, down = np.split(values[1:], 2)
        with np.errstate(invalid="ignore"):
            se = np.where(np.isinf(values[0]), 0, np.hypot.reduce(up - down, initial=0) / (2 * _STEP))
        return back(values[0] + ndtri(0.5 + level / 2) * np.array([[0], [-1], [1]]) * se)


def _percentiles(values: Array, levels: list[float], back: Back) -> Array:
    # Only the neighbours of each percentile are mapped back, which is most of the time saved.
    ordered = np.sort(values.T, axis=1).T
    position = np.array(levels) * (len(values) - 1)
    below, above = back(ordered[np.floor(position).astype(int)]), back(ordered[np.ceil(position).astype(int)])
    found = below + (position % 1)[:, None] * (above - below)
    return np.where(np.isnan(ordered[-1]), np.nan, found)


class NormalDraws(Ensemble):
    """The estimate, then seeded draws from its normal approximation. For quantities with corners."""

    @classmethod
    def around(cls, layout: Layout, theta: Array, root: Array, seed: int) -> "NormalDraws":
        noise = np.random.default_rng(seed).standard_normal((_SIMULATIONS // 2, len(theta))) @ root.T
        return cls(layout, np.vstack([theta, theta + noise, theta - noise]))

    def summarise(self, values: Array, level: float, back: Back) -> Array:
        return np.vstack(
            [back(values[0]), _percentiles(values[1:], [0.5 - level / 2, 0.5 + level / 2], back)]
        )


class PosteriorDraws(Ensemble):
    """Draws whose median is the estimate."""

    def for_estimates(self) -> Ensemble:
        return self

    def summarise(self, values: Array, level: float, back: Back) -> Array:
        return _percentiles(values, [0.5, 0.5 - level / 2, 0.5 + level / 2], back)
