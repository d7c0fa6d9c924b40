"""Saving and loading results. docs/cli.md describes the file."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.api import archive
from bayes_pjsb.api.fit import Fit
from bayes_pjsb.api.fitting import data_already_seen
from bayes_pjsb.api.model import Model
from bayes_pjsb.api.posterior import Posterior
from bayes_pjsb.api.result import Result
from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import check_choice
from bayes_pjsb.data.formula import check_listed
from bayes_pjsb.data.records import frame_from_record, frame_to_record
from bayes_pjsb.errors import DataError
from bayes_pjsb.estimation.chains import Chains, parameter_names
from bayes_pjsb.estimation.covariance import COVARIANCES
from bayes_pjsb.estimation.priors import Prior, Priors

_OPTIONS = ("q", "family", "kernel", "link", "bounds", "boundary", "missing")
_FIT_FIELDS = ("method", "theta", "root", "llf", "failure", "maxima", "cov", "clusters")
_SAMPLER_OPTIONS = ("tune", "target_accept")


def _prior_record(prior: str | Prior) -> Any:
    return prior if isinstance(prior, str) else {"name": prior.name, "parameters": dict(prior.parameters)}


def _prior(record: Any) -> Any:
    return record if isinstance(record, str) else Prior(record["name"], **record["parameters"])


def _fingerprint(model: Model) -> Array:
    """Sums that change if the formula no longer encodes the data as it did."""
    columns = [column for part in model.design.parts.values() for _, column in part.columns()]
    ramp = np.linspace(1, 2, len(model.design.y))
    return np.array([[column @ ramp, np.abs(column) @ ramp] for column in (model.design.unit, *columns)])


def _model_record(model: Model, with_priors: bool) -> dict[str, Any]:
    design, chosen = model.design, model.priors
    record = {
        "formula": model.formula,
        **{name: getattr(model, name) for name in _OPTIONS},
        "priors": chosen
        if isinstance(chosen, str | None)
        else {k: _prior_record(v) for k, v in chosen.items()},
        # In the table's order, which a '.' in the formula follows.
        "data": frame_to_record(design.frame[[name for name in model.data.columns if name in design.frame]]),
        "weights": design.weights,
        "dropped": design.dropped,
        "names": model.layout.names,
        "fingerprint": _fingerprint(model),
    }
    if with_priors:
        priors = model.resolved_priors
        record["resolved_priors"] = {
            "terms": [[list(where), _prior_record(prior)] for where, prior in priors.terms],
            "centring": priors.centring,
            "spreads": {name: _prior_record(prior) for name, prior in priors.spreads.items()},
            "group_centring": priors.group_centring,
        }
    return record


def _model(record: dict[str, Any]) -> Model:
    check_listed(record["formula"])
    chosen = record["priors"]
    with data_already_seen():
        model = Model(
            record["formula"],
            frame_from_record(record["data"]),
            priors={name: _prior(prior) for name, prior in chosen.items()}
            if isinstance(chosen, dict)
            else chosen,
            weights=record["weights"],
            **{name: record[name] for name in _OPTIONS},
        )
    now, then = _fingerprint(model), record["fingerprint"]
    if model.layout.names != record["names"] or not np.all(np.abs(now - then) <= 1e-8 * then[:, 1:]):
        raise DataError("its formula no longer encodes its data as it did when it was saved")
    model = replace(model, _design=replace(model.design, dropped=int(record["dropped"])))
    if priors := record.get("resolved_priors"):
        model.__dict__["resolved_priors"] = Priors(
            tuple((tuple(where), _prior(prior)) for where, prior in priors["terms"]),
            priors["centring"],
            {name: _prior(prior) for name, prior in priors["spreads"].items()},
            priors["group_centring"],
        )
    return model


def save(result: Result, path: str | os.PathLike[str]) -> None:
    check_listed(result.model.formula)
    if isinstance(result, Fit):
        record = {"fit": {name: getattr(result, name) for name in _FIT_FIELDS}}
    else:
        assert isinstance(result, Posterior)
        # LOO is kept so that the file reads the same under every version of ArviZ.
        loo = result.pointwise_loo if result.is_small else result.__dict__.get("pointwise_loo")
        options = {name: value for name, value in result.options.items() if name in _SAMPLER_OPTIONS}
        record = {
            "posterior": {"chains": vars(result.chains), "seed": result.seed, "options": options, "loo": loo}
        }
    with_priors = not isinstance(result, Fit) or result.method != "ml"
    archive.write(path, {"model": _model_record(result.model, with_priors), **record})


def _fit(model: Model, record: dict[str, Any]) -> Fit:
    fit = Fit(model, **{name: record[name] for name in _FIT_FIELDS})
    check_choice("cov", fit.cov, COVARIANCES)
    if (fit.theta.shape, fit.root.shape) != ((model.layout.size,), (model.layout.size,) * 2):
        raise DataError("its estimates do not match its model")
    return fit


def _posterior(model: Model, record: dict[str, Any]) -> Posterior:
    options = {name: record["options"][name] for name in _SAMPLER_OPTIONS if name in record["options"]}
    posterior = Posterior(model, Chains(**record["chains"]), int(record["seed"]), options)
    for name, names in parameter_names(model.layout, model.design).items():
        if posterior.chains.draws[name].size != posterior.chains.size * len(names):
            raise DataError("its draws do not match its model")
    if record["loo"] is not None:
        posterior.__dict__["pointwise_loo"] = record["loo"]
    return posterior


def load(path: str | os.PathLike[str]) -> Fit | Posterior:
    """Read a fit or a posterior that `save` wrote. It needs neither the original data nor pickle.

    Examples
    --------
    >>> import bayes_pjsb as pj, pathlib, tempfile
    >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(pathlib.Path(folder, "engel.pjsb"))
    ...     pj.load(pathlib.Path(folder, "engel.pjsb")).params.equals(fit.params)
    True
    """
    record = archive.read(path)
    try:
        model = _model(record["model"])
        return _fit(model, record["fit"]) if "fit" in record else _posterior(model, record["posterior"])
    except (AttributeError, LookupError, TypeError, ValueError, pd.errors.InvalidIndexError) as error:
        raise archive.damaged(path, error) from None
