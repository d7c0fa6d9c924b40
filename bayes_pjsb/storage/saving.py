"""A result as the record of a saved file."""

import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.estimation.estimate import Estimate
from bayes_pjsb.estimation.specification import Specification
from bayes_pjsb.formula.parsing import check_listed
from bayes_pjsb.options import OPTIONS
from bayes_pjsb.prediction.chains import Chains
from bayes_pjsb.priors.priors import Prior, Priors
from bayes_pjsb.storage import archive, schema
from bayes_pjsb.storage.frames import frame_to_record
from bayes_pjsb.tables import find_column


def _prior(prior: str | Prior) -> Any:
    return prior if isinstance(prior, str) else {"name": prior.name, "parameters": dict(prior.parameters)}


def _priors(priors: Priors) -> dict[str, Any]:
    return {
        "terms": [[where, _prior(prior)] for where, prior in priors.terms],
        "centring": priors.centring,
        "sd_priors": {name: _prior(prior) for name, prior in priors.sd_priors.items()},
        "group_centring": priors.group_centring,
    }


def fit_record(method: str, estimate: Estimate, cov: str, clusters: Array | None) -> dict[str, Any]:
    return {
        "fit": {
            "method": method,
            "theta": estimate.theta,
            "root": estimate.root,
            "llf": estimate.llf,
            "failure": estimate.failure,
            "maxima": estimate.maxima,
            "smoothness": estimate.smoothness,
            "nodes": estimate.nodes,
            "quadrature_error": estimate.quadrature_error,
            "cov": cov,
            "clusters": clusters,
            "df": None if np.isinf(estimate.df) else estimate.df,
        }
    }


def posterior_record(
    chains: Chains, seed: int, options: Mapping[str, Any], loo: dict[str, Array] | None
) -> dict[str, Any]:
    given = dict(options)
    for place in ("nuts", "nuts_sampler_kwargs"):
        given |= options.get(place) or {}
    kept = ("tune", "target_accept", "max_treedepth")
    return {
        "posterior": {
            "chains": {"draws": chains.draws, "stats": chains.stats, "mixing": chains.mixing},
            "seed": seed,
            "options": {name: given[name] for name in kept if given.get(name) is not None},
            "loo": loo,
        }
    }


def save(
    path: str | os.PathLike[str], arguments: Mapping[str, Any], spec: Specification, result: dict[str, Any]
) -> None:
    """Write a result's record with its model, which was built from `arguments`."""
    design, chosen = spec.design, arguments["priors"]
    check_listed(arguments["formula"], arguments["alpha_formula"])
    frame = design.frame
    options = {name: arguments[name] for name in OPTIONS if name not in ("priors", "weights")}
    if isinstance(arguments["weights"], str):
        options["weights"] = column = find_column(arguments["weights"], arguments["data"].columns)
        frame = frame if column in frame else frame.assign(**{column: design.weights})
    model = {
        "formula": arguments["formula"],
        "options": options,
        "priors": {name: _prior(prior) for name, prior in chosen.items()}
        if isinstance(chosen, Mapping)
        else chosen,
        "weights": None if "weights" in options else design.weights,
        # In the table's order, which a '.' in the formula follows.
        "data": frame_to_record(frame[[name for name in arguments["data"].columns if name in frame]]),
        "dropped": design.dropped,
        "names": spec.layout.names,
        "fingerprint": design.fingerprint(),
        "bases": {
            part: {name: asdict(basis) for name, basis in own.items()} for part, own in design.bases.items()
        },
        "resolved_priors": None if result.get("fit", {}).get("method") == "ml" else _priors(spec.priors),
    }
    record = {"model": model, **result}
    schema.FileRecord.model_validate(record)
    archive.write(path, schema.VERSION, record)
