"""The saved format: what its record holds. docs/cli.md describes the file.

These classes are the one list of what is saved: saving reads their fields from the objects of the same name, and
loading hands them back. They describe files that users hold, so they change only with `VERSION` and a migration.
"""

from typing import Any, Literal, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, InstanceOf

from bayes_pjsb.design.splines import Axis

VERSION = 3
SamplerOption = Literal["tune", "target_accept", "max_treedepth"]
SAMPLER_OPTIONS = get_args(SamplerOption)

Numbers = InstanceOf[np.ndarray]


class _Record(BaseModel):
    model_config = ConfigDict(extra="forbid", from_attributes=True, protected_namespaces=())


class PriorRecord(_Record):
    name: str
    parameters: dict[str, Any]


class PriorsRecord(_Record):
    """Every prior, with the defaults as they were worked out."""

    terms: list[tuple[tuple[int, ...], PriorRecord]]
    centring: Numbers
    sd_priors: dict[str, PriorRecord]
    group_centring: dict[str, Numbers]


class BasisRecord(_Record):
    axis: Axis
    coefficients: Numbers
    slopes: Numbers
    by_origin: float
    by_scale: float


class ModelRecord(_Record):
    """`options` are the keyword arguments of `Model`, but for the priors and any weights that are no column.

    `bases` has the basis of each smooth, by its part and its name.
    """

    formula: str
    options: dict[str, Any]
    priors: str | dict[str, str | PriorRecord] | None
    weights: Numbers | None
    data: dict[str, Any]
    dropped: int
    names: list[str]
    fingerprint: Numbers
    bases: dict[str, dict[str, BasisRecord]]
    resolved_priors: PriorsRecord | None = None


class EstimateRecord(_Record):
    theta: Numbers
    root: Numbers
    llf: float
    failure: str
    maxima: int
    smoothness: Numbers
    nodes: int
    quadrature_error: float


class FitRecord(EstimateRecord):
    method: Literal["ml", "map", "find_map"]
    cov: Literal["observed", "robust", "cluster"]
    clusters: Numbers | None


class ChainsRecord(_Record):
    draws: dict[str, Numbers]
    stats: dict[str, Numbers]
    mixing: dict[str, Numbers]


class PosteriorRecord(_Record):
    chains: ChainsRecord
    seed: int
    options: dict[SamplerOption, int | float]
    loo: dict[str, Numbers] | None


class FileRecord(_Record):
    model: ModelRecord
    fit: FitRecord | None = None
    posterior: PosteriorRecord | None = None
