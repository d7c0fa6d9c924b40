"""A PyMC model as a density of one vector, which nutpie compiles once for all models of the same structure."""

import math
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import graph_inputs, graph_replace, vectorize_graph
from pytensor.graph.basic import equal_computations

from bayes_pjsb.arrays import Array
from bayes_pjsb.bayes.tensor_ops import interpreted, shared
from bayes_pjsb.family.ops import Tensor
from bayes_pjsb.progress import in_notebook

POINT = "point"

# The latest structures: each one's log density, the inputs of that, and nutpie's compiled model.
_COMPILED: deque[tuple[Tensor, list[Tensor], Any]] = deque(maxlen=16)


def _pieces(whole: Tensor, shapes: Iterable[tuple[int, ...]]) -> Iterator[Tensor]:
    """Split `whole` along its first axis into consecutive pieces, and give that axis each of the shapes."""
    end = 0
    for shape in shapes:
        start = end
        end = start + math.prod(shape)
        piece = whole[start:end] if shape else whole[start]
        yield piece.reshape((*shape, *whole.shape[1:])) if len(shape) > 1 else piece


def _packed(graph: Tensor) -> tuple[Tensor, dict[Tensor, Array]]:
    """The graph with its shared variables packed into two, and their values. Each further one compiles for seconds."""
    found = [each for each in graph_inputs([graph]) if isinstance(each, SharedVariable)]
    replacements: dict[Tensor, Tensor] = {}
    data = {}
    for name, by_case in (("numbers", False), ("cases", True)):
        members = [each for each in found if (None in each.type.shape) == by_case]
        values = [each.get_value(borrow=True) for each in members]
        if by_case:
            flat = [value.reshape(-1, value.shape[-1]) for value in values]
            shapes = [value.shape[:-1] for value in values]
        else:
            flat = [value.ravel() for value in values]
            shapes = [value.shape for value in values]
        packed = np.concatenate(flat, dtype=float)
        # A blank, since Numba would copy the data into its code and the cache would keep them alive.
        shape = (len(packed), None) if by_case else (len(packed),)
        whole = pytensor.shared(np.zeros([length or 2 for length in shape]), name, shape=shape)
        for member, piece in zip(members, _pieces(whole, shapes), strict=True):
            replacements[member] = piece.astype(member.dtype)
        data[whole] = packed
    return graph_replace(graph, replacements), data


def _model(logp: Tensor, point: Tensor) -> pm.Model:
    with pm.Model(check_bounds=False) as model:
        pm.Potential("density", graph_replace(logp, {point: pm.Flat(POINT, shape=point.type.shape)}))
    return model


class Density:
    """The log density of a model's unconstrained variables laid end to end, as steps from their initial values."""

    def __init__(self, model: pm.Model):
        with interpreted():
            initial = model.initial_point()
        starts = [initial[value.name] for value in model.value_vars]
        origin = np.concatenate([start.ravel() for start in starts])
        self._point = pt.dvector(POINT, shape=origin.shape)
        moved = self._point + shared(origin) if origin.any() else self._point
        pieces = _pieces(moved, [start.shape for start in starts])
        values = dict(zip(model.value_vars, pieces, strict=True))
        kept = [
            *model.deterministics,
            *(rv for rv in model.free_RVs if not isinstance(rv.owner.op, pm.Flat.rv_type)),
        ]
        self._logp, *outputs = graph_replace([model.logp(), *model.replace_rvs_by_values(kept)], values)
        self._outputs = {variable.name: output for variable, output in zip(kept, outputs, strict=True)}

    def model(self) -> pm.Model:
        """A model of the one variable `POINT`."""
        # nutpie 0.16.8 refuses shared variables that have no names.
        for each in graph_inputs([self._logp]):
            if isinstance(each, SharedVariable) and each.name is None:
                each.name = each.auto_name
        return _model(self._logp, self._point)

    def compiled(self, announce: bool) -> Any:
        """The compiled model for `nutpie.sample`. Code is reused if the graph is the same but for its data."""
        logp, data = _packed(self._logp)
        inputs = [self._point, *data]
        values = {each.name: value for each, value in data.items()}
        for other, others, compiled in _COMPILED:
            alike = [each.type for each in inputs] == [each.type for each in others]
            if alike and equal_computations([logp], [other], inputs, others):
                return compiled.with_data(**values)
        if announce:
            stream = sys.stdout if in_notebook() else sys.stderr
            print("Compiling the model, once for all of its structure...", file=stream, flush=True)
        # Only the log density is worth compiling, and not nutpie's function for a starting point.
        # With fast math, code from PyTensor's cache rounds otherwise than new code, so a seed's draws would change.
        with interpreted(), pytensor.config.change_flags(numba__fastmath=False):
            compiled = nutpie.compile_pymc_model(_model(logp, self._point))
        _COMPILED.append((logp, inputs, compiled))
        return compiled.with_data(**values)

    def variables(self, points: Array) -> dict[str, Array]:
        """The model's variables and deterministics at points whose first axes are chain and draw."""
        batch = pt.tensor(dtype="float64", shape=(None, None, points.shape[-1]))
        with interpreted():
            outputs = vectorize_graph(list(self._outputs.values()), {self._point: batch})
            values = pytensor.function([batch], outputs)(points)
        return dict(zip(self._outputs, values, strict=True))
