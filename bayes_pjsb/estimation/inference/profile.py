"""Profile likelihoods, and the intervals that come from them."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.linalg import cho_factor, cho_solve, null_space

from bayes_pjsb.arrays import Array
from bayes_pjsb.estimation.inference.approximation import Approximation, critical_value
from bayes_pjsb.estimation.problem import Evaluation, Problem
from bayes_pjsb.estimation.search.newton import Objective, newton
from bayes_pjsb.estimation.search.optimum import ONLY, fits_rounding_error, objective_of, rules_for
from bayes_pjsb.progress import track
from bayes_pjsb.threads import one_blas_thread


class Profile:
    """The profile log-likelihood of one parameter, with any priors, followed outward from the estimate `theta`."""

    def __init__(self, problem: Problem, theta: Array, position: int):
        layout = problem.layout
        predictor = problem.predictors[layout.parameter_at(position).name]
        self._objective = objective_of(problem)
        self._row = problem.basis[position]
        self._limits = predictor.parameter.limits if predictor.scalar else (-np.inf, np.inf)
        # Within its own parameter, so that the parameters keep their separate scales.
        where = predictor.where
        assert isinstance(where, slice)
        free = np.delete(np.eye(layout.size), where.start, axis=1)
        constraint = self._row[None, where] / np.abs(self._row).max()
        free[where, where.start : where.stop - 1] = null_space(constraint)
        self._rules = replace(rules_for(problem), lower=-np.inf, upper=np.inf, settle=True, free=free)
        self.centre = float(theta[position])
        self._path = {self.centre: problem.whiten(theta)}
        # Where some cases are fitted exactly, the likelihood has no upper limit at any value.
        self._unbounded = fits_rounding_error(problem, self._path[self.centre][None])[0]
        self.peak = self(self.centre)

    def __call__(self, value: float) -> float:
        """The profile at this value of the parameter, in the user's units."""
        if self._unbounded:
            return np.nan
        # Continue from points between here and the centre, so that the path stays on one ridge.
        inner = (known for known in self._path if (known - self.centre) * (value - known) >= 0)
        nearest = sorted(inner, key=lambda known: abs(value - known))[:2]
        origin = self._path[nearest[0]]
        gap = value - nearest[0]
        starts = [origin + gap * self._row / (self._row @ self._row)]
        if len(nearest) == 2:
            starts.append(origin + gap * (origin - self._path[nearest[1]]) / (nearest[0] - nearest[1]))
        found = newton(self._objective, np.array(starts), np.zeros(len(starts), dtype=int), self._rules)
        best = found.value.argmax()
        if np.isfinite(found.value[best]):
            self._path[value] = found.theta[best]
        return float(found.value[best])

    def along(self, values: Array) -> Array:
        """The profile at each value, visited from the centre outward."""
        found = np.empty(len(values))
        for j in np.abs(values - self.centre).argsort():
            found[j] = self(float(values[j]))
        return found

    def limit(self, step: float, z: float) -> float:
        """The interval's end, where the profile has fallen by z² / 2 in the direction of `step` (one SE), or ±∞."""
        from scipy.optimize import brentq

        def excess(value: float) -> float:
            return float(np.sqrt(np.clip(2 * (self.peak - self(value)), 0, 1e6)) - z)

        near = self.centre
        before = -z
        step = np.clip(step, -1, 1) if np.isfinite(self._limits[0]) else step
        for stride in 0.5 * 1.4 ** np.arange(30):
            far = float(np.clip(near + stride * step, *self._limits))
            now = excess(far)
            if now >= 0:
                return float(brentq(excess, near, far, xtol=1e-8 * abs(step)))
            if far == near or (stride > 4 and abs(now - before) < 1e-4):
                break
            near = far
            before = now
        return float(np.copysign(np.inf, step))


def _end_by_newton(objective: Objective, point: Array, top: Evaluation, row: Array, z: float) -> float | None:
    """Where the profile of row′θ has fallen by z² / 2 on the side of z; None unless it is close to a parabola.

    Each step goes to that point of the objective's quadratic approximation (Venzon and Moolgavkar, 1988).
    """
    here = top
    longest = np.inf
    for _ in range(6):
        (value,), (score,), (information,) = here
        try:
            to_top, ridge = cho_solve(cho_factor(information), np.column_stack([score, row])).T
        except ValueError:
            return None
        room = 2 * (value - top.value[0]) + score @ to_top + z**2
        step = to_top + np.sign(z) * np.sqrt(max(room, 0) / (row @ ridge)) * ridge
        point = point + step
        length = np.sqrt(step @ information @ step)
        if room <= 0 or length > longest:
            return None
        if length < 1e-3:
            return float(row @ point)
        here = objective(point[None], ONLY)
        longest = 0.5
    return None


@one_blas_thread()
def profile_intervals(problem: Problem, approximation: Approximation, level: float) -> Array:
    """Profile-likelihood intervals: the two ends for each coefficient outside the smooths and group terms.

    `problem` has its maximum at the centre of `approximation`.
    """
    errors, df = approximation.errors(np.eye(len(problem.layout.names)))
    # In least squares, twice the fall of the adjusted likelihood is df log(1 + t² / df).
    squares = np.broadcast_to(critical_value(df, level) ** 2, len(errors))
    reaches = np.sqrt(squares if np.isinf(df).all() else df * np.log1p(squares / df))
    objective = objective_of(problem)
    point = problem.whiten(approximation.theta)
    top = objective(point[None], ONLY)
    ends = np.empty((len(errors), 2))
    for j, (column, side) in track(product(range(len(errors)), enumerate((-1, 1))), "Profiling", ends.size):
        end = _end_by_newton(objective, point, top, problem.basis[j], side * reaches[j])
        if end is None:
            end = Profile(problem, approximation.theta, j).limit(side * errors[j], reaches[j])
        ends[j, column] = end
    return ends
