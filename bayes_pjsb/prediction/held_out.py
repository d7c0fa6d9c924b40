"""Scores of a predictive distribution against responses that it has not seen."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_pjsb.arrays import Array, chunks
from bayes_pjsb.design.response.cells import read_new_response
from bayes_pjsb.estimation.specification import Specification
from bayes_pjsb.observation.coarsened import Recording
from bayes_pjsb.prediction.cases import read_rows
from bayes_pjsb.prediction.ensemble import Ensemble
from bayes_pjsb.prediction.predictive import Predictive
from bayes_pjsb.prediction.row_mixtures import RowMixtures
from bayes_pjsb.prediction.scores import quantile_residuals

SCORES = ("log_score", "crps", "pinball", "pit")
# With more classes than this, rounding moves the CRPS by less than a thousandth of the response's range.
_MOST_CLASSES = 1001


def _recorded_crps(mixtures: RowMixtures, distribution: Predictive, recording: Recording, y: Array) -> Array:
    """The CRPS of the distribution of the recorded value."""
    step = recording.resolution
    if step is None or np.ptp(recording.bounds) / step > _MOST_CLASSES:
        return mixtures.crps(y, recording)
    # The recorded value's cdf is flat from each class to the next, and is 0 or 1 beyond a row's thresholds.
    classes = recording.classes()[:, None]
    low, high = recording.bounds
    least = recording.record(np.full(len(y), low))
    most = recording.record(np.full(len(y), high))
    total = np.zeros(len(y))
    for some in chunks(len(classes) - 1, 1_000_000 // len(y)):
        value = classes[some]
        cdf = distribution.cdf(value + step / 2)
        gaps = np.where(y <= value, 1 - cdf, cdf)
        total += step * np.where((value >= least) & (value < most), gaps**2, 0.0).sum(axis=0)
    return total


def _pinball(distribution: Predictive, recording: Recording, y: Array, q: Sequence[float]) -> Array:
    """The pinball loss of the recorded quantiles, averaged over the levels q."""
    levels = np.array(q)[:, None]
    errors = y - recording.record(distribution.ppf(levels))
    return np.asarray((errors * np.where(errors < 0, levels - 1, levels)).mean(axis=0))


def score_rows(
    spec: Specification, ensemble: Ensemble, table: pd.DataFrame, q: Sequence[float], rng: np.random.Generator
) -> Array:
    """The scores of the complete rows, with a column for each of `SCORES`.

    A group that the model has not seen is a new one.
    """
    rows = read_rows(spec, table, quiet=True)
    recording = spec.design.outcome.recording(table)
    _, y, response = read_new_response(spec.design, table, rows.complete)
    mixtures = RowMixtures(spec, ensemble, rows)
    distribution = Predictive(spec, ensemble, rows, lambda: recording)
    crps = pinball = np.full(len(y), np.nan)
    if spec.design.has_rule:
        y = recording.record(y)
        crps = _recorded_crps(mixtures, distribution, recording, y)
        pinball = _pinball(distribution, recording, y, q)
    pit = ndtr(quantile_residuals(ensemble, rows.cases, response, rng))
    return np.column_stack([mixtures.log_score(response), crps, pinball, pit])
