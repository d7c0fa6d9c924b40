"""Priors as PyMC variables, which the sampler sees in whitened coordinates."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform, _default_transform

from bayes_pjsb.arrays import Array
from bayes_pjsb.bayes.tensor_ops import double, exclusive, interpreted
from bayes_pjsb.errors import SpecError, nearest
from bayes_pjsb.family.ops import Tensor
from bayes_pjsb.priors.priors import FLAT, Prior

Terms = Sequence[tuple[tuple[int, ...], Prior]]


def distribution(prior: Prior) -> Any:
    """The prior as a PyMC variable that belongs to no model."""
    kind: Any = getattr(pm, prior.name, None)
    if pm.Distribution not in getattr(kind, "__mro__", ()):
        raise SpecError(
            f"PyMC has no distribution {prior.name!r}.{nearest(prior.name, pm.distributions.__all__)} "
            'Use one of its names, such as "Normal".'
        )
    # PyMC ignores a keyword that it does not know.
    known = [name for name in inspect.signature(kind.dist).parameters if name not in ("args", "kwargs")]
    unknown = [name for name in prior.parameters if name not in known]
    if unknown:
        raise SpecError(
            f"The {prior.name} prior has no parameter {unknown[0]!r}. Use these: {', '.join(known)}."
        )
    try:
        variable = kind.dist(**{name: double(value) for name, value in prior.parameters.items()})
    except (AttributeError, TypeError, ValueError) as error:
        raise SpecError(
            f"PyMC cannot build the prior {prior}: {error}. See help(pymc.{prior.name})."
        ) from None
    if not variable.dtype.startswith("float"):
        raise SpecError(f"The prior {prior} is discrete, and a coefficient is not. Use a continuous one.")
    return variable


@exclusive()
def typical_value(prior: Prior, size: int = 1) -> Array:
    """A point at which the prior has density. Parameters that are out of range are an error."""
    variable = distribution(prior)
    with interpreted():
        try:
            point = np.asarray(pm.distributions.distribution.support_point(variable).eval())
            pm.logp(variable, point).eval()
        except ValueError as error:
            cause = str(error).splitlines()[0]
            raise SpecError(f"The prior {prior} is not valid: PyMC requires {cause}. Correct it.") from None
    if point.size != size:
        raise SpecError(
            f"The prior {prior} describes {point.size} values, not {size}. Match it to its block."
        )
    return point.reshape(size)


def log_density(terms: Terms, values: Tensor) -> Tensor:
    """The log prior density at `values`, whose last axis runs over the coefficients."""
    total = pt.zeros(values.shape[:-1], dtype="float64")
    normal = [(where[0], *prior.normal) for where, prior in terms if prior.is_normal]
    if normal:
        where, mu, sigma = map(np.array, zip(*normal, strict=True))
        total += pm.logp(pm.Normal.dist(mu, sigma), values[..., where]).sum(axis=-1)
    for positions, prior in terms:
        if not prior.is_normal and prior != FLAT:
            variable = distribution(prior)
            own = list(positions) if variable.ndim else positions[0]
            total += pm.logp(variable, values[..., own])
    return total


def _outside_support(terms: Terms, theta: Array) -> Array:
    """Whether the priors have no density at each point."""
    with interpreted(), np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        return np.asarray(~np.isfinite(log_density(terms, double(theta)).eval()))


def within_support(terms: Terms, theta: Array) -> Array:
    """The points, with each coefficient that its prior rules out moved to where the prior has density."""
    theta = theta.copy()
    for where, prior in terms:
        if not prior.is_normal and prior != FLAT:
            typical = typical_value(prior, len(where))
            # Close to the edge that was crossed, since the data pull that way.
            for share in (0.01, 0.1, 0.5, 1.0):
                outside = _outside_support([(where, prior)], theta)
                moved = theta.copy()
                moved[..., where] += share * (typical - theta[..., where])
                theta = np.where(outside[..., None], moved, theta)
    return theta


class Whitening(Transform):  # type: ignore[misc]
    """θ = centre + root z, after PyMC's own transform of each coefficient whose prior is bounded."""

    name = "white"
    ndim_supp = 1

    def __init__(self, terms: Terms, centre: Array, root: Array):
        self._bounded = {}
        centre = centre.copy()
        root = root.copy()
        for (position, *others), prior in terms:
            if others or prior.is_normal:
                continue
            variable = distribution(prior)
            transform = _default_transform(variable.owner.op, variable)
            if transform is None:
                continue
            self._bounded[position] = transform, variable.owner.inputs
            with interpreted():
                free = transform.forward(double(centre[position]), *variable.owner.inputs)
                centre[position] = free.eval()
                slope = np.exp(transform.log_jac_det(free, *variable.owner.inputs).eval())
            root[position] /= max(slope, np.linalg.norm(root[position]))
        self.centre = centre
        self.root = root

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        for position, (transform, parameters) in self._bounded.items():
            entry = value[..., position]
            value = pt.set_subtensor(entry, transform.forward(entry, *parameters))
        return ((value - self.centre) @ np.linalg.inv(self.root).T).astype(value.dtype)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.bounded((self.centre + value @ self.root.T).astype(value.dtype))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.log_slope(self.centre + value @ self.root.T) + np.linalg.slogdet(self.root)[1]

    def bounded(self, value: Tensor) -> Tensor:
        """The coefficients θ, from their unconstrained values centre + root z."""
        for position, (transform, parameters) in self._bounded.items():
            entry = value[..., position]
            value = pt.set_subtensor(entry, transform.backward(entry, *parameters))
        return value

    def log_slope(self, free: Tensor) -> Tensor:
        """The log Jacobian of `bounded`."""
        total = pt.zeros(free.shape[:-1], dtype="float64")
        for position, (transform, parameters) in self._bounded.items():
            total += transform.log_jac_det(free[..., position], *parameters)
        return total


def prior_vector(
    name: str, terms: Terms, centring: Array, centre: Array, transform: Whitening, **options: Any
) -> Tensor:
    """A vector in the current model, such that `centring` times it has the priors `terms`."""
    uncentring = np.linalg.inv(centring)

    def draw(rng: np.random.Generator, size: Any) -> Array:
        size = tuple(size if size is not None else ())
        values = np.empty((int(np.prod(size)), len(centring)))
        for where, prior in terms:
            if prior.is_improper:
                raise SpecError(f"{name} has a flat prior, which cannot be drawn from. Give it a proper one.")
            if prior.is_normal:
                drawn = rng.normal(*prior.normal, len(values))
            else:
                with interpreted():
                    drawn = pm.draw(distribution(prior), len(values), random_seed=rng)
            values[:, where] = np.reshape(drawn, (len(values), -1))
        return np.asarray(values @ uncentring.T).reshape(*size, -1)

    # The centre is an input only to tell PyMC the vector's length.
    return pm.CustomDist(
        name,
        centre,
        logp=lambda value, _: log_density(terms, value @ centring.T),
        random=lambda _, rng, size: draw(rng, size),
        support_point=lambda rv, size, centre: centre.astype(rv.dtype),
        signature="(k)->(k)",
        default_transform=transform,
        class_name="Prior",
        **options,
    )
