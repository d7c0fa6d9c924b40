"""One cell of a simulation study: samples from a known model, and their fits."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_pjsb.api.model import Model
from bayes_pjsb.api.objective import posterior_problem
from bayes_pjsb.arrays import Array
from bayes_pjsb.errors import SpecError, first
from bayes_pjsb.estimation.chosen_priors import check_choice_of_priors
from bayes_pjsb.estimation.covariance import estimates, standard_errors
from bayes_pjsb.estimation.default_priors import default_penalty
from bayes_pjsb.estimation.optimum import maximise
from bayes_pjsb.estimation.prediction import to_response
from bayes_pjsb.estimation.problem import Problem
from bayes_pjsb.estimation.resampling import copies, simulate
from bayes_pjsb.family.density import inside
from bayes_pjsb.family.ops import NUMPY

# Cases at these ranks of the true quantile show what a wrong kernel or link does to it.
_PROBES = {"psi[low]": 0.1, "psi[middle]": 0.5, "psi[high]": 0.9}


def _true_values(name: str, truth: Any, names: list[str]) -> Array:
    if isinstance(truth, Mapping | pd.Series):
        truth = [truth[key] for key in names] if set(truth.keys()) == set(names) else ()
    try:
        values = np.array(truth, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise SpecError(
            f"The cell {name!r} needs one finite true value for each of {first(names, len(names))}. "
            "Give them in that order, or by name."
        )
    return values


def _with_priors(samples: Problem, model: Model) -> Problem:
    """The priors that a user would get for each sample: those stated, and defaults from its own response."""
    if (penalty := posterior_problem(model).penalty) is None:
        return samples
    chosen = check_choice_of_priors(model.priors, model.layout, model.design)
    stated = [name in chosen or name.partition("[")[0] in chosen for name in model.layout.names]
    default = default_penalty(samples, model.design)
    mean = np.where(stated, penalty.mean, default.mean)
    precision = np.where(stated, penalty.precision, default.precision)
    return replace(samples, penalty=replace(penalty, mean=mean, precision=precision))


@dataclass(frozen=True, eq=False)
class Cell:
    """Samples come from `model` at `theta`. `changes` has the kernel or link that is fitted instead."""

    name: str
    model: Model
    theta: Array
    changes: dict[str, str]

    @classmethod
    def of(cls, name: object, entry: Any, changes: dict[str, str]) -> "Cell":
        """From an entry of the user's design."""
        if not (isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[0], Model)):
            raise SpecError(
                f"The cell {name!r} must be a model and its true values, such as (fit.model, fit.params)."
            )
        model, truth = entry
        if model.design.grouped or model.design.boundary == "squeeze":
            raise SpecError(
                f"The cell {name!r} has group effects or a squeezed response, which a study cannot draw and "
                'fit. Leave out the group terms and boundary="squeeze".'
            )
        copies(model.design.weights, len(model.design.y))
        return cls(str(name), model, _true_values(str(name), truth, model.layout.names), changes)

    @property
    def fitted(self) -> Model:
        return self.model.replace(**self.changes)

    def facts(self) -> dict[str, Any]:
        """The columns that tell this cell's rows from another's."""
        model, fitted = self.model, self.fitted
        law = {option: getattr(model, option) for option in ("family", "kernel", "link", "q")}
        return {
            "cell": self.name,
            **law,
            "n": model.nobs,
            "fit_kernel": fitted.kernel,
            "fit_link": fitted.link,
        }

    def fingerprint(self) -> str:
        """A digest of all that the results depend on."""
        model, design = self.model, self.model.design
        chosen = check_choice_of_priors(model.priors, model.layout, design)
        priors = sorted(
            (name, prior.name, sorted(prior.parameters.items())) for name, prior in chosen.items()
        )
        digest = hashlib.sha256(repr((self.facts(), model.layout.names, design.bounds, priors)).encode())
        columns = [column for part in design.parts.values() for _, column in part.columns()]
        for values in (self.theta, *columns, *([] if design.weights is None else [design.weights])):
            digest.update(np.asarray(values, dtype="<f8").tobytes())
        return digest.hexdigest()

    def _probes(self) -> tuple[Array, Array]:
        """The probed cases' quantile terms and offsets. A study of the right model has none."""
        design = self.model.design
        part, rows = design.parts["quantile"], copies(design.weights, len(design.y))
        eta = self.model.layout.predictor(self.theta[None], design.parts, "beta")[0]
        ranks = [int(share * len(rows)) for share in _PROBES.values()] if self.changes else []
        probed = part.take(rows[eta[rows].argsort(kind="stable")[ranks]])
        return probed.matrix, np.zeros(len(ranks)) if probed.offset is None else probed.offset

    def targets(self) -> pd.Series:
        """The true value of all that is estimated: NaN where it means nothing in the fitted model."""
        model, fitted, layout = self.model, self.fitted, self.model.layout
        values = self.theta.copy()
        # A quantile keeps its meaning under another kernel, and a point mass under another link too.
        lost = ["nu", "log_alpha"] if (fitted.kernel, fitted.link) != (model.kernel, model.link) else []
        for block in {*lost, *(["beta"] if fitted.link != model.link else [])} & layout.slices.keys():
            values[layout.slices[block]] = np.nan
        matrix, offset = self._probes()
        psi = to_response(layout.shape, model.bounds, matrix @ self.theta[layout.slices["beta"]] + offset)
        return pd.Series([*values, *psi], index=[*layout.names, *_PROBES][: len(values) + len(psi)])

    def _samples(self, fitted: Model, members: int, rng: np.random.Generator) -> Problem:
        problem = replace(fitted.problem, layout=self.model.layout)
        samples = simulate(problem, problem.factor @ self.theta, rng, members)
        u = samples.u
        if fitted.link != self.model.link:
            y = inside(NUMPY, self.model.layout.shape.from_link(u))
            u = np.where(np.isinf(u), u, fitted.layout.shape.to_link(y))
        return replace(samples, layout=fitted.layout, u=u)

    @np.errstate(all="ignore")
    def _fits(self, samples: Problem, level: float) -> Array:
        # No warm start: a user does not know the truth.
        optimum = maximise(samples)
        theta, roots = estimates(samples, optimum)
        reach = ndtri(0.5 + level / 2) * np.array([0, -1, 1])[:, None, None]
        se = standard_errors(roots)
        (matrix, offset), beta = self._probes(), samples.layout.slices["beta"]
        shape, (low, high) = samples.layout.shape, self.model.bounds
        eta, eta_se = theta[:, beta] @ matrix.T + offset, standard_errors(matrix @ roots[:, beta])
        psi_se = (high - low) * eta_se * np.exp(-shape.log_slope(shape.from_link(eta)))
        found = np.block(
            [[[theta + reach * se, to_response(shape, (low, high), eta + reach * eta_se)]], [[se, psi_se]]]
        )
        return np.where(optimum.converged[:, None], found, np.nan)

    def replicates(self, methods: list[str], level: float, members: int, seed: int, batch: int) -> Array:
        """Methods by (estimate, lower, upper, SE) by samples by targets, with NaN for a failed fit."""
        # Seeded by its name, a cell is the same whichever others are in the study.
        key = int.from_bytes(hashlib.sha256(self.name.encode()).digest())
        fitted = self.fitted
        samples = self._samples(fitted, members, np.random.default_rng([seed, key, batch]))
        return np.array(
            [
                self._fits(samples if method == "ml" else _with_priors(samples, fitted), level)
                for method in methods
            ]
        )
