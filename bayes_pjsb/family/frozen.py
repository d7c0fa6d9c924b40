"""The two distributions in the manner of SciPy's frozen ones."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import check_choice
from bayes_pjsb.errors import SpecError
from bayes_pjsb.family.density import Continuous, inside
from bayes_pjsb.family.kernels import KERNELS
from bayes_pjsb.family.links import LINKS
from bayes_pjsb.family.moments import moment
from bayes_pjsb.family.ops import NUMPY, Tensor

_RANGES = {
    "psi": (0, 1, "strictly between 0 and 1"),
    "q": (0, 1, "strictly between 0 and 1"),
    "eta": (-np.inf, np.inf, "finite"),
    "delta": (0, np.inf, "positive and finite"),
    "alpha": (0, np.inf, "positive and finite"),
}


def check_parameter(name: str, value: ArrayLike | None) -> Array:
    """The parameter as an array, if all of it is in range."""
    low, high, rule = _RANGES[name]
    if value is None:
        raise SpecError(f"{name} is missing. Pass a value that is {rule}.")
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise SpecError(f"{name} must be a number that is {rule}, not {value!r}.") from None
    wrong = ~((array > low) & (array < high))
    if wrong.any():
        raise SpecError(f"{name} must be {rule}, not {array[wrong].flat[0]:g}.")
    return array


def check_location(psi: object, eta: object) -> None:
    if (psi is None) == (eta is None):
        raise SpecError("Pass exactly one of psi, the q-quantile, and eta, its value on the link scale.")


class Frozen:
    """A distribution on (0, 1) with fixed parameters. Arguments and parameters broadcast."""

    def __init__(self, kernel: str, link: str, psi: Any, eta: Any, delta: Any, log_alpha: Any, q: Any):
        check_location(psi, eta)
        self._link = LINKS[check_choice("link", link, LINKS)]
        if eta is None:
            eta = self._link.forward(NUMPY, check_parameter("psi", psi))
        self._continuous = continuous = Continuous(
            NUMPY,
            KERNELS[check_choice("kernel", kernel, KERNELS)],
            check_parameter("eta", eta),
            np.log(check_parameter("delta", delta)),
            log_alpha,
            check_parameter("q", q),
        )
        self._shape = np.broadcast_shapes(
            *map(np.shape, (continuous.eta, continuous.log_delta, continuous.alpha, continuous.q))
        )
        with np.errstate(all="ignore"):
            if not np.isfinite(continuous.shift).all():
                raise SpecError(
                    f"alpha is too small for the {kernel} kernel: its quantile at q ** (1 / alpha) overflows. "
                    "Use a larger alpha or q, or another kernel."
                )

    def _on_support(self, function: Any, y: ArrayLike, below: float, above: float) -> Tensor:
        y = np.asarray(y, dtype=float)
        with np.errstate(all="ignore"):
            value = function(self._link.forward(NUMPY, y), y)
        return np.where(y <= 0, below, np.where(y >= 1, above, value))[()]

    def _quantile(self, log_p: Array) -> Tensor:
        with np.errstate(all="ignore"):
            y = self._link.inverse(NUMPY, self._continuous.ppf_of_log(log_p))
        return np.where(log_p > 0, np.nan, np.where(log_p == 0, 1.0, np.where(log_p == -np.inf, 0.0, y)))[()]

    def logpdf(self, y: ArrayLike) -> Tensor:
        """Log of the density."""
        return self._on_support(
            lambda u, y: self._continuous.logpdf(u) + self._link.log_slope(NUMPY, y), y, -np.inf, -np.inf
        )

    def pdf(self, y: ArrayLike) -> Tensor:
        """The density."""
        return np.exp(self.logpdf(y))

    def logcdf(self, y: ArrayLike) -> Tensor:
        """Log of P(Y ≤ y)."""
        return self._on_support(lambda u, _: self._continuous.logcdf(u), y, -np.inf, 0.0)

    def cdf(self, y: ArrayLike) -> Tensor:
        """P(Y ≤ y)."""
        return np.exp(self.logcdf(y))

    def logsf(self, y: ArrayLike) -> Tensor:
        """Log of P(Y > y)."""
        return self._on_support(lambda u, _: self._continuous.logsf(u), y, 0.0, -np.inf)

    def sf(self, y: ArrayLike) -> Tensor:
        """P(Y > y)."""
        return np.exp(self.logsf(y))

    def ppf(self, p: ArrayLike) -> Tensor:
        """The inverse of `cdf`."""
        with np.errstate(all="ignore"):
            return self._quantile(np.log(np.asarray(p, dtype=float)))

    def isf(self, p: ArrayLike) -> Tensor:
        """The inverse of `sf`."""
        with np.errstate(all="ignore"):
            return self._quantile(np.log1p(-np.asarray(p, dtype=float)))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Tensor:
        """Random draws, strictly between 0 and 1."""
        shape = self._shape if size is None else tuple(np.atleast_1d(size))
        if np.broadcast_shapes(shape, self._shape) != shape:
            raise SpecError(
                f"size {size} does not fit the parameters' shape {self._shape}. End it with that."
            )
        log_p = -np.random.default_rng(random_state).standard_exponential(shape)
        return inside(NUMPY, self._quantile(log_p))[()]

    def interval(self, confidence: ArrayLike = 0.95) -> tuple[Tensor, Tensor]:
        """The central interval with this probability."""
        level = np.asarray(confidence, dtype=float)
        if ((level < 0) | (level > 1)).any():
            raise SpecError(f"confidence must lie between 0 and 1, not {level}.")
        return self.ppf((1 - level) / 2), self.isf((1 - level) / 2)

    def median(self) -> Tensor:
        """The quantile at one half."""
        return self.ppf(0.5)

    def mean(self) -> Tensor:
        """The mean, by quadrature."""
        return moment(self._continuous, self._link)[()]

    def var(self) -> Tensor:
        """The variance, by quadrature."""
        return moment(self._continuous, self._link, self.mean(), 2)[()]

    def std(self) -> Tensor:
        """The standard deviation, by quadrature."""
        return np.sqrt(self.var())


def rpgjsb1(
    psi: ArrayLike | None = None,
    delta: ArrayLike | None = None,
    alpha: ArrayLike | None = None,
    q: ArrayLike = 0.5,
    kernel: str = "logistic",
    link: str = "logit",
    *,
    eta: ArrayLike | None = None,
) -> Frozen:
    """The RPGJSB1 distribution, frozen as in SciPy.

    Parameters
    ----------
    psi
        The q-quantile, in (0, 1).
    delta
        Precision: a larger value means less spread.
    alpha
        Shape: below 1 the lower tail is the longer one on the link scale, above 1 the upper.
    q
        The level of the quantile `psi`.
    kernel, link
        Their names, as for `Model`.
    eta
        The link of `psi`, in its place.

    Examples
    --------
    >>> print(rpgjsb1(0.3, delta=2, alpha=0.5, q=0.9).cdf(0.3).round(12))
    0.9
    """
    return Frozen(kernel, link, psi, eta, delta, np.log(check_parameter("alpha", alpha)), q)


def rpgjsb2(
    psi: ArrayLike | None = None,
    delta: ArrayLike | None = None,
    q: ArrayLike = 0.5,
    kernel: str = "logistic",
    link: str = "logit",
    *,
    eta: ArrayLike | None = None,
) -> Frozen:
    """The RPGJSB2 distribution: `rpgjsb1` with alpha fixed at −log₂ q.

    Examples
    --------
    >>> print(rpgjsb2([0.2, 0.6], delta=2, q=0.25).ppf(0.25).round(12))
    [0.2 0.6]
    """
    return Frozen(kernel, link, psi, eta, delta, None, q)
