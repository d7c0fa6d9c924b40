"""The saved format: what its record holds, and how an older one becomes it. docs/cli.md describes the file.

These classes describe files that users hold, so they change only with `VERSION` and a migration.
"""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, InstanceOf

from bayes_pjsb.storage.format1_formulas import as_released

VERSION = 2
Numbers = InstanceOf[np.ndarray]


class _Record(BaseModel):
    model_config = ConfigDict(extra="forbid", protected_namespaces=())


class PriorRecord(_Record):
    name: str
    parameters: dict[str, Any]


class PriorsRecord(_Record):
    """Every prior, with the defaults as they were worked out."""

    terms: list[tuple[tuple[int, ...], PriorRecord]]
    centring: Numbers
    sd_priors: dict[str, PriorRecord]
    group_centring: dict[str, Numbers]


class ModelRecord(_Record):
    """`options` are the keyword arguments of `Model`, but for the priors and the weights."""

    formula: str
    options: dict[str, Any]
    priors: str | dict[str, str | PriorRecord] | None
    weights: Numbers | None
    data: dict[str, Any]
    dropped: int
    names: list[str]
    fingerprint: Numbers
    resolved_priors: PriorsRecord | None = None


class FitRecord(_Record):
    """`df` is None where the intervals use normal quantiles."""

    method: Literal["ml", "map", "find_map"]
    theta: Numbers
    root: Numbers
    llf: float
    failure: str
    maxima: int
    smoothness: Numbers
    nodes: int
    quadrature_error: float
    cov: Literal["observed", "robust", "cluster"]
    clusters: Numbers | None
    df: float | None


class ChainsRecord(_Record):
    draws: dict[str, Numbers]
    stats: dict[str, Numbers]
    mixing: dict[str, Numbers]


class PosteriorRecord(_Record):
    chains: ChainsRecord
    seed: int
    options: dict[Literal["tune", "target_accept", "max_treedepth"], int | float]
    loo: dict[str, Numbers] | None


class FileRecord(_Record):
    model: ModelRecord
    fit: FitRecord | None = None
    posterior: PosteriorRecord | None = None


def _from_version_1(record: dict[str, Any]) -> None:
    model = record["model"]
    model["options"] = {
        name: model.pop(name) for name in ("q", "family", "kernel", "link", "bounds", "boundary", "missing")
    }
    model["formula"] = as_released(model["formula"], [name for name, _ in model["data"]["columns"]])
    if priors := model.get("resolved_priors"):
        priors["sd_priors"] = priors.pop("spreads")
    if "fit" in record:
        # Its cluster intervals used normal quantiles, and a saved result gives what it gave.
        record["fit"] |= {"smoothness": np.empty(0), "nodes": 1, "quadrature_error": 0.0, "df": None}


# By version, the step that changes a record into that of the next.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], None]] = {1: _from_version_1}


def migrated(record: dict[str, Any], version: int) -> FileRecord:
    """A record of any version, checked, in today's form."""
    for step in range(version, VERSION):
        _MIGRATIONS[step](record)
    return FileRecord.model_validate(record)
