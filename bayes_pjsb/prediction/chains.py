"""Posterior draws as plain arrays."""

from dataclasses import dataclass

import numpy as np

from bayes_pjsb.arrays import Array


@dataclass(frozen=True)
class Chains:
    """A sampler's output.

    Attributes
    ----------
    draws, stats
        Variables and the sampler's statistics, with chain and draw as their first axes.
    mixing
        For each reported variable: R-hat, bulk ESS and tail ESS, by its flattened entries.
    """

    draws: dict[str, Array]
    stats: dict[str, Array]
    mixing: dict[str, Array]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(next(iter(self.draws.values())).shape[:2])

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def divergences(self) -> int:
        return int(self.stats["diverging"].sum())

    @property
    def efficiency(self) -> float:
        """The mean bulk ESS per draw."""
        sizes = np.concatenate([statistics[1] for statistics in self.mixing.values()])
        return float(sizes.mean() / self.size) if np.isfinite(sizes).all() else 1.0

    @property
    def good_k(self) -> float:
        """The largest Pareto k that so many draws can bear (Vehtari et al., 2024)."""
        return float(min(1 - 1 / np.log10(max(self.size, 2)), 0.7))


def pooled(values: Array) -> Array:
    """All chains' draws of a variable: draws by flattened entries."""
    return values.reshape(values.shape[0] * values.shape[1], -1)
