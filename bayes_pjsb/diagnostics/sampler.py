"""A sampler's checks in plain words. Each returns the warnings, and then the checks that passed."""

import numpy as np
import pandas as pd

from bayes_pjsb.errors import count, first, in_python, option
from bayes_pjsb.prediction.chains import Chains
from bayes_pjsb.tables import case_name

MOST_RHAT = 1.01
LEAST_ESS = 400

Verdict = tuple[tuple[str, ...], tuple[str, ...]]


def check_chains(chains: Chains) -> Verdict:
    """The verdict on divergences, R-hat and the effective sample size."""
    failed = []
    passed = []
    if chains.divergences:
        failed.append(
            f"{chains.divergences:,} of {chains.size:,} draws ended in a divergence: the sampler could not follow "
            f"part of the posterior, so the results may be biased. Pass {option('target_accept', 0.99)}, "
            "or use tighter priors."
        )
    else:
        passed.append("no divergence")
    rhat = {name: np.nan_to_num(values[0], nan=np.inf).max() for name, values in chains.mixing.items()}
    # Among hundreds of group effects, one would pass the usual limit by chance.
    limits = {name: MOST_RHAT if values.shape[1] <= 100 else 1.02 for name, values in chains.mixing.items()}
    worst = max(rhat, key=lambda name: rhat[name] - limits[name])
    if chains.shape[0] == 1:
        failed.append(f"R-hat compares chains, so one chain cannot be checked. Use {option('chains', 4)}.")
    elif rhat[worst] > limits[worst]:
        failed.append(
            f"The chains disagree about {worst}: R-hat is {rhat[worst]:.3f}, and should be at most {limits[worst]}. "
            "Run longer, with more draws and tune; if that fails, the posterior may have several modes."
        )
    else:
        passed.append(f"the chains agree (R-hat at most {max(rhat.values()):.3f})")
    ess = {name: np.nan_to_num(values[1:]).min() for name, values in chains.mixing.items()}
    worst = min(ess, key=ess.__getitem__)
    if ess[worst] < LEAST_ESS:
        failed.append(
            f"The draws of {worst} are worth only {ess[worst]:.0f} independent ones (ESS), and intervals need "
            f"about {LEAST_ESS}. Ask for more draws."
        )
    else:
        passed.append(f"the draws are worth at least {ess[worst]:,.0f} independent ones (ESS)")
    if failed:
        return tuple(failed), ()
    return (), (f"Sampler checks passed: {'; '.join(passed)}.",)


def check_pareto(
    k: pd.Series, limit: float, unit: str = "case", frame: pd.DataFrame | None = None
) -> Verdict:
    """The verdict on the Pareto k values of PSIS-LOO."""
    high = k[k > limit].sort_values(ascending=False)
    if high.empty:
        return (), (f"Pareto k is at most {k.max():.2f}, within {limit:.2g}, so LOO can be trusted.",)
    names = first(case_name(label, frame) for label in high.index)
    message = (
        f"Pareto k is above {limit:.2g} for {count(len(high), unit)} (highest: {names}). Leaving such "
        f"a {unit} out changes the posterior so much that its LOO value is unreliable."
    ) + in_python(" loo(refit=True) computes it exactly.")
    return (message,), ()
