"""What the optimiser sees: a batch of responses that share one whitened design."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.data.design import Design
from bayes_pjsb.estimation.layout import PART_OF, Layout
from bayes_pjsb.family.mixture import Mixture


def of_members(values: Array, members: Array | slice) -> Array:
    """The rows of a batched array for these members. A single row is shared by all."""
    return values if len(values) == 1 else values[members]


class Evaluation(NamedTuple):
    """An objective at each of several points, with its gradient and its negative Hessian."""

    value: Array
    score: Array
    information: Array

    @classmethod
    def total(cls, terms: Iterable["Evaluation"]) -> "Evaluation":
        return reduce(lambda a, b: cls(*map(np.add, a, b)), terms)


@dataclass(frozen=True)
class Penalty:
    """Independent normal priors on `matrix` θ. `mean` and `precision` have a row a member, or one in all."""

    matrix: Array
    mean: Array
    precision: Array
    # Any other priors, with their derivatives.
    other: Callable[[Array], Evaluation] | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """A batch of likelihoods in whitened coordinates, `factor` θ.

    Attributes
    ----------
    columns
        A row for each parameter and a column for each case. Each block's rows are orthogonal.
    u, weights
        A row for each member of the batch, or one row that all share. u is ∓∞ at a limit.
    """

    layout: Layout
    factor: Array
    columns: Array
    offsets: dict[str, Array]
    u: Array
    weights: Array | None = None
    penalty: Penalty | None = None

    @classmethod
    def of(cls, layout: Layout, design: Design) -> "Problem":
        factor = np.eye(layout.size)
        columns = np.empty((layout.size, len(design.y)))
        offsets = {}
        for block, where in layout.slices.items():
            if block not in PART_OF:
                columns[where] = 1
                continue
            part = design.parts[PART_OF[block]]
            factor[where, where] = design.factors[PART_OF[block]]
            np.matmul(np.linalg.inv(factor[where, where]).T, part.matrix.T, out=columns[where])
            if part.offset is not None:
                offsets[block] = part.offset
        weights = None if design.weights is None else design.weights[None]
        return cls(layout, factor, columns, offsets, layout.shape.to_link(design.unit)[None], weights)

    @property
    def cases(self) -> int:
        return int(self.columns.shape[1])

    @property
    def members(self) -> int:
        return max(len(self.u), 1 if self.weights is None else len(self.weights))

    @cached_property
    def total(self) -> float:
        """The number of cases in a typical member, counting weights."""
        return self.cases if self.weights is None else float(self.weights.sum() / len(self.weights))

    @cached_property
    def basis(self) -> Array:
        """From whitened coordinates back to the user's."""
        return np.asarray(np.linalg.inv(self.factor))

    def take(self, cases: slice | Array, members: Array | slice = slice(None)) -> "Problem":
        """The same problem on some of its cases and members."""
        changes: dict[str, Any] = {
            "columns": self.columns[:, cases],
            "offsets": {block: offset[cases] for block, offset in self.offsets.items()},
            "u": of_members(self.u[:, cases], members),
        }
        if self.weights is not None:
            changes["weights"] = of_members(self.weights[:, cases], members)
        if self.penalty is not None:
            mean, precision = (of_members(v, members) for v in (self.penalty.mean, self.penalty.precision))
            changes["penalty"] = replace(self.penalty, mean=mean, precision=precision)
        return replace(self, **changes)

    def linear(self, theta: Array, block: str) -> Array:
        """A block's coefficients times its columns, without the offset."""
        where = self.layout.slices[block]
        return np.asarray(theta[:, where] @ self.columns[where])

    def predictor(self, theta: Array, block: str) -> Array:
        value = self.linear(theta, block)
        return value + self.offsets[block] if block in self.offsets else value

    def law(self, theta: Array) -> Mixture:
        return self.layout.law(theta, lambda block: self.predictor(theta, block))

    def interior(self) -> tuple[Array, Array | None]:
        """u and the weights as the continuous part sees them: a case at a limit has no weight."""
        if not self.layout.masses:
            return self.u, self.weights
        inside = np.isfinite(self.u)
        return np.where(inside, self.u, 0.0), inside * (1.0 if self.weights is None else self.weights)
