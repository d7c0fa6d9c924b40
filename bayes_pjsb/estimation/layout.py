"""Where each block of coefficients sits in θ, and the law that θ gives to some rows."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from bayes_pjsb.arrays import Array
from bayes_pjsb.data.design import Design
from bayes_pjsb.data.parts import Grouping, Part
from bayes_pjsb.family.density import Shape
from bayes_pjsb.family.mixture import LIMITS, Mixture

# The part of the formula that each block of coefficients multiplies.
PART_OF = {"beta": "quantile", "nu": "dispersion", "zero": "boundary", "one": "boundary"}


@dataclass(frozen=True)
class Layout:
    """θ = (beta, nu, log_alpha, zero, one), as far as the model has them. `columns` names their entries."""

    shape: Shape
    columns: dict[str, tuple[str, ...]]

    @classmethod
    def of(cls, shape: Shape, design: Design) -> "Layout":
        blocks = ("beta", "nu", *(["log_alpha"] if shape.free_alpha else []), *design.masses)
        return cls(shape, {b: design.parts[PART_OF[b]].names if b in PART_OF else ("",) for b in blocks})

    @cached_property
    def slices(self) -> dict[str, slice]:
        slices, start = {}, 0
        for block, columns in self.columns.items():
            slices[block] = slice(start, start := start + len(columns))
        return slices

    @cached_property
    def names(self) -> list[str]:
        return [
            f"{block}[{name}]" if name else block for block, names in self.columns.items() for name in names
        ]

    @property
    def size(self) -> int:
        return len(self.names)

    @cached_property
    def masses(self) -> list[str]:
        return [block for block in self.columns if block in LIMITS]

    def law(self, theta: Array, predictor: Callable[[str], Array]) -> Mixture:
        """The law for each row of `theta`, given each block's linear predictor."""
        log_alpha = theta[:, self.slices["log_alpha"]] if self.shape.free_alpha else None
        law = self.shape.law(predictor("beta"), predictor("nu"), log_alpha)
        return Mixture(law, {mass: predictor(mass) for mass in self.masses})

    def predictor(self, theta: Array, parts: Mapping[str, Part], block: str) -> Array:
        """A block's linear predictor, with a row for each row of `theta` and a column for each case."""
        part = parts[PART_OF[block]]
        value: Array = theta[:, self.slices[block]] @ part.matrix.T
        return value if part.offset is None else value + part.offset


def group_terms(design: Design) -> Iterator[tuple[str, str, Grouping]]:
    """Each group term's name, such as 'beta_school', with its block and its rows."""
    for block in ("beta", "nu"):
        for group in design.parts[PART_OF[block]].groups:
            yield f"{block}_{group.name}", block, group
