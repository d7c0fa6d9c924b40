"""What quantile residuals would look like if the model were right."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from bayes_pjsb.arrays import Array, chunks
from bayes_pjsb.estimation.modes import find_modes
from bayes_pjsb.estimation.optimum import maximise
from bayes_pjsb.estimation.problem import Problem
from bayes_pjsb.estimation.resampling import simulate
from bayes_pjsb.family.observed import Kind
from bayes_pjsb.prediction.mixture import Mixture
from bayes_pjsb.prediction.scores import cdf_ranges, normal_scores


def refitted_residuals(
    problem: Problem, theta: Array, samples: int, rng: np.random.Generator
) -> Iterator[Array]:
    """The residuals of samples drawn at `theta`, each under its own fit. Samples with no fit are left out."""
    for batch in chunks(samples, 1 if problem.layout.groups else int(200_000 // problem.total)):
        simulated = simulate(problem, theta, rng, batch.stop - batch.start)
        optimum = maximise(simulated, theta)
        if not optimum.converged.any():
            continue
        fitted, points = simulated.take(slice(None), optimum.converged), optimum.theta[optimum.converged]
        predictors = (
            find_modes(fitted, points[0]).predictors if problem.layout.groups else fitted.values(points)
        )
        with np.errstate(all="ignore"):
            ranges = cdf_ranges(Mixture(problem.family, predictors), fitted.observed)
        yield from normal_scores(ranges, ~fitted.observed.where(Kind.EXACT), rng)


def normal_positions(size: int) -> Array:
    """Blom's approximation to the expected order statistics of a normal sample."""
    return np.asarray(ndtri((np.arange(1, size + 1) - 0.375) / (size + 0.25)))


def normal_envelope(size: int, level: float) -> Array:
    """The exact central band of each order statistic of a normal sample: two rows."""
    from scipy.special import betaincinv

    rank = np.arange(1, size + 1)
    lower = ndtri(betaincinv(rank, size + 1 - rank, 0.5 - level / 2))
    return np.array([lower, -lower[::-1]])
