"""RPGJSB1 and RPGJSB2 as frozen distributions, in the manner of SciPy."""

from collections.abc import Callable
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
from bayes_pjsb.family.scipy_like import ScipyLike, check_random_state, check_size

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
    """Refuse both `psi` and `eta`, or neither."""
    if (psi is None) == (eta is None):
        raise SpecError("Pass exactly one of psi, the q-quantile, and eta, its value on the link scale.")


class Frozen(ScipyLike):
    """A distribution on (0, 1) with fixed parameters. Arguments and parameters broadcast."""

    def __init__(self, kernel: str, link: str, psi: Any, eta: Any, delta: Any, log_alpha: Any, q: Any):
        check_location(psi, eta)
        self._link = LINKS[check_choice("link", link, LINKS)]
        if eta is None:
            eta = self._link.forward(NUMPY, check_parameter("psi", psi))
        continuous = Continuous(
            NUMPY,
            KERNELS[check_choice("kernel", kernel, KERNELS)],
            check_parameter("eta", eta),
            np.log(check_parameter("delta", delta)),
            log_alpha,
            check_parameter("q", q),
        )
        self._continuous = continuous
        parameters = (continuous.eta, continuous.log_delta, continuous.alpha, continuous.q)
        self._shape = np.broadcast_shapes(*map(np.shape, parameters))
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            if not np.isfinite(continuous.shift).all():
                raise SpecError(
                    f"alpha is too small for the {kernel} kernel: its quantile at q ** (1 / alpha) overflows. "
                    "Use a larger alpha or q, or another kernel."
                )

    # The link is infinite at a limit and NaN beyond it, where the value is replaced.
    @np.errstate(divide="ignore", over="ignore", invalid="ignore")
    def _on_support(
        self, function: Callable[[Array, Array], Array], y: ArrayLike, below: float, above: float
    ) -> Tensor:
        """A function of the link of y and of y, with the values `below` and `above` outside (0, 1)."""
        y = np.asarray(y, dtype=float)
        value = function(self._link.forward(NUMPY, y), y)
        return np.select([y <= 0, y >= 1], [below, above], value)[()]

    @np.errstate(divide="ignore", over="ignore", invalid="ignore")
    def _quantile(self, log_p: Array) -> Tensor:
        """The quantile at the level exp(log p)."""
        y = self._link.inverse(NUMPY, self._continuous.ppf_of_log(log_p))
        return np.select([log_p > 0, log_p == 0, log_p == -np.inf], [np.nan, 1.0, 0.0], y)[()]

    def _upper_end(self, level: Array) -> Tensor:
        return self.isf((1 - level) / 2)

    def logpdf(self, y: ArrayLike) -> Tensor:
        """Log of the density."""
        return self._on_support(
            lambda u, y: self._continuous.logpdf(u) + self._link.log_slope(NUMPY, y), y, -np.inf, -np.inf
        )

    def logcdf(self, y: ArrayLike) -> Tensor:
        """Log of P(Y ≤ y)."""
        return self._on_support(lambda u, _: self._continuous.logcdf(u), y, -np.inf, 0.0)

    def logsf(self, y: ArrayLike) -> Tensor:
        """Log of P(Y > y)."""
        return self._on_support(lambda u, _: self._continuous.logsf(u), y, 0.0, -np.inf)

    def ppf(self, p: ArrayLike) -> Tensor:
        """The quantile function, the inverse of `cdf`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            log_p = np.log(np.asarray(p, dtype=float))
        return self._quantile(log_p)

    def isf(self, p: ArrayLike) -> Tensor:
        """The inverse of the survival function `sf`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            log_p = np.log1p(-np.asarray(p, dtype=float))
        return self._quantile(log_p)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Tensor:
        """Random draws, strictly between 0 and 1. One call gives at most 10⁸."""
        shape = check_size(self._shape if size is None else size)
        axes = zip(reversed(self._shape), reversed(shape), strict=False)
        if len(shape) < len(self._shape) or any(own not in (1, asked) for own, asked in axes):
            raise SpecError(
                f"size {size} does not fit the parameters' shape {self._shape}. End it with that."
            )
        log_p = -check_random_state(random_state).standard_exponential(shape)
        return inside(NUMPY, self._quantile(log_p))[()]

    def mean(self) -> Tensor:
        """The mean, by quadrature."""
        return moment(self._continuous, self._link)[()]

    def var(self) -> Tensor:
        """The variance, by quadrature."""
        return moment(self._continuous, self._link, self.mean(), 2)[()]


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
