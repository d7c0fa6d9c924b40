"""The posterior for the package's own use: close to standard normal, and with every number of the data replaceable."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_pjsb.bayes.graph import Regression, by_parameter, coordinates, data_arrays, linear_predictors
from bayes_pjsb.bayes.groups import Latent
from bayes_pjsb.bayes.priors import Whitening, log_density
from bayes_pjsb.bayes.tensor_ops import PYTENSOR, exclusive, product, shared
from bayes_pjsb.family.ops import Tensor


def _standardised(
    regression: Regression, theta: Tensor, name: str, root: Tensor, dims: Sequence[str]
) -> Tensor:
    """Standard normal v, for effects b = L v, drawn by way of their approximate posterior given L and θ.

    Given the earlier columns, bⱼ has the prior Normal(m, s²) with s = Lⱼⱼ. With the log-likelihood r b − D b² / 2,
    vⱼ is normal with precision P = 1 + s² D and mean s (r − D m) / P. So an effect that the data pin down is centred,
    and one of which they say little is not.
    """
    evidence = regression.evidence[name]
    levels, size = evidence.precision.shape
    columns: list[Tensor] = []
    for j in range(size):
        D = shared(evidence.precision[:, j])
        s = root[j, j]
        r = shared(evidence.score[:, j]) + product(shared(evidence.slope[:, j]), theta)
        m = sum(root[j, k] * v for k, v in enumerate(columns))
        sd = (1 + s**2 * D) ** -0.5
        v = sd * (sd * s * (r - D * m) + pm.Flat(f"white_{name}_{j}", shape=levels))
        pm.Potential(f"prior_{name}_{j}", (pt.log(sd) - v**2 / 2).sum())
        columns.append(v)
    return pm.Deterministic(f"z_{name}", pt.stack(columns, axis=1) if len(dims) > 1 else columns[0])


def _coefficients(regression: Regression, jacobian: bool) -> Tensor:
    """Add θ and its priors to the current model."""
    priors = regression.priors
    whitening = Whitening(priors.terms, regression.centre, regression.root)
    white = pm.Flat("white", shape=len(whitening.centre))
    free = shared(whitening.centre) + product(shared(whitening.root), white)
    theta = pm.Deterministic("theta", whitening.bounded(free))
    mean, precision = priors.normals()
    scale = np.sqrt(precision)
    z = product(shared(scale[:, None] * priors.centring), theta) - shared(scale * mean)
    total = -0.5 * (z**2).sum()
    if priors.other_terms:
        total += log_density(priors.other_terms, product(shared(priors.centring), theta))
    if jacobian:
        total += whitening.log_slope(free)
    pm.Potential("prior", total)
    return theta


@exclusive()
def working_model(regression: Regression, jacobian: bool = True) -> pm.Model:
    """The PyMC model that is sampled or maximised, with the data on the link scale.

    A search for the mode leaves out the `jacobian` of a bounded prior.
    """
    spec = regression.spec
    layout = regression.layout
    design = regression.spec.design
    arrays = data_arrays(layout, design.parts)
    for name in design.parts:
        # A predictor that is the same for all cases is computed once.
        matrix = arrays[f"{name}_matrix"]
        if matrix.shape[1] == 1 and (matrix == matrix[0]).all():
            arrays[f"{name}_matrix"] = matrix[:1]
    # Products are fastest along the cases.
    data = {name: shared(values.T, by_case=len(values) > 1).T for name, values in arrays.items()}
    with pm.Model(coords=coordinates(spec), check_bounds=False) as model:
        theta = _coefficients(regression, jacobian)
        latent = Latent(shared, partial(_standardised, regression, theta))
        predictors = linear_predictors(regression, by_parameter(layout, theta), data, latent, theta)
        distribution = spec.family.distribution(predictors, PYTENSOR, shared(spec.family.q))
        response = design.response.on_link(spec.family).map(partial(shared, by_case=True))
        values = design.observation.log_likelihood(distribution, response)
        total = (values * shared(design.counts.astype(float), by_case=True)).sum()
        if not spec.family.log_concave:
            # A shift that overflows means zero density.
            total = pt.switch(pt.isnan(total), -np.inf, total)
        pm.Potential("likelihood", total)
    return model
