"""The methods of a SciPy frozen distribution that follow from the others."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import MOST_VALUES, check_count, check_limit
from bayes_pjsb.errors import SpecError
from bayes_pjsb.family.ops import Tensor


class ScipyLike(ABC):
    """A distribution with SciPy's methods. A subclass gives the logarithmic forms, the quantiles and the variance."""

    @abstractmethod
    def logpdf(self, y: ArrayLike) -> Tensor:
        """The log density."""

    @abstractmethod
    def logcdf(self, y: ArrayLike) -> Tensor:
        """Log of P(Y ≤ y)."""

    @abstractmethod
    def logsf(self, y: ArrayLike) -> Tensor:
        """Log of P(Y > y)."""

    @abstractmethod
    def ppf(self, p: ArrayLike) -> Tensor:
        """The quantile function."""

    @abstractmethod
    def var(self) -> Tensor:
        """The variance."""

    def _upper_end(self, level: Array) -> Tensor:
        """The upper end of the central interval with this probability."""
        return self.ppf((1 + level) / 2)

    def pdf(self, y: ArrayLike) -> Tensor:
        """The density; at a point mass, the probability."""
        return np.exp(self.logpdf(y))

    def cdf(self, y: ArrayLike) -> Tensor:
        """The distribution function, P(Y ≤ y)."""
        return np.exp(self.logcdf(y))

    def sf(self, y: ArrayLike) -> Tensor:
        """The survival function, P(Y > y)."""
        return np.exp(self.logsf(y))

    def median(self) -> Tensor:
        """The median."""
        return self.ppf(0.5)

    def interval(self, confidence: ArrayLike = 0.95) -> tuple[Tensor, Tensor]:
        """The central interval that holds a new value with this probability."""
        level = np.asarray(confidence, dtype=float)
        if ((level < 0) | (level > 1)).any():
            raise SpecError(f"confidence must lie between 0 and 1, not {level}.")
        return self.ppf((1 - level) / 2), self._upper_end(level)

    def std(self) -> Tensor:
        """The standard deviation."""
        return np.sqrt(self.var())


def check_size(size: Any, rows: int = 1) -> tuple[int, ...]:
    """The `size` of `rvs` as a shape, where each draw has a value for each of `rows`."""
    if size is None:
        return ()
    if isinstance(size, np.ndarray):
        size = size.tolist()
    lengths = size if isinstance(size, tuple | list) else [size]
    shape = tuple(check_count("size", length, 0, MOST_VALUES) for length in lengths)
    values = math.prod(shape) * max(rows, 1)
    check_limit("The number of random values", values, MOST_VALUES, "Draw them in several calls.")
    return shape


def check_random_state(random_state: Any) -> np.random.Generator:
    """The `random_state` of `rvs` as a NumPy generator."""
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise SpecError(
            f"random_state must be a whole number of at least 0, a NumPy generator or None, not {random_state!r}."
        ) from None
