"""Leave-one-out cross-validation by ArviZ's Pareto-smoothed importance sampling."""

import warnings
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bayes_pjsb.arrays import Array
from bayes_pjsb.bayes import compat
from bayes_pjsb.bayes.graph import coordinates
from bayes_pjsb.data.design import Design
from bayes_pjsb.estimation.chains import Chains
from bayes_pjsb.estimation.covariance import se_of_total
from bayes_pjsb.estimation.ensemble import Ensemble
from bayes_pjsb.estimation.prediction import pointwise_log_likelihood


def _psis(log_likelihood: Array, chains: Chains, labels: Any = None) -> Any:
    values = xr.Dataset(
        {"y": (("chain", "draw", "obs"), log_likelihood.reshape(*chains.shape, -1))},
        {
            "chain": range(chains.shape[0]),
            "draw": range(chains.shape[1]),
            "obs": labels or range(log_likelihood.shape[1]),
        },
    )
    idata = compat.inference_data({"posterior": values, "log_likelihood": values})
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # High Pareto k is reported once, for all cases together.
        warnings.simplefilter("ignore")
        return az.loo(idata, pointwise=True, reff=chains.efficiency)


def pointwise(ensemble: Ensemble, design: Design, chains: Chains) -> dict[str, Array]:
    """`pareto_k`, `elpd_loo` and `p_loo` for one copy of each case, computed a few cases at a time."""
    table = np.empty((3, len(design.y)))
    for cases in ensemble.runs(len(design.y), cells=4_000_000):
        values = pointwise_log_likelihood(ensemble, design, cases)
        loo = _psis(values, chains)
        elpd = compat.pointwise_elpd(loo).values
        table[:, cases] = loo.pareto_k.values, elpd, logsumexp(values, axis=0) - np.log(len(values)) - elpd
    return dict(zip(("pareto_k", "elpd_loo", "p_loo"), table, strict=True))


def result(ensemble: Ensemble, design: Design, chains: Chains, table: pd.DataFrame) -> Any:
    """ArviZ's result, with the pointwise values of `table` and totals that count the weights."""
    loo = _psis(pointwise_log_likelihood(ensemble, design), chains, coordinates(design)["obs"])
    weights = design.counts
    elpd = table["elpd_loo"].to_numpy()
    compat.pointwise_elpd(loo).values[:] = elpd
    loo.pareto_k.values[:] = table["pareto_k"].to_numpy()
    compat.set_totals(
        loo,
        elpd=float(weights @ elpd),
        p=float(weights @ table["p_loo"].to_numpy()),
        se=se_of_total(elpd, weights),
        warning=bool((table["pareto_k"] > chains.good_k).any()),
    )
    return loo
