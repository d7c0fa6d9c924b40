"""What differs between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

import inspect
import math
from typing import Any

import arviz as az
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayes_pjsb.arrays import Array
from bayes_pjsb.family.kernels import NORMAL
from bayes_pjsb.family.ops import Ops, Tensor

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6
ARVIZ_1 = int(az.__version__.split(".")[0]) >= 1


def ndtri_exp(ops: Ops, log_p: Tensor) -> Tensor:
    """Φ⁻¹(exp(log p)), which PyTensor 2 lacks."""
    if hasattr(pt, "ndtri_exp"):
        return pt.ndtri_exp(log_p)
    lower = log_p < -math.log(2)
    log_tail = ops.where(lower, log_p, ops.log(-ops.expm1(ops.where(lower, -1.0, log_p))))
    # Abramowitz and Stegun 26.2.23 is good to 4.5e-4; two Newton steps bring that to rounding error.
    r = pt.sqrt(-2 * log_tail)
    numerator = 2.515517 + r * (0.802853 + r * 0.010328)
    denominator = 1 + r * (1.432788 + r * (0.189269 + r * 0.001308))
    t = numerator / denominator - r
    for _ in range(2):
        log_cdf, log_ratio = NORMAL.logs(ops, t)
        t = t - (log_cdf - log_tail) * ops.exp(-log_ratio)
    return ops.where(lower, t, -t)


def exponential(scale: Tensor, size: Tensor, rng: Tensor) -> tuple[Tensor, Tensor]:
    """Exponential draws, as the pair of the generator's next state and the draws."""
    if PYMC_6:
        return tuple(pt.random.exponential(scale, size=size, rng=rng, return_next_rng=True))
    return tuple(pt.random.exponential(scale, size=size, rng=rng).owner.outputs)


def find_mode(model: pm.Model, name: str, iterations: int) -> Array:
    """The MAP estimate of one variable, by `pm.find_MAP` from the model's initial values."""
    options = {"ftol": 1e-14, "gtol": 1e-9, "maxiter": iterations}
    # From PyMC 6.4, which warns that both defaults will change.
    if "jitter" in inspect.signature(pm.find_MAP).parameters:
        found = pm.find_MAP(
            model=model, jitter=False, return_inferencedata=True, progressbar=False, **options
        )
        return found.posterior[name].values[0, 0]  # type: ignore[no-any-return]
    return pm.find_MAP(model=model, progressbar=False, options=options)[name]  # type: ignore[no-any-return]


def inference_data(groups: dict[str, Any]) -> Any:
    """Datasets by group, in the container that the installed ArviZ uses."""
    return xr.DataTree.from_dict(groups) if ARVIZ_1 else az.InferenceData(**groups)


def dataset(idata: Any, group: str) -> Any:
    """One group of an `InferenceData` or a `DataTree`, as a `Dataset`."""
    return idata[group].to_dataset() if isinstance(idata, xr.DataTree) else idata[group]


def pointwise_elpd(loo: Any) -> Any:
    """The expected log predictive density of each case, from a LOO result."""
    return loo.elpd_i if ARVIZ_1 else loo.loo_i


def set_totals(loo: Any, **totals: Any) -> None:
    """Overwrite fields of a LOO result, named as in ArviZ 1."""
    names_in_arviz_0 = {"elpd": "elpd_loo", "p": "p_loo"}
    for name, value in totals.items():
        if ARVIZ_1:
            setattr(loo, name, value)
        else:
            loo[names_in_arviz_0.get(name, name)] = value
