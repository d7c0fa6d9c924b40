"""NUTS, and the statistics that say whether to believe it."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from bayes_pjsb.arrays import Array
from bayes_pjsb.bayes import compat
from bayes_pjsb.bayes.graph import Regression, by_parameter, working_model
from bayes_pjsb.bayes.sampler_options import sample_arguments
from bayes_pjsb.bayes.tensor_ops import exclusive
from bayes_pjsb.estimation.chains import Chains


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Without PyMC's notes on its own progress, which name variables that the user never sees."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            # nutpie does not use PyTensor's link to BLAS.
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            yield
    finally:
        logger.setLevel(level)


def _mixing(draws: dict[str, Array]) -> dict[str, Array]:
    """R-hat, bulk ESS and tail ESS of each variable, stacked on a first axis."""
    variables = xr.Dataset(
        {n: (("chain", "draw", f"{n}_"), v.reshape(*v.shape[:2], -1)) for n, v in draws.items()}
    )
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        several = variables.sizes["chain"] > 1
        rhat = az.rhat(variables) if several else xr.full_like(variables.isel(chain=0, draw=0), np.nan)
        found = (rhat, az.ess(variables, method="bulk"), az.ess(variables, method="tail", prob=(0.05, 0.95)))
    return {name: np.array([np.ravel(statistic[name]) for statistic in found]) for name in draws}


@exclusive()
def sample(regression: Regression, **options: Any) -> Chains:
    """Run `pm.sample` on the whitened model."""
    arguments = sample_arguments(options)
    model = working_model(regression)
    # Progress belongs on standard error, so that a script's results can be piped. A notebook shows it inline.
    with quietly(), contextlib.redirect_stdout(sys.stdout if "ipykernel" in sys.modules else sys.stderr):
        idata = pm.sample(model=model, **arguments)
    posterior, stats = compat.dataset(idata, "posterior"), compat.dataset(idata, "sample_stats")
    if (posterior.sizes["chain"], posterior.sizes["draw"]) != (options["chains"], options["draws"]):
        # The samplers swallow an interrupt and return what they have.
        raise KeyboardInterrupt
    theta = posterior["theta"].values
    draws = by_parameter(regression.layout, theta)
    others = [
        variable.name for variable in (*model.deterministics, *model.free_RVs) if variable.name != "theta"
    ]
    draws |= {name: posterior[name].values for name in others}
    plain = {name: v.values for name, v in stats.data_vars.items() if v.ndim == 2 and v.dtype.kind in "biuf"}
    layout = regression.layout
    checked = [
        *layout.reported,
        *(block.name for block in layout.groups),
        *(block.variable for block in layout.smooths),
    ]
    reported = {name: draws[name] for name in checked if name in draws}
    return Chains(draws, plain, _mixing(reported))
