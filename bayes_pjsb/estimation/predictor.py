"""One parameter's linear predictor."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from bayes_pjsb.arrays import Array, Matrix, dense
from bayes_pjsb.design.layout import Layout
from bayes_pjsb.design.parts import Part
from bayes_pjsb.design.terms import Grouping
from bayes_pjsb.family.ops import Tensor
from bayes_pjsb.family.parameters import Parameter


@dataclass(frozen=True, eq=False)
class Predictor:
    """A parameter's terms and offset on some cases. Its arrays may be PyTensor variables.

    Attributes
    ----------
    where
        Where a vector of coefficients has its own.
    columns
        A row for each coefficient and a column for each case.
    groups
        Its group terms, by the names of their effects.
    scalar
        Whether it has one value for all cases, which is then computed once.
    """

    parameter: Parameter
    where: slice | Array
    columns: Matrix
    offset: Tensor = None
    groups: Mapping[str, Grouping] = field(default_factory=dict)
    scalar: bool = False

    def linear(self, theta: Tensor) -> Tensor:
        """The coefficients times the columns: a row for each row of `theta`."""
        return theta[..., self.where] if self.scalar else theta[..., self.where] @ self.columns

    def value(self, theta: Tensor, effects: Mapping[str, Tensor] | None = None) -> Tensor:
        """The linear predictor with its offset and any `effects`, whose last two axes are groups and columns."""
        value = self.linear(theta)
        if self.offset is not None:
            value = value + self.offset
        if effects:
            for name, group in self.groups.items():
                value = value + (effects[name][..., group.codes, :] * group.matrix).sum(axis=-1)
        return value

    def score(self, slope: Array) -> Array:
        """X′ dl/dη, for each row of `slope`."""
        return np.asarray(slope @ self.columns.T)

    def gram(self, other: "Predictor", weights: Array) -> Array:
        """X′ diag(w) X_other for each row w of `weights`."""
        if not (isinstance(self.columns, np.ndarray) and isinstance(other.columns, np.ndarray)):
            return np.array([dense((self.columns * row) @ other.columns.T) for row in weights])
        if len(self.columns) > len(other.columns):
            return other.gram(self, weights).mT
        # One matrix product serves the whole batch.
        scaled = self.columns * weights[:, None, :]
        product = scaled.reshape(-1, scaled.shape[-1]) @ other.columns.T
        return np.asarray(product.reshape(*scaled.shape[:2], -1))

    def whitened(self, basis: Array, where: slice) -> "Predictor":
        """The predictor for coefficients γ with θ = `basis` γ, placed at `where`. Sparse columns are only scaled."""
        if sparse.issparse(self.columns):
            scaled = sparse.csc_array(self.columns * np.diag(basis)[:, None])
            return replace(self, where=where, columns=scaled)
        return replace(self, where=where, columns=basis.T @ self.columns)

    def take(self, cases: slice | Array) -> "Predictor":
        offset = None if self.offset is None else self.offset[cases]
        groups = {name: group.take(cases) for name, group in self.groups.items()}
        return Predictor(self.parameter, self.where, self.columns[:, cases], offset, groups, self.scalar)


def build_predictors(layout: Layout, parts: Mapping[str, Part]) -> dict[str, Predictor]:
    """Each parameter's predictor on the rows of `parts`, for θ in the user's units."""
    cases = next(iter(parts.values())).matrix.shape[0]
    predictors = {}
    for parameter in layout.family.parameters:
        name = parameter.name
        where = layout.slices[parameter.name]
        if name in layout.scalars:
            predictors[name] = Predictor(parameter, where, np.ones((1, cases)), scalar=True)
            continue
        part = parts[parameter.part]
        names = [block.name for block in layout.groups_of(parameter)]
        groups = dict(zip(names, part.groups, strict=True))
        positions = layout.positions(parameter) if part.smooths else where
        predictors[name] = Predictor(parameter, positions, part.stacked().T, part.offset, groups)
    return predictors
