"""How well a result describes observed responses: log-likelihoods, residuals and draws of the response."""

from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp, ndtri_exp

from bayes_pjsb.arrays import Array, chunks
from bayes_pjsb.estimation.specification import Specification
from bayes_pjsb.observation.coarsened import Response
from bayes_pjsb.observation.response import Kind, Observed
from bayes_pjsb.prediction.cases import Cases
from bayes_pjsb.prediction.ensemble import Ensemble
from bayes_pjsb.prediction.mixture import Mixture


@np.errstate(all="ignore")
def pointwise_log_likelihood(spec: Specification, ensemble: Ensemble, rows: slice = slice(None)) -> Array:
    """Of one copy of each of these rows of the model, given any group effects: points by cases."""
    cases = Cases.of(spec.layout, {name: part.take(rows) for name, part in spec.design.parts.items()})
    observed, jacobian = spec.design.response.take(rows).on_link(spec.family), spec.log_jacobian(rows)
    values = np.empty((len(ensemble.theta), len(cases)))
    for run in ensemble.runs(cases):
        some = observed.map(lambda array, run=run: array[run])  # type: ignore[misc]
        values[:, run] = ensemble.mixture(cases.take(run)).log_likelihood(some) + jacobian[run]
    return values


def log_predictive_density(log_likelihoods: Array) -> float:
    """The log of the mean likelihood over the draws."""
    return float(logsumexp(log_likelihoods) - np.log(len(log_likelihoods)))


def chunked_log_likelihood(spec: Specification, ensemble: Ensemble) -> Iterator[tuple[slice, Array]]:
    """The same for all rows, a few at a time."""
    for rows in chunks(len(spec.design.y), 4_000_000 // len(ensemble.theta)):
        yield rows, pointwise_log_likelihood(spec, ensemble, rows)


@np.errstate(all="ignore")
def simulate_response(spec: Specification, ensemble: Ensemble, rng: np.random.Generator) -> Array:
    """A draw for each point and row of the model, rounded or censored as the data were."""
    cases, recording = Cases.of(spec.layout, spec.design.parts), spec.design.recording
    values = np.empty((len(ensemble.theta), len(cases)))
    for run in ensemble.runs(cases, cells=250_000):
        drawn = ensemble.mixture(cases.take(run)).components.draw(rng, values[:, run].shape)
        values[:, run] = recording.take(run).record(recording.values(drawn, spec.family))
    return values


def cdf_ranges(mixture: Mixture, observed: Observed) -> Array:
    """log F and log (1 − F) at the bottom of what is known of each case, then both at its top."""
    if not observed.masks:
        return np.array(mixture.log_tails(observed.u) * 2)
    exact, (open_below, open_above) = observed.where(Kind.EXACT), observed.opened
    zero, one = observed.where(Kind.ZERO), observed.where(Kind.ONE)
    ends = (observed.u,) * 2 if observed.lower is None else (observed.lower, observed.upper)
    bottom = np.where(exact, observed.u, np.where(open_below | zero, -np.inf, np.where(one, np.inf, ends[0])))
    top = np.where(exact, observed.u, np.where(open_above | one, np.inf, np.where(zero, -np.inf, ends[1])))
    ranges = np.array([*mixture.log_tails(bottom), *mixture.log_tails(top)])
    # A point mass reaches on to the end of the probabilities.
    for side, (mass, logs) in enumerate(((zero, (-np.inf, 0.0)), (one, (0.0, -np.inf)))):
        for j, log in enumerate(logs):
            ranges[2 * side + j] = np.where(mass, log, ranges[2 * side + j])
    return ranges


@np.errstate(all="ignore")
def case_ranges(ensemble: Ensemble, cases: Cases, response: Response) -> Array:
    """`cdf_ranges` of each case, with F averaged over the points of the ensemble."""
    observed, ranges = response.on_link(ensemble.layout.family), np.empty((4, len(cases)))
    for run in ensemble.runs(cases):
        some = observed.map(lambda array, run=run: array[run])  # type: ignore[misc]
        ranges[:, run] = cdf_ranges(ensemble.mixture(cases.take(run), integrate=True).pooled(), some)[:, 0]
    return ranges


@np.errstate(all="ignore")
def normal_scores(ranges: Array, spans: Array, rng: np.random.Generator) -> Array:
    """Φ⁻¹(F), from the log of the nearer tail. Where a case `spans` a range of F, it gets a random place in it."""
    below, above = ranges[0].copy(), ranges[1].copy()
    if (spans := np.broadcast_to(spans, below.shape)).any():
        log_share = -rng.standard_exponential(np.count_nonzero(spans))
        log_rest, (F_a, S_a, F_b, S_b) = np.log(-np.expm1(log_share)), ranges[:, spans]
        # The share is measured from the end of the probabilities that the range is open to.
        log_a, log_b = np.where(S_b == -np.inf, [log_share, log_rest], [log_rest, log_share])
        below[spans], above[spans] = (
            np.logaddexp(log_a + F_a, log_b + F_b),
            np.logaddexp(log_a + S_a, log_b + S_b),
        )
    return np.asarray(np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above)))


@np.errstate(all="ignore")
def quantile_residuals(
    ensemble: Ensemble,
    cases: Cases,
    response: Response,
    rng: np.random.Generator,
    rows: Array | slice = slice(None),
) -> Array:
    """For the cases at the positions `rows`, with F averaged over the points of the ensemble."""
    spans = np.broadcast_to(~response.on_link(ensemble.layout.family).where(Kind.EXACT), len(cases))
    return normal_scores(case_ranges(ensemble, cases, response)[:, rows], spans[rows], rng)
