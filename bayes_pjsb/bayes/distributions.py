"""RPGJSB1 and RPGJSB2 as PyMC distributions."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import UnitContinuous
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.distributions.transforms import _default_transform, logodds
from pymc.logprob.abstract import _icdf, _logccdf, _logcdf, _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Variable
from pytensor.tensor.random.utils import normalize_size_param

from bayes_pjsb.bayes.compat import exponential
from bayes_pjsb.bayes.tensor_ops import PYTENSOR, double
from bayes_pjsb.checks import check_choice
from bayes_pjsb.family.density import Continuous, inside
from bayes_pjsb.family.frozen import check_location, check_parameter
from bayes_pjsb.family.kernels import KERNELS
from bayes_pjsb.family.links import LINKS
from bayes_pjsb.family.ops import Tensor
from bayes_pjsb.family.parameters import FAMILIES

_RULE = "0 < psi < 1, delta > 0, alpha > 0, 0 < q < 1"


class PowerJohnsonRV(SymbolicRandomVariable):  # type: ignore[misc]
    """The random variable of (eta, delta, q) and, for RPGJSB1, alpha. A subclass fixes the kernel and the link."""

    kernel: str
    link: str

    @classmethod
    def continuous(cls, eta: Tensor, delta: Tensor, q: Tensor, alpha: Tensor = None) -> Continuous:
        log_alpha = None if alpha is None else pt.log(alpha)
        return Continuous(PYTENSOR, KERNELS[cls.kernel], eta, pt.log(delta), log_alpha, q)

    @classmethod
    def quantile(cls, log_p: Tensor, *parameters: Tensor) -> Tensor:
        return LINKS[cls.link].inverse(PYTENSOR, cls.continuous(*parameters).ppf_of_log(log_p))

    @classmethod
    def rv_op(cls, *parameters: Tensor, size: Tensor = None, rng: Tensor = None) -> Tensor:
        parameters = tuple(map(double, parameters))
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*parameters, ndims_params=[0] * len(parameters))
        # A scale of 1 for each entry of the parameters, so that a size too small for them is an error.
        scale = pt.ones_like(pt.add(*parameters))
        next_rng, exponentials = exponential(scale, size, rng)
        draws = inside(PYTENSOR, cls.quantile(-exponentials, *parameters))
        draws = PYTENSOR.where(_valid(*parameters), draws, np.nan)
        inputs = [rng, size, *parameters]
        return cls(inputs=inputs, outputs=[next_rng, draws])(*inputs)


@functools.cache
def _distribution(family: str, kernel: str, link: str) -> Any:
    name = family.upper()
    scalars = ",()" * (1 + len(FAMILIES[family]))
    attributes = {
        "name": f"{family}_{kernel}_{link}",
        "kernel": kernel,
        "link": link,
        "extended_signature": f"[rng],[size]{scalars}->[rng],()",
        "_print_name": (name, f"\\operatorname{{{name}}}"),
    }
    metaclass: Any = type(PowerJohnsonRV)
    rv_type = metaclass(f"{name}RV", (PowerJohnsonRV,), attributes)
    return type(UnitContinuous)(name, (UnitContinuous,), {"rv_type": rv_type, "rv_op": rv_type.rv_op})


def _valid(eta: Tensor, delta: Tensor, q: Tensor, alpha: Tensor = None) -> Tensor:
    valid = (pt.abs(eta) < np.inf) & (delta > 0) & (q > 0) & (q < 1)
    return valid if alpha is None else valid & (alpha > 0)


def _on_support(
    op: PowerJohnsonRV,
    y: Tensor,
    inputs: tuple[Tensor, ...],
    function: Callable[[Continuous, Tensor, Tensor], Tensor],
    below: float,
    above: float,
) -> Tensor:
    parameters = inputs[2:]
    y = double(y)
    continuous = op.continuous(*parameters)
    safe = PYTENSOR.where((y <= 0) | (y >= 1), 0.5, y)
    value = function(continuous, LINKS[op.link].forward(PYTENSOR, safe), safe)
    value = PYTENSOR.where(y <= 0, below, PYTENSOR.where(y >= 1, above, value))
    # A shift that overflows means zero density to a sampler, and an error in a direct call.
    representable = pt.abs(continuous.shift) < np.inf
    return check_parameters(
        PYTENSOR.where(representable, value, -np.inf),
        _valid(*parameters),
        representable,
        msg=f"{_RULE}, and alpha large enough for the kernel's quantile at q ** (1 / alpha) to be finite",
    )


@_logprob.register(PowerJohnsonRV)  # type: ignore[untyped-decorator]
def _logp(op: PowerJohnsonRV, values: Sequence[Tensor], *inputs: Tensor, **_: Any) -> Tensor:
    def log_density(continuous: Continuous, u: Tensor, y: Tensor) -> Tensor:
        return continuous.logpdf(u) + LINKS[op.link].log_slope(PYTENSOR, y)

    return _on_support(op, values[0], inputs, log_density, -np.inf, -np.inf)


@_logcdf.register(PowerJohnsonRV)  # type: ignore[untyped-decorator]
def _log_below(op: PowerJohnsonRV, y: Tensor, *inputs: Tensor, **_: Any) -> Tensor:
    return _on_support(op, y, inputs, lambda continuous, u, _: continuous.logcdf(u), -np.inf, 0.0)


@_logccdf.register(PowerJohnsonRV)  # type: ignore[untyped-decorator]
def _log_above(op: PowerJohnsonRV, y: Tensor, *inputs: Tensor, **_: Any) -> Tensor:
    return _on_support(op, y, inputs, lambda continuous, u, _: continuous.logsf(u), 0.0, -np.inf)


@_icdf.register(PowerJohnsonRV)  # type: ignore[untyped-decorator]
def _quantile(op: PowerJohnsonRV, p: Tensor, *inputs: Tensor, **_: Any) -> Tensor:
    p = double(p)
    edge = (p <= 0) | (p >= 1)
    safe = PYTENSOR.where(edge, 0.5, p)
    y = PYTENSOR.where(edge, p, op.quantile(pt.log(safe), *inputs[2:]))
    return check_icdf_parameters(check_icdf_value(y, p), _valid(*inputs[2:]), msg=_RULE)


@_support_point.register(PowerJohnsonRV)  # type: ignore[untyped-decorator]
def _median(op: PowerJohnsonRV, rv: Tensor, *inputs: Tensor) -> Tensor:
    return pt.full_like(rv, 1.0) * inside(PYTENSOR, op.quantile(double(np.log(0.5)), *inputs[2:]))


@_default_transform.register(PowerJohnsonRV)  # type: ignore[untyped-decorator]
def _transform(op: PowerJohnsonRV, rv: Tensor) -> Any:
    return logodds


def _variable(
    family: str, kernel: str, link: str, psi: Any, eta: Any, options: dict[str, Any], **parameters: Any
) -> Tensor:
    check_location(psi, eta)
    location = {"psi": psi} if eta is None else {"eta": eta}
    given = [
        double(value if isinstance(value, Variable) else check_parameter(name, value))
        for name, value in (location | parameters).items()
    ]
    link = check_choice("link", link, LINKS)
    distribution = _distribution(family, check_choice("kernel", kernel, KERNELS), link)
    if eta is None:
        # The cauchit link is periodic, so it would take a psi outside (0, 1) for one inside.
        within = (given[0] > 0) & (given[0] < 1)
        safe = PYTENSOR.where(within, given[0], 0.5)
        given[0] = PYTENSOR.where(within, LINKS[link].forward(PYTENSOR, safe), np.nan)
    return distribution.dist(given, **options)


class _Imputable(UnitContinuous):  # type: ignore[misc]
    def __new__(cls, *args: Any, **kwargs: Any) -> Tensor:
        # PyMC finds no transform by itself for the missing values of a symbolic variable.
        if kwargs.get("observed") is not None:
            kwargs.setdefault("default_transform", logodds)
        return super().__new__(cls, *args, **kwargs)


class RPGJSB1(_Imputable):
    """The RPGJSB1 distribution on (0, 1), whose q-quantile is psi.

    Its cdf is G(δ (Q(y) − Q(ψ)) + s)^α with s = G⁻¹(q^(1/α)), for a kernel G and a link Q.

    Parameters
    ----------
    psi
        The q-quantile, in (0, 1).
    delta
        Precision, above 0: a larger value means less spread.
    alpha
        Shape, above 0.
    q
        The level of the quantile.
    kernel, link
        Their names, as for `Model`.
    eta
        Q(psi), in place of `psi`. Use it in a regression: it keeps its digits where psi rounds to 0 or 1.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     y = RPGJSB1("y", eta=pm.Normal("eta"), delta=2, alpha=1.5, q=0.9, observed=[0.2, 0.4])
    >>> model.observed_RVs
    [y]
    """

    @classmethod
    def dist(
        cls,
        psi: Any = None,
        delta: Any = None,
        alpha: Any = None,
        q: Any = 0.5,
        kernel: str = "logistic",
        link: str = "logit",
        *,
        eta: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """The distribution as a variable that belongs to no model."""
        return _variable("rpgjsb1", kernel, link, psi, eta, kwargs, delta=delta, q=q, alpha=alpha)


class RPGJSB2(_Imputable):
    """The RPGJSB2 distribution: `RPGJSB1` with alpha fixed at −log₂ q.

    Examples
    --------
    >>> import pymc as pm
    >>> print(pm.icdf(RPGJSB2.dist(psi=0.3, delta=2, q=0.25), 0.25).eval().round(12))
    0.3
    """

    @classmethod
    def dist(
        cls,
        psi: Any = None,
        delta: Any = None,
        q: Any = 0.5,
        kernel: str = "logistic",
        link: str = "logit",
        *,
        eta: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """The distribution as a variable that belongs to no model."""
        return _variable("rpgjsb2", kernel, link, psi, eta, kwargs, delta=delta, q=q)


DISTRIBUTIONS: dict[str, Any] = {"rpgjsb1": RPGJSB1, "rpgjsb2": RPGJSB2}
