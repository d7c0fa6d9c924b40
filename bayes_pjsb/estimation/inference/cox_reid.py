"""The term −½ log det I_ββ by which Cox and Reid (1987) adjust a likelihood for its estimated β.

I_ββ is the expected information of the working linear model u = Xβ + Av + e. There v ~ Normal(0, I) are the group
effects of the quantile, and e has the precisions W = c(α) δ². So it depends on φ = (ν, log α, Λ), and not on β. In a
linear mixed model the adjusted likelihood is REML's.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr, roots_hermitenorm

from bayes_pjsb.arrays import Array, dense
from bayes_pjsb.estimation.mixed.group_columns import GroupColumns
from bayes_pjsb.estimation.mixed.precision import Precision
from bayes_pjsb.estimation.problem import Evaluation, Problem, Whitened
from bayes_pjsb.family.derivatives import Derivatives
from bayes_pjsb.family.kernels import KERNELS, Kernel
from bayes_pjsb.family.ops import NUMPY
from bayes_pjsb.family.parameters import BETA, LOG_ALPHA, NU

_NODES, _WEIGHTS = roots_hermitenorm(30)
_LOG_LEVELS = log_ndtr(_NODES)
_STEP = 1e-3
# Beyond so many multiplications for one point, every case is taken to have the same leverage.
_MOST_WORK = 2e9


def _log_information(kernel: Kernel, log_alpha: Array) -> Array:
    """log c(α), where c = E (dl/dt)² is one case's information on a shift of t. It is α / (α + 2) for the logistic."""
    alpha = np.exp(log_alpha)[..., None]
    t = kernel.ppf_of_log(NUMPY, _LOG_LEVELS / alpha)
    h = np.exp(kernel.logs(NUMPY, t)[1])
    # Where a heavy tail's quantile overflows, the slope has long been zero.
    slopes = np.where(np.isfinite(t), alpha * h + kernel.slopes(t, h)[0], 0.0)
    return np.asarray(np.log(slopes**2 @ _WEIGHTS / _WEIGHTS.sum()))


class Expansion(NamedTuple):
    """The adjustment at one point, with what degrees of freedom need of it.

    Attributes
    ----------
    value, score, information
        The term itself and its derivatives, by the entries `positions` of the point.
    root
        A root R of the inverse of I_ββ.
    slopes
        R′ (∂I_ββ / ∂φ) R for each of the `positions`.
    leverages
        Each row's share of the degrees of freedom that β takes.
    """

    positions: Array
    value: float
    score: Array
    information: Array
    root: Array
    slopes: Array
    leverages: Array


@dataclass(frozen=True, eq=False)
class _Precisions:
    """Each row's W, with the derivatives of log W by the entries `positions` of the point.

    `first` is entries by rows. The second derivative by two entries is the product of their `bends` and `curvature`,
    with a further term if only `own_share` of the variance is the true response's.
    """

    values: Array
    positions: Array
    first: Array
    bends: Array
    curvature: Array
    own_share: Array | None = None

    def with_noise(self, variances: Array) -> "_Precisions":
        """The precisions 1 / (1 / W + v), for a variance v that does not depend on the point."""
        if not variances.any():
            return self
        share = 1 / (1 + self.values * variances)
        return _Precisions(
            self.values * share, self.positions, self.first * share, self.bends, self.curvature * share, share
        )

    def second(self, weights: Array) -> Array:
        """Σ weight × ∂² log W over the rows."""
        total = (self.bends * (weights * self.curvature)) @ self.bends.T
        if self.own_share is not None:
            total -= (self.first * (weights * (1 / self.own_share - 1))) @ self.first.T
        return np.asarray(total)


