"""Priors as plain descriptions: one prior, and all those of a model."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.errors import SpecError
from bayes_pjsb.estimation.layout import Layout
from bayes_pjsb.estimation.problem import Penalty, Problem


class Prior:
    """A PyMC distribution's name and its parameters, in the units of your data.

    Examples
    --------
    >>> Prior("StudentT", nu=4, mu=0, sigma=2.5)
    StudentT(nu=4, mu=0, sigma=2.5)
    """

    def __init__(self, name: str, /, **parameters: Any):
        if not isinstance(name, str) or not name.isidentifier():
            raise SpecError(
                f'A prior starts with the name of a PyMC distribution, such as "Normal", not {name!r}.'
            )
        self._name, self._parameters = name, {}
        for key, value in parameters.items():
            try:
                numbers = np.asarray(value, dtype=float)
            except (TypeError, ValueError):
                numbers = np.array(np.nan)
            if np.isnan(numbers).any():
                raise SpecError(
                    f"{key} of the {name} prior must be a number or an array of them, not {value!r}."
                )
            self._parameters[key] = numbers.tolist()
        mu, sigma = self.normal
        if self.is_normal and not (np.isfinite(mu).all() and np.all((sigma > 0) & (sigma < np.inf))):
            raise SpecError(
                f'{self} needs a finite mu and a positive, finite sigma. For no prior, pass "flat".'
            )

    @property
    def name(self) -> str:
        return self._name

    @property
    def parameters(self) -> Mapping[str, Any]:
        return MappingProxyType(self._parameters)

    @property
    def is_normal(self) -> bool:
        return self.name == "Normal" and set(self.parameters) <= {"mu", "sigma"}

    @property
    def is_improper(self) -> bool:
        return self.name in ("Flat", "HalfFlat")

    @property
    def normal(self) -> tuple[Array, Array]:
        """The mean and SD of a normal prior."""
        return np.asarray(self.parameters.get("mu", 0.0)), np.asarray(self.parameters.get("sigma", 1.0))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and (self.name, self._parameters) == (other.name, other._parameters)

    def __hash__(self) -> int:
        return hash((self.name, repr(sorted(self.parameters.items()))))

    def __repr__(self) -> str:
        shown = (f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in self.parameters.items())
        return "flat" if self.name == "Flat" else f"{self.name}({', '.join(shown)})"


FLAT = Prior("Flat")
LKJ_SHAPE = 2.0
PriorChoice: TypeAlias = str | Mapping[str, "str | Prior"] | None


@dataclass(frozen=True)
class Priors:
    """Every prior of a model, with the defaults worked out.

    Attributes
    ----------
    terms
        Positions in θ and their prior. It applies to `centring` θ, which is θ except that a default
        intercept is taken at the columns' means.
    spreads
        The prior of each group effect's SD, by the SD's name.
    group_centring
        For each group term, what `centring` is for θ.
    """

    terms: tuple[tuple[tuple[int, ...], Prior], ...]
    centring: Array
    spreads: dict[str, Prior]
    group_centring: dict[str, Array]

    @property
    def flat(self) -> bool:
        return all(prior == FLAT for _, prior in self.terms)

    @property
    def improper(self) -> bool:
        return any(prior.is_improper for _, prior in self.terms)

    @property
    def other_terms(self) -> tuple[tuple[tuple[int, ...], Prior], ...]:
        """Those that are neither normal nor flat."""
        return tuple((where, prior) for where, prior in self.terms if not prior.is_normal and prior != FLAT)

    def penalty(self, problem: Problem) -> Penalty:
        """The normal priors, for the problem's whitened coordinates."""
        mean, precision = np.zeros((2, 1, len(self.centring)))
        for where, prior in self.terms:
            if prior.is_normal:
                mean[0, where], precision[0, where] = prior.normal[0], prior.normal[1] ** -2
        return Penalty(self.centring @ problem.basis, mean, precision)

    def describe(self, layout: Layout) -> dict[str, str]:
        """Each prior in words, by the name of what it applies to."""
        described = {}
        for where, prior in self.terms:
            centred = np.count_nonzero(self.centring[where[0]]) > 1
            name = layout.names[where[0]]
            described[name if len(where) == 1 else name.partition("[")[0]] = f"{prior}" + (
                " at the means of the other columns" if centred else ""
            )
        described |= {name: str(prior) for name, prior in self.spreads.items()}
        for name, centring in self.group_centring.items():
            if len(centring) > 1:
                described[f"corr_{name}"] = f"LKJ({LKJ_SHAPE:g})"
            if np.count_nonzero(centring[0]) > 1:
                described[f"sd_{name}[Intercept]"] += " at the means of the other columns"
        return described
