"""What the optimiser sees: a batch of responses that share one whitened design."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, NewType

import numpy as np
from scipy.linalg import lapack

from bayes_pjsb.arrays import Array, chunks, dense
from bayes_pjsb.design.design import Design
from bayes_pjsb.design.layout import Layout
from bayes_pjsb.estimation.predictor import Predictor, build_predictors
from bayes_pjsb.family.derivatives import Derivatives
from bayes_pjsb.family.distribution import Distribution
from bayes_pjsb.family.family import Family
from bayes_pjsb.observation.model import ObservationModel
from bayes_pjsb.observation.response import Response
from bayes_pjsb.threads import one_blas_thread

# Values in one chunk of cases: the temporaries of a chunk then stay in the processor's cache.
CHUNK = 16384


# Coefficients in a problem's own coordinates, in which its columns are orthonormal. Any other θ is in the user's units.
Whitened = NewType("Whitened", Array)


def of_replicates(values: Array, replicates: Array | slice) -> Array:
    """The rows of a batched array for these replicates. A single row is shared by all."""
    return values if len(values) == 1 else values[replicates]


class Evaluation(NamedTuple):
    """An objective at each of several points, with its gradient and its negative Hessian."""

    value: Array
    score: Array
    information: Array

    @classmethod
    def total(cls, terms: Iterable["Evaluation"]) -> "Evaluation":
        return reduce(lambda a, b: cls(*map(np.add, a, b)), terms)

    def take(self, points: Array) -> "Evaluation":
        return Evaluation(*(field[points] for field in self))


@dataclass(frozen=True, eq=False)
class Penalty:
    """Independent normal priors on `matrix` @ point. `mean` and `precision` have a row a replicate, or one in all."""

    matrix: Array
    mean: Array
    precision: Array
    # Any other priors, with their derivatives.
    other: Callable[[Array], Evaluation] | None = None
    # False for the shrinkage that belongs to the model itself, such as a smooth's, which ML has too.
    has_priors: bool = True

    @cached_property
    def information(self) -> Array:
        return np.asarray((self.matrix.T * self.precision[:, None, :]) @ self.matrix)

    def __call__(self, points: Array, replicates: Array) -> Evaluation:
        gap = points @ self.matrix.T - of_replicates(self.mean, replicates)
        slope = -of_replicates(self.precision, replicates) * gap
        value = 0.5 * (slope * gap).sum(axis=1)
        normal = Evaluation(value, slope @ self.matrix, of_replicates(self.information, replicates))
        return normal if self.other is None else Evaluation.total([normal, self.other(points)])

    def with_rows(self, matrix: Array, precision: Array) -> "Penalty":
        """The penalty with further normal priors of mean zero. The batch must share its priors."""
        return Penalty(
            np.vstack([self.matrix, matrix]),
            np.hstack([self.mean, np.zeros((1, len(matrix)))]),
            np.hstack([self.precision, precision[None]]),
            self.other,
            self.has_priors,
        )


@dataclass(frozen=True, eq=False)
class Problem:
    """A batch of likelihoods in whitened coordinates, `factor` θ, in which each predictor's columns are orthonormal.

    Attributes
    ----------
    basis
        The inverse of `factor`: from these coordinates back to the user's.
    response, weights
        A row for each replicate of the batch, or one row that all share. The response is on the link scale.
    nodes
        With group effects, the quadrature's nodes in each dimension; 1 for Laplace's approximation.
    """

    layout: Layout
    factor: Array
    basis: Array
    predictors: dict[str, Predictor]
    response: Response
    observation: ObservationModel
    weights: Array | None = None
    penalty: Penalty | None = None
    nodes: int = 1

    @classmethod
    @one_blas_thread()
    def of(cls, layout: Layout, design: Design) -> "Problem":
        factor = np.eye(layout.size)
        basis = np.eye(layout.size)
        predictors = build_predictors(layout, design.parts)
        start = 0
        for name, predictor in predictors.items():
            # A predictor's coefficients are neighbours here, and those of its smooths stay as they are.
            positions = layout.positions(predictor.parameter)
            where = slice(start, start + len(positions))
            own = np.eye(len(positions))
            plain_size = 1
            if not predictor.scalar:
                plain = design.factors[predictor.parameter.part]
                plain_size = len(plain)
                own[:plain_size, :plain_size] = plain
            inverse = lapack.dtrtri(own)[0]
            factor[where] = 0
            basis[:, where] = 0
            factor[where, positions] = own
            basis[positions, where] = inverse
            if len(positions) > plain_size and isinstance(predictor.columns, np.ndarray):
                # With smooths the columns are a fresh copy, and a second one of a large surface would fill the memory.
                rows = predictor.columns[:plain_size]
                rows[:] = inverse[:plain_size, :plain_size].T @ rows
                predictors[name] = replace(predictor, where=where)
            else:
                predictors[name] = predictor.whitened(inverse, where)
            start = where.stop
        response = design.response.on_link(layout.family).map(np.atleast_2d)
        weights = None if design.weights is None else design.weights[None]
        return cls(layout, factor, basis, predictors, response, design.observation, weights)

    @property
    def family(self) -> Family:
        return self.layout.family

    @property
    def has_priors(self) -> bool:
        """Whether its maximum is a MAP estimate, and not a maximum likelihood one."""
        return self.penalty is not None and self.penalty.has_priors

    @property
    def cases(self) -> int:
        return int(self.response.middle.shape[1])

    @property
    def replicates(self) -> int:
        return max(len(self.response.middle), 1 if self.weights is None else len(self.weights))

    @cached_property
    def total(self) -> float:
        """The number of cases in a typical replicate, counting weights."""
        return self.cases if self.weights is None else float(self.weights.sum() / len(self.weights))

    def whiten(self, theta: Array) -> Whitened:
        """One θ in the user's units, in this problem's coordinates."""
        return Whitened(self.factor @ theta)

    def unwhiten(self, points: Whitened) -> Array:
        """The user's θ for one point, or for each row of several."""
        return np.asarray(points @ self.basis.T)

    def take(self, cases: slice | Array, replicates: Array | slice = slice(None)) -> "Problem":
        """The same problem on some of its cases and replicates."""
        predictors = {name: predictor.take(cases) for name, predictor in self.predictors.items()}
        response = self.response.map(lambda values: of_replicates(values[:, cases], replicates))
        weights = None if self.weights is None else of_replicates(self.weights[:, cases], replicates)
        penalty = self.penalty
        if penalty is not None and len(penalty.mean) > 1:
            mean = of_replicates(penalty.mean, replicates)
            precision = of_replicates(penalty.precision, replicates)
            penalty = replace(penalty, mean=mean, precision=precision)
        return replace(
            self,
            predictors=predictors,
            response=response,
            observation=self.observation.take(cases),
            weights=weights,
            penalty=penalty,
        )

    def in_chunks(self, points: int = 1) -> Iterator[tuple[slice, "Problem"]]:
        """The problem in runs of cases that fit the cache when it is evaluated at so many points."""
        size = max(CHUNK // points, 256)
        if self.cases <= size:
            yield slice(None), self
        else:
            yield from ((cases, self.take(cases)) for cases in chunks(self.cases, size))

    def penalised(self, matrix: Array, precision: Array) -> "Problem":
        """The problem with further normal priors of mean zero on `matrix` θ, for θ in the user's units."""
        nothing = np.zeros((1, 0))
        penalty = self.penalty or Penalty(np.zeros((0, self.layout.size)), nothing, nothing, has_priors=False)
        return replace(self, penalty=penalty.with_rows(matrix @ self.basis, precision))

    def values(self, points: Array) -> dict[str, Array]:
        """Each predictor for each row of `points`, with any group effects at zero."""
        return {name: predictor.value(points) for name, predictor in self.predictors.items()}

    def distribution(self, points: Array) -> Distribution:
        return self.family.distribution(self.values(points))

    def log_likelihood_at(self, predictors: Mapping[str, Array]) -> Array:
        """The log-likelihood of one copy of each case, given its predictors."""
        return np.asarray(
            self.observation.log_likelihood(self.family.distribution(predictors), self.response)
        )

    def derivatives_at(self, predictors: Mapping[str, Array]) -> Derivatives:
        """`log_likelihood_at` with its derivatives by the predictors."""
        return self.observation.derivatives(self.family.distribution(predictors), self.response)

    def derivatives(self, points: Array) -> Derivatives:
        """Each case's log-likelihood and its derivatives by the predictors, at each row of `points`."""
        return self.derivatives_at(self.values(points))

    def by_coefficients(self, slopes: dict[str, Array]) -> Array:
        """The chain rule from derivatives by each predictor to those by the point: parameters by cases."""
        result = np.zeros((self.layout.size, self.cases))
        for name, slope in slopes.items():
            predictor = self.predictors[name]
            result[predictor.where] = dense(predictor.columns) * slope
        return result

    def interior(self) -> tuple[Array, Array | None]:
        """The response on the link scale and the weights, which are zero for cases with no place between the limits."""
        response = self.response
        if response.all_exact or response.placed.all():
            return response.middle, self.weights
        return response.middle, np.where(response.placed, 1.0 if self.weights is None else self.weights, 0.0)

    @cached_property
    def interior_total(self) -> float:
        """The number of cases between the limits, counting weights, in a problem of one replicate."""
        weights = self.interior()[1]
        return self.cases if weights is None else float(weights.sum())