class CoxReid:
    """The adjustment of a problem that has one replicate, as a term that its objective can add.

    `edf` is the number of entries of β, with each smooth counted by its effective degrees of freedom.
    """

    def __init__(self, problem: Problem, edf: float):
        self._edf = edf
        self._problem = problem
        self._beta = problem.predictors[BETA.name]
        weights = problem.interior()[1]
        self._counts = np.ones(problem.cases) if weights is None else weights[0]
        noise = np.ravel(problem.observation.noise_variance(problem.response, problem.family))
        self._noise = noise / np.where(self._counts > 0, self._counts, 1)
        # Priors and the smooths' penalties inform β too.
        where = self._beta.where
        size = self._beta.columns.shape[0]
        self._penalty = np.zeros((size, size))
        if problem.penalty is not None:
            self._penalty = problem.penalty.information[0][where][:, where]
        groups = tuple(problem.layout.groups_of(BETA))
        self._groups = (
            GroupColumns.of(replace(problem.layout, groups=groups), problem.predictors) if groups else None
        )
        self.is_exact = problem.cases * size**2 * (problem.layout.size - size) <= _MOST_WORK

    @cached_property
    def _conditioned(self) -> tuple[Array, Array, Array]:
        """X T and T′ (penalty) T for a T that makes them well conditioned, and T.

        Sparse columns are not orthonormal, and with a year among them log det I_ββ would be too noisy to maximise.
        """
        X = dense(self._beta.columns).T
        T = np.eye(X.shape[1])
        if sparse.issparse(self._beta.columns):
            T = np.linalg.inv(np.linalg.cholesky(X.T @ X + self._penalty)).T
            X = X @ T
        return X, T.T @ self._penalty @ T, T

    def _precisions(self, point: Array) -> _Precisions:
        problem = self._problem
        spread = problem.predictors[NU.name]
        log_values = 2 * spread.value(point)
        kernel = KERNELS[problem.family.kernel]
        shape = problem.predictors.get(LOG_ALPHA.name)
        first = 2 * dense(spread.columns)
        if shape is None:
            log_c = _log_information(kernel, np.asarray(np.log(problem.family.fixed_alpha)))
            values = self._counts * np.exp(log_values + log_c)
            return _Precisions(values, np.r_[spread.where], first, 0 * first, np.zeros(1))
        below, log_c, above = _log_information(
            kernel, shape.value(point) + _STEP * np.array([[-1], [0], [1]])
        )
        columns = dense(shape.columns)
        return _Precisions(
            self._counts * np.exp(log_values + log_c),
            np.r_[spread.where, shape.where],
            np.vstack([first, columns * (above - below) / (2 * _STEP)]),
            np.vstack([0 * first, columns]),
            (above - 2 * log_c + below) / _STEP**2,
        )

    def _with_equal_leverages(self, W: _Precisions) -> Expansion:
        """log det I_ββ is then the edf times the mean of log W, but for a constant."""
        leverages = self._edf * self._counts / self._counts.sum()
        used = self._counts > 0
        value = -0.5 * float(leverages[used] @ np.log(W.values[used]))
        nothing = np.empty((0, 0, 0))
        return Expansion(
            W.positions,
            value,
            -0.5 * W.first @ leverages,
            0.5 * W.second(leverages),
            nothing,
            nothing,
            leverages,
        )

    def expand(self, point: Whitened) -> Expansion:
        """With Q = (X − AC) R for the C that minimises it, I_ββ = (X − AC)′W(X − AC) + C′C + the penalty."""
        W = self._precisions(point).with_noise(self._noise)
        if not self.is_exact:
            return self._with_equal_leverages(W)
        w = W.values[:, None]
        X, penalty, to_point = self._conditioned
        residuals = X
        groups = self._groups
        if groups is not None:
            loadings = groups.loadings(point)
            A = groups.scatter(loadings)
            H = Precision(groups, loadings, Derivatives(W.values, {}, {(BETA.name, BETA.name): -W.values}))
            C = H.solve(A.T @ (w * X))
            residuals = X - A @ C
        factor = np.linalg.cholesky(X.T @ (w * residuals) + penalty)
        root = np.linalg.inv(factor).T
        Q = residuals @ root
        WQ = w * Q
        leverages = (Q * WQ).sum(axis=1)

        # With z = ∂ log W / ∂φ, the slope is Q′ diag(W z) Q, and `traces` has tr(R′ ∂²I_ββ R).
        positions = W.positions
        slopes = [(WQ.T * z) @ Q for z in W.first]
        traces = (W.first * leverages) @ W.first.T + W.second(leverages)
        if groups is not None:
            # An entry of Λ moves AC by D = ∂A C. C follows each φ by H⁻¹N, where N = ∂(A′W(X − AC)) at a fixed C.
            C = C @ root
            N = [A.T @ (z[:, None] * WQ) for z in W.first]
            D = []
            for _, j, k in groups.entries:
                moved = np.zeros_like(loadings)
                moved[k] = groups.z[j]
                dA = groups.scatter(moved)
                D.append(dA @ C)
                N.append(dA.T @ WQ - A.T @ (w * D[-1]))
                slopes.append(-WQ.T @ D[-1] - D[-1].T @ WQ)
            mixed = -2 * W.first @ np.array([(WQ * each).sum(axis=1) for each in D]).T
            own = 2 * np.array([[np.vdot(w * a, b) for b in D] for a in D])
            following = (
                np.array([H.solve(each).ravel() for each in N]) @ np.array([each.ravel() for each in N]).T
            )
            traces = np.block([[traces, mixed], [mixed.T, own]]) - 2 * following
            positions = np.r_[positions, groups.entries[:, 0]]

        stacked = np.array(slopes)
        flat = stacked.reshape(len(stacked), -1)
        value = -np.log(factor.diagonal()).sum()
        score = -0.5 * np.trace(stacked, axis1=1, axis2=2)
        information = 0.5 * (traces - flat @ flat.T)
        return Expansion(positions, value, score, information, to_point @ root, stacked, leverages)

    def __call__(self, points: Array) -> Evaluation:
        count, size = points.shape
        found = Evaluation(np.full(count, np.nan), np.zeros((count, size)), np.zeros((count, size, size)))
        for j, point in enumerate(points):
            try:
                expansion = self.expand(point)
            except np.linalg.LinAlgError:
                # So far out that I_ββ cannot be computed, a search must turn back.
                continue
            found.value[j] = expansion.value
            found.score[j, expansion.positions] = expansion.score
            found.information[j][np.ix_(expansion.positions, expansion.positions)] = expansion.information
        return found
