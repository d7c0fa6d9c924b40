"""Scores of a predictive distribution against responses that it has not seen."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_pjsb.arrays import Array, chunks
from bayes_pjsb.design.response import Recording
from bayes_pjsb.design.response_columns import read_new_response
from bayes_pjsb.estimation.specification import Specification
from bayes_pjsb.prediction.cases import read_rows
from bayes_pjsb.prediction.ensemble import Ensemble
from bayes_pjsb.prediction.predictive import Predictive
from bayes_pjsb.prediction.scores import quantile_residuals

SCORES = ("log_score", "crps", "pinball", "pit")
# With more classes than this, rounding moves the CRPS by less than a thousandth of the response's range.
_MOST_CLASSES = 1001


def _recorded_crps(distribution: Predictive, recording: Recording, y: Array) -> Array:
    """The CRPS of the distribution of the recorded value."""
    step = recording.resolution
    if step is None or np.ptp(recording.bounds) / step > _MOST_CLASSES:
        return distribution._crps(y, recording)
    # The recorded value's cdf is flat from each class to the next, and is 0 or 1 beyond a row's thresholds.
    classes, total = recording.classes()[:, None], np.zeros(len(y))
    least, most = (recording.record(np.full(len(y), limit)) for limit in recording.bounds)
    for some in chunks(len(classes) - 1, 1_000_000 // len(y)):
        value = classes[some]
        gaps = (distribution.cdf(value + step / 2) - (y <= value)) ** 2
        total += step * (gaps * ((value >= least) & (value < most))).sum(axis=0)
    return total


def score_rows(
    spec: Specification, ensemble: Ensemble, table: pd.DataFrame, q: Sequence[float], rng: np.random.Generator
) -> Array:
    """Complete rows by `SCORES`. A group that the model has not seen is a new one."""
    rows, recording = read_rows(spec, table, quiet=True), spec.design.outcome.recording(table)
    _, y, response = read_new_response(spec.design, table, rows.complete)
    distribution = Predictive(spec, ensemble, rows, lambda: recording)
    crps = pinball = np.full(len(y), np.nan)
    if spec.design.has_rule:
        y, levels = recording.record(y), np.array(q)[:, None]
        errors = y - recording.record(distribution.ppf(levels))
        crps, pinball = _recorded_crps(distribution, recording, y), (errors * (levels - (errors < 0))).mean(0)
    pit = ndtr(quantile_residuals(ensemble, rows.cases, response, rng))
    return np.column_stack([distribution._log_score(response), crps, pinball, pit])
