"""What θ holds, and where: the coefficients, then those of the smooths, then the groups' covariances."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, groupby

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.design.design import Design
from bayes_pjsb.design.terms import Grouping, Smooth, column_moments
from bayes_pjsb.family.family import Family
from bayes_pjsb.family.parameters import Parameter


@dataclass(frozen=True, eq=False)
class SmoothBlock:
    """A smooth of one parameter, and where θ has its basis coefficients. A surface is several blocks of one `name`."""

    parameter: Parameter
    term: Smooth
    where: slice

    @property
    def name(self) -> str:
        return f"{self.parameter.name}[{self.term.name}]"

    @property
    def variable(self) -> str:
        """What a posterior calls its basis coefficients."""
        piece = self.term.written.name(self.term.level, self.term.piece)
        return f"{self.parameter.name}_{piece}".replace("/", "÷")

    @property
    def sd_name(self) -> str:
        return f"sd_{self.variable}"


@dataclass(frozen=True, eq=False)
class GroupBlock:
    """A group term of one parameter. A group's effects are `basis` Λ v, for a standard normal v.

    Attributes
    ----------
    where
        Where θ has the lower triangle of Λ, row by row.
    basis
        From effects of centred and scaled columns to those of the user's.
    variable
        What a posterior calls the effects: the name, unless PyMC refuses that or has another use for it.
    """

    parameter: Parameter
    term: Grouping
    where: slice
    basis: Array
    variable: str

    @property
    def name(self) -> str:
        return f"{self.parameter.name}_{self.term.name}"

    @property
    def size(self) -> int:
        return len(self.term.names)

    @property
    def diagonal(self) -> Array:
        """Where θ has the diagonal of Λ."""
        return np.asarray(np.r_[self.where][np.equal(*np.tril_indices(self.size))])

    @property
    def pairs(self) -> list[str]:
        return [", ".join(pair) for pair in combinations(self.term.names, 2)]

    @property
    def sd_names(self) -> list[str]:
        return [f"sd_{self.name}[{column}]" for column in self.term.names]

    @property
    def correlation_names(self) -> list[str]:
        return [f"corr_{self.name}[{pair}]" for pair in self.pairs]

    def root(self, theta: Array) -> Array:
        """A square root of the group effects' covariance matrix, for each row of `theta`."""
        factor = np.zeros((len(theta), self.size, self.size))
        factor[:, *np.tril_indices(self.size)] = theta[:, self.where]
        return np.asarray(self.basis @ factor)


def _standardising(term: Grouping, weights: Array | None) -> Array:
    means, sds = column_moments(term.matrix, weights)
    basis = np.diag(1 / sds)
    if term.intercept == 0:
        basis[0, 1:] = -means[1:] / sds[1:]
    return basis


def _free_variable(name: str, taken: set[str]) -> str:
    """A name for a group term in PyMC. It and the names that derive from it are added to those `taken`."""
    variable = name.replace("/", "÷")
    while True:
        derived = {variable + suffix for suffix in ("", "_level", "_term", "_pair", "_matrix", "_index")}
        if taken.isdisjoint(derived):
            taken |= derived
            return variable
        variable += "_"


@dataclass(frozen=True, eq=False)
class Layout:
    """The layout of the parameter vector θ.

    `slices` has the place of each parameter's coefficients, and `names` what they are called.
    A parameter that is one of the `scalars` has no part of the formula, and one value for all cases.
    `straight_names` are the coefficients of the smooths' straight parts, which mean little on their own.
    """

    family: Family
    slices: dict[str, slice]
    names: list[str]
    scalars: frozenset[str]
    smooths: tuple[SmoothBlock, ...]
    groups: tuple[GroupBlock, ...]
    size: int
    straight_names: tuple[str, ...]

    @classmethod
    def of(cls, family: Family, design: Design) -> "Layout":
        size = 0

        def claim(length: int) -> slice:
            nonlocal size
            size += length
            return slice(size - length, size)

        parts = {each: design.parts[each.part] for each in family.parameters if each.part in design.parts}
        slices = {}
        names = []
        for each in family.parameters:
            own = [f"{each.name}[{column}]" for column in parts[each].names] if each in parts else [each.name]
            slices[each.name] = claim(len(own))
            names += own
        smooths = tuple(
            SmoothBlock(each, term, claim(len(term.names))) for each in parts for term in parts[each].smooths
        )
        groups = []
        taken = {f"{each.name}_predictor" for each in family.parameters}
        for each, part in parts.items():
            for term in part.groups:
                entries = len(term.names) * (len(term.names) + 1) // 2
                basis = _standardising(term, design.weights)
                variable = _free_variable(f"{each.name}_{term.name}", taken)
                groups.append(GroupBlock(each, term, claim(entries), basis, variable))
        scalars = frozenset(each.name for each in family.parameters if each not in parts)
        straight = tuple(
            f"{each.name}[{column}]" for each, part in parts.items() for column in part.straight_names
        )
        return cls(family, slices, names, scalars, smooths, tuple(groups), size, straight)

    @cached_property
    def coefficients(self) -> int:
        """How many entries of θ multiply a column: all but those of the groups' covariances."""
        return self.groups[0].where.start if self.groups else self.size

    @cached_property
    def reported(self) -> dict[str, list[str]]:
        """The variables that a summary lists, with the name of each of their entries."""
        names = {name: self.names[where] for name, where in self.slices.items()}
        for block in self.groups:
            names[f"sd_{block.variable}"] = block.sd_names
            if block.size > 1:
                names[f"corr_{block.variable}"] = block.correlation_names
        return names

    @cached_property
    def reported_names(self) -> list[str]:
        return [name for names in self.reported.values() for name in names]

    @cached_property
    def whole_smooths(self) -> dict[str, list[SmoothBlock]]:
        """The blocks of each curve or surface, by its name."""
        return {name: list(blocks) for name, blocks in groupby(self.smooths, lambda block: block.name)}

    def reported_groups(self) -> Iterator[tuple[GroupBlock, slice, slice]]:
        """Each group term, with the places of its SDs and its correlations among `reported_names`."""
        end = len(self.names)
        for block in self.groups:
            start = end
            middle = start + block.size
            end = middle + len(block.pairs)
            yield block, slice(start, middle), slice(middle, end)

    def positions(self, parameter: Parameter) -> Array:
        """Where θ has the parameter's coefficients, with those of its smooths."""
        smooths = (block.where for block in self.smooths if block.parameter is parameter)
        places = (self.slices[parameter.name], *smooths)
        return np.concatenate([np.arange(at.start, at.stop) for at in places])

    def penalties(self, smoothness: Array) -> Array:
        """The λ of each entry of θ, given that of each smooth. It is 0 for the entries of no smooth."""
        penalties = np.zeros(self.size)
        for block, value in zip(self.smooths, smoothness, strict=True):
            penalties[block.where] = value
        return penalties

    @property
    def diagonals(self) -> Array:
        """Where θ has the diagonal of each group term's Λ."""
        return np.array([position for block in self.groups for position in block.diagonal], dtype=int)

    def groups_of(self, parameter: Parameter) -> Iterator[GroupBlock]:
        return (block for block in self.groups if block.parameter is parameter)

    def parameter_at(self, position: int) -> Parameter:
        """The parameter that an entry of θ belongs to."""
        places = [(each, self.slices[each.name]) for each in self.family.parameters]
        places += [(block.parameter, block.where) for block in self.smooths]
        places += [(block.parameter, block.where) for block in self.groups]
        return next(each for each, where in places if where.start <= position < where.stop)
