"""The marginal likelihood of crossed or nested groups, by Laplace's approximation."""

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.estimation.mixed.group_columns import GroupColumns
from bayes_pjsb.estimation.mixed.modes import Modes, find_modes
from bayes_pjsb.estimation.problem import Evaluation, Problem, Whitened


def _log_determinant_slopes(modes: Modes, covariance: Array) -> dict[str, Array]:
    """c = ∂(½ log det H)/∂η for each case: ½ Σ Cₚₛ ∂Wₚₛ/∂η, where C is the covariance of the case's predictors.

    Third derivatives are symmetric, so each row of C is a direction along which W is differenced.
    """
    problem = modes.problem
    columns = modes.columns
    a = modes.loadings
    slopes = {name: np.zeros(problem.cases) for name in problem.predictors}
    for own in dict.fromkeys(columns.names):
        chosen = np.array(columns.names) == own
        direction = a * np.einsum("jn,jkn->kn", a[chosen], covariance[chosen])
        length = 1e-4 / np.sqrt(np.abs(direction[chosen].sum(axis=0)) + 1e-200)
        moved = columns.added(modes.predictors, (direction * length)[:, None] * np.array([[1], [-1]]))
        found = problem.derivatives_at(moved).times(problem.weights)
        for first, second, value in found.ordered_pairs():
            if first == own:
                slopes[second] += (value[-1] - value[0]) / (4 * length)
    return slopes


def case_slopes(modes: Modes) -> tuple[dict[str, Array], Array]:
    """Each case's share of the score of L = f − ½ log det H: by each predictor, and by each entry of Λ."""
    columns = modes.columns
    found = modes.derivatives
    a = modes.loadings
    covariance = modes.precision.case_covariances()
    c = _log_determinant_slopes(modes, covariance)
    # The mode moves with θ. One solve, ξ = H⁻¹A′c, accounts for that in every direction.
    by_column = np.array([c[name] for name in columns.names])
    xi = modes.precision.solve(columns.gather(a * by_column))[columns.index]

    def times_second(name: str, values: Array) -> Array:
        terms = (found.by_pair(name, own) * value for own, value in zip(columns.names, values, strict=True))
        return np.ravel(sum(terms))

    slopes = {name: found.first[name][0] - c[name] - times_second(name, a * xi) for name in c}
    by_entry = []
    for _, j, k in columns.entries:
        name = columns.names[j]
        through_loading = times_second(name, a * covariance[k]) - xi[k] * found.first[name][0]
        by_entry.append(columns.z[j] * (modes.v[columns.index[k]] * slopes[name] + through_loading))
    return slopes, np.array(by_entry)


class Laplace:
    """The Laplace approximation to the marginal log-likelihood, as the objective of a problem with one replicate.

    Its first information is a difference of scores. Later ones are BFGS updates of that, which only steer a search.
    """

    def __init__(self, problem: Problem):
        self._problem = problem
        self._columns = GroupColumns.of(problem.layout, problem.predictors)
        self._modes: Array | None = None
        self._last: tuple[Array, Array, Array] | None = None

    def _score(self, modes: Modes) -> Array:
        score = np.full(self._problem.layout.size, np.nan)
        if np.isfinite(modes.value):
            slopes, by_entry = case_slopes(modes)
            for name, predictor in self._problem.predictors.items():
                score[predictor.where] = predictor.score(slopes[name])
            score[self._columns.entries[:, 0]] = by_entry.sum(axis=1)
        return score

    def _differenced(self, point: Whitened, modes: Modes, score: Array) -> Array:
        """The observed information, by forward differences of the score."""
        spread = np.exp(-np.median(self._problem.family.distribution(modes.predictors).continuous.log_delta))
        steps = np.full(len(point), 1e-5 * min(spread, 1))
        rows = []
        for j, step in enumerate(steps):
            moved = point.copy()
            moved[j] += step
            start = modes.v + step * modes.sensitivity[:, j]
            there = find_modes(self._problem, moved, self._columns, start, 1e-14)
            rows.append((score - self._score(there)) / step)
        return np.asarray((np.array(rows) + np.array(rows).T) / 2)

    def _evaluate(self, point: Whitened) -> tuple[float, Array, Array]:
        modes = find_modes(self._problem, point, self._columns, self._modes)
        score = self._score(modes)
        if not np.isfinite(score).all():
            return np.nan, score, np.eye(len(point))
        self._modes = modes.v
        information = None
        if self._last is not None:
            last_point, last_score, old = self._last
            step = point - last_point
            change = last_score - score
            expected = old @ step
            # An update is trusted only while the curvature along the step is about what was expected.
            if 0.25 < (step @ change) / (step @ expected) < 4 and step @ change > 0:
                observed = np.outer(change, change) / (step @ change)
                predicted = np.outer(expected, expected) / (step @ expected)
                information = old + observed - predicted
        if information is None:
            information = self._differenced(point, modes, score)
        self._last = point.copy(), score, information
        return modes.value - modes.precision.logdet / 2, score, information

    @np.errstate(divide="ignore", over="ignore", invalid="ignore")
    def __call__(self, points: Array, replicates: Array) -> Evaluation:
        values, scores, informations = zip(*map(self._evaluate, points), strict=True)
        return Evaluation(np.array(values), np.array(scores), np.array(informations))
