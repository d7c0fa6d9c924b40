"""From a model to draws, of its posterior or its priors."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.api import routes
from bayes_pjsb.api.posterior import Posterior
from bayes_pjsb.errors import SpecError, option
from bayes_pjsb.estimation.specification import Specification
from bayes_pjsb.family.parameters import LOG_ALPHA
from bayes_pjsb.prediction.cases import read_rows
from bayes_pjsb.prediction.ensemble import Ensemble
from bayes_pjsb.prediction.predict import quantities


def _check_proper(spec: Specification) -> None:
    priors, layout = spec.priors, spec.layout
    flat = [j for where, prior in priors.terms if prior.is_improper for j in where]
    if any(layout.parameter_at(j) is LOG_ALPHA for j in flat):
        raise SpecError(
            "A flat prior on log_alpha makes the posterior improper: the likelihood levels off as α runs to 0 or "
            '∞, so a sampler would drift for ever. Keep its default, with "flat" priors for beta and nu only, '
            f"or use {option('family', 'rpgjsb2')}."
        )
    half_normal = all(prior.name == "HalfNormal" for prior in priors.sd_priors.values())
    if flat and half_normal and not priors.other_terms and routes.estimate(spec, "map").failure:
        raise SpecError(
            f"With a flat prior on {layout.names[flat[0]]} the posterior has no mode, so it may be improper. Use "
            "proper priors, such as the defaults."
        )


def sample(model: Any, seed: int, **options: Any) -> Posterior:
    _check_proper(model._spec)
    from bayes_pjsb.bayes import sampling

    chains = sampling.sample(routes.regression(model._spec), random_seed=seed, **options)
    posterior = Posterior(model, chains, seed, options)
    posterior._warn()
    return posterior


@np.errstate(all="ignore")
def prior_quantiles(
    spec: Specification, new: Any, effects: str, q: float, draws: int, seed: int
) -> pd.DataFrame:
    from bayes_pjsb.bayes.inference_data import prior_draws

    rows, quantile = read_rows(spec, new, effects), quantities(spec, "quantile", q)[q]
    ensemble = Ensemble.of_draws(spec.layout, prior_draws(routes.regression(spec), draws, seed), seed)
    values = np.empty((len(rows.cases), draws))
    for run in ensemble.runs(rows.cases):
        (values[run],) = ensemble.measure(quantile, rows.cases.take(run))
    return pd.DataFrame(rows.filled(values.T).T, index=rows.index, columns=pd.RangeIndex(draws, name="draw"))
