"""Quantile residuals, Φ⁻¹(F(y)), and what they would look like if the model were right."""

from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp, ndtri, ndtri_exp

from bayes_pjsb.arrays import Array, chunks
from bayes_pjsb.data.design import Design
from bayes_pjsb.estimation.ensemble import Ensemble
from bayes_pjsb.estimation.optimum import maximise
from bayes_pjsb.estimation.problem import Problem
from bayes_pjsb.estimation.resampling import simulate


def _normal_scores(below: Array, above: Array, u: Array, rng: np.random.Generator) -> Array:
    """From the log of the nearer tail. A case at a limit gets a random place within its point mass."""
    lower = below < above
    scores = np.where(lower, 1, -1) * ndtri_exp(np.minimum(below, above))
    if (limit := np.isinf(u)).any():
        mass = np.where(u < 0, below, above)[limit]
        scores[limit] = -np.sign(u[limit]) * ndtri_exp(mass - rng.standard_exponential(len(mass)))
    return np.asarray(scores)


def quantile_residuals(ensemble: Ensemble, design: Design, rows: Array, rng: np.random.Generator) -> Array:
    """For the cases at the positions `rows`, with F averaged over the points of the ensemble."""
    u = ensemble.layout.shape.to_link(design.unit)
    tails = np.empty((2, len(u)))
    with np.errstate(all="ignore"):
        for cases in ensemble.runs(len(u)):
            both = ensemble.law(design.parts, cases).log_tails(u[cases])
            tails[:, cases] = logsumexp(both, axis=1) - np.log(len(ensemble.theta))
        return _normal_scores(tails[0, rows], tails[1, rows], u[rows], rng)


def refitted_residuals(
    problem: Problem, theta: Array, samples: int, rng: np.random.Generator
) -> Iterator[Array]:
    """The residuals of samples drawn at `theta`, each under its own fit. Samples with no fit are left out."""
    for batch in chunks(samples, int(200_000 // problem.total)):
        simulated = simulate(problem, theta, rng, batch.stop - batch.start)
        optimum = maximise(simulated, theta)
        u = simulated.u[optimum.converged]
        with np.errstate(all="ignore"):
            scores = _normal_scores(*simulated.law(optimum.theta[optimum.converged]).log_tails(u), u, rng)
        yield from scores


def normal_positions(size: int) -> Array:
    """Blom's approximation to the expected order statistics of a normal sample."""
    return np.asarray(ndtri((np.arange(1, size + 1) - 0.375) / (size + 0.25)))


def normal_envelope(size: int, level: float) -> Array:
    """The exact central band of each order statistic of a normal sample: two rows."""
    from scipy.special import betaincinv

    rank = np.arange(1, size + 1)
    lower = ndtri(betaincinv(rank, size + 1 - rank, 0.5 - level / 2))
    return np.array([lower, -lower[::-1]])
