"""NUTS, and the statistics that say whether to believe it."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import xarray as xr

from bayes_pjsb.arrays import Array
from bayes_pjsb.bayes import compat
from bayes_pjsb.bayes.compiled import POINT, Density
from bayes_pjsb.bayes.graph import Regression, by_parameter
from bayes_pjsb.bayes.sampler_options import attempts, nutpie_arguments
from bayes_pjsb.bayes.tensor_ops import exclusive
from bayes_pjsb.bayes.working import working_model
from bayes_pjsb.prediction.chains import Chains
from bayes_pjsb.threads import one_blas_thread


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
            warnings.filterwarnings("ignore", "Loop fusion failed")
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


def _run(density: Density, arguments: dict[str, Any]) -> Any:
    """`pm.sample` compiles anew at each call, so it is passed by unless an option needs it."""
    # Progress belongs on standard error, so that a script's results can be piped. A notebook shows it inline.
    with quietly(), contextlib.redirect_stdout(sys.stdout if "ipykernel" in sys.modules else sys.stderr):
        if (direct := nutpie_arguments(arguments)) is None:
            return pm.sample(model=density.model(), **arguments)
        compiled = density.compiled(announce=direct["progress_bar"])
        with one_blas_thread():
            return nutpie.sample(compiled, **direct)


@exclusive()
def sample(regression: Regression, **options: Any) -> Chains:
    """Run NUTS on the working model."""
    runs, density = attempts(options), Density(working_model(regression))
    for arguments in runs:
        idata = _run(density, arguments)
        posterior, stats = compat.dataset(idata, "posterior"), compat.dataset(idata, "sample_stats")
        if (posterior.sizes["chain"], posterior.sizes["draw"]) != (options["chains"], options["draws"]):
            # The samplers swallow an interrupt and return what they have.
            raise KeyboardInterrupt
        if not stats["diverging"].any():
            break
    others = density.variables(posterior[POINT].values)
    draws = by_parameter(regression.layout, others.pop("theta")) | others
    plain = {name: v.values for name, v in stats.data_vars.items() if v.ndim == 2 and v.dtype.kind in "biuf"}
    layout = regression.layout
    checked = [
        *layout.reported,
        *(block.name for block in layout.groups),
        *(block.variable for block in layout.smooths),
    ]
    reported = {name: draws[name] for name in checked if name in draws}
    return Chains(draws, plain, _mixing(reported))
