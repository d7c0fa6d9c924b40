"""A regression as a PyMC model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_pjsb.arrays import Array
from bayes_pjsb.bayes.groups import group_effects
from bayes_pjsb.bayes.priors import Whitening, prior_vector
from bayes_pjsb.bayes.response import observe
from bayes_pjsb.bayes.tensor_ops import double, exclusive
from bayes_pjsb.data.design import Design, Rows
from bayes_pjsb.data.parts import Part
from bayes_pjsb.errors import DataError, first
from bayes_pjsb.estimation.chains import pair_names
from bayes_pjsb.estimation.layout import PART_OF, Layout, group_terms
from bayes_pjsb.estimation.priors import Priors
from bayes_pjsb.family.ops import Tensor


@dataclass(frozen=True)
class Regression:
    """All that the graph needs. `centre` and `root` are a rough mean and covariance root of θ."""

    design: Design
    layout: Layout
    priors: Priors
    centre: Array
    root: Array


def _case_labels(index: pd.Index) -> list[Any]:
    plain = index.is_unique and index.nlevels == 1 and index.inferred_type in ("integer", "string")
    return list(index if plain else range(len(index)))


def coordinates(design: Design) -> dict[str, list[Any]]:
    coords = {"obs": _case_labels(design.frame.index)}
    coords |= {f"{name}_term": list(part.names) for name, part in design.parts.items()}
    for name, _, group in group_terms(design):
        coords |= {f"{name}_level": group.levels.tolist(), f"{name}_term": list(group.names)}
        if len(group.names) > 1:
            coords[f"{name}_pair"] = pair_names(group.names)
    return coords


def data_arrays(design: Design, parts: Mapping[str, Part]) -> dict[str, Array]:
    """The model's inputs for some rows, by the names of its data variables."""
    arrays = {}
    for name, part in parts.items():
        arrays[f"{name}_matrix"] = part.matrix
        if part.offset is not None:
            arrays[f"{name}_offset"] = part.offset
    for name, block, known in group_terms(design):
        group = next(group for group in parts[PART_OF[block]].groups if group.name == known.name)
        codes = known.levels.get_indexer(group.levels)
        if (codes < 0).any():
            raise DataError(
                f"The PyMC model has no effect for {first(map(repr, group.levels[codes < 0]))} of {known.name!r}. "
                "Use Posterior.predict for new groups."
            )
        arrays |= {f"{name}_matrix": group.matrix, f"{name}_index": codes[group.codes]}
    return arrays


def observed_values(design: Design) -> Array:
    """The response that the likelihood sees, on the user's scale."""
    low, high = design.bounds
    return low + (high - low) * design.unit if design.boundary == "squeeze" else design.y


def new_data(design: Design, rows: Rows) -> dict[str, Any]:
    """The arguments of `pm.set_data` for these rows. The response and the weights are placeholders."""
    count = len(rows.index)
    arrays = data_arrays(design, rows.parts) | {"response": np.full(count, np.mean(design.bounds))}
    if design.weights is not None:
        arrays["weights"] = np.ones(count)
    return {"new_data": arrays, "coords": {"obs": _case_labels(rows.index)}}


def _add_likelihood(
    regression: Regression, blocks: dict[str, Tensor], hold: Callable[[str, Array], Tensor]
) -> None:
    design = regression.design
    data = {name: hold(name, values) for name, values in data_arrays(design, design.parts).items()}
    predictors = dict(blocks)
    for block in blocks.keys() & PART_OF:
        part = PART_OF[block]
        predictors[block] = data[f"{part}_matrix"] @ blocks[block] + data.get(f"{part}_offset", 0)
    for name, block, group in group_terms(design):
        effects = group_effects(name, group, regression.priors)
        predictors[block] += (effects[data[f"{name}_index"]] * data[f"{name}_matrix"]).sum(axis=1)
    y = hold("response", observed_values(design))
    rows = data["quantile_matrix"].shape[:1]
    variable = observe(regression.layout.shape, design.bounds, predictors, y, shape=rows, dims="obs")
    if design.weights is not None:
        # The observed variable counts one copy of each row, so that LOO leaves out one copy.
        pm.Potential("further_copies", ((hold("weights", design.weights) - 1) * pm.logp(variable, y)).sum())


@exclusive(double=False)
def user_model(regression: Regression) -> Any:
    """A variable for each block, and data that `pm.set_data` can replace.

    The variables have PyTensor's `floatX`, as PyMC's samplers require. The data and the likelihood stay double.
    """
    priors, centre = regression.priors, regression.centre

    @exclusive()
    def hold(name: str, values: Array) -> Tensor:
        dims = ("obs", name.replace("_matrix", "_term")) if values.ndim == 2 else "obs"
        return pm.Data(name, np.array(values), dims=dims)

    with pm.Model(coords=coordinates(regression.design)) as model:
        blocks = {}
        for block, where in regression.layout.slices.items():
            terms = [
                (tuple(j - where.start for j in positions), prior)
                for positions, prior in priors.terms
                if where.start <= positions[0] < where.stop
            ]
            if block not in PART_OF:
                prior = terms[0][1]
                blocks[block] = getattr(pm, prior.name)(
                    block, **{k: double(v) for k, v in prior.parameters.items()}
                )
                continue
            # The root is upper triangular, so a diagonal block is the root given the blocks after it.
            whitening = Whitening(terms, centre[where], regression.root[where, where])
            dims = f"{PART_OF[block]}_term"
            blocks[block] = prior_vector(
                block, terms, priors.centring[where, where], centre[where], whitening, dims=dims
            )
        _add_likelihood(regression, blocks, hold)
    return model


@exclusive()
def working_model(regression: Regression) -> Any:
    """The same model with all of θ in one variable, whitened jointly, and the data as constants."""
    priors, layout = regression.priors, regression.layout
    with pm.Model(coords=coordinates(regression.design), check_bounds=False) as model:
        whitening = Whitening(priors.terms, regression.centre, regression.root)
        theta = prior_vector("theta", priors.terms, priors.centring, regression.centre, whitening)
        blocks = {b: theta[where if b in PART_OF else where.start] for b, where in layout.slices.items()}
        _add_likelihood(regression, blocks, lambda _, values: pt.constant(np.ascontiguousarray(values)))
    return model
