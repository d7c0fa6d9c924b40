"""Posterior draws as plain arrays."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.data.design import Design
from bayes_pjsb.estimation.ensemble import GroupDraws, PosteriorDraws
from bayes_pjsb.estimation.layout import Layout, group_terms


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
        return tuple(self.draws["beta"].shape[:2])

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


def pair_names(terms: tuple[str, ...]) -> list[str]:
    return [", ".join(pair) for pair in combinations(terms, 2)]


def parameter_names(layout: Layout, design: Design) -> dict[str, list[str]]:
    """The variables that a summary lists, with the name of each of their entries."""
    names = {block: layout.names[where] for block, where in layout.slices.items()}
    for name, _, group in group_terms(design):
        names[f"sd_{name}"] = [f"sd_{name}[{term}]" for term in group.names]
        if len(group.names) > 1:
            names[f"corr_{name}"] = [f"corr_{name}[{pair}]" for pair in pair_names(group.names)]
    return names


def pooled(values: Array) -> Array:
    """All chains' draws of a variable: draws by flattened entries."""
    return values.reshape(values.shape[0] * values.shape[1], -1)


def posterior_ensemble(
    layout: Layout, design: Design, draws: dict[str, Array], seed: int = 0
) -> PosteriorDraws:
    theta = np.hstack([pooled(draws[block]) for block in layout.slices])
    groups = {}
    for name, block, group in group_terms(design):
        size = len(group.names)
        correlation = np.tile(np.eye(size), (len(theta), 1, 1))
        if size > 1:
            upper = np.triu_indices(size, 1)
            correlation[:, upper[1], upper[0]] = pooled(draws[f"corr_{name}"])
        values, vectors = np.linalg.eigh(correlation)
        root = (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]) @ vectors.mT
        effects = draws[name].reshape(len(theta), -1, size)
        groups[block, group.name] = GroupDraws(
            group.levels, effects, pooled(draws[f"sd_{name}"])[:, :, None] * root
        )
    return PosteriorDraws(layout, theta, groups, seed)
