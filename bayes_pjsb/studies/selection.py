"""Families, kernels and links ranked at each quantile."""

from functools import partial
from itertools import chain, product
from typing import Any

import pandas as pd

from bayes_pjsb.api.model import Model
from bayes_pjsb.checks import check_choice, check_choices, check_probabilities
from bayes_pjsb.errors import ConvergenceWarning, count, warn
from bayes_pjsb.family.family import Family
from bayes_pjsb.family.kernels import KERNELS
from bayes_pjsb.family.links import LINKS
from bayes_pjsb.family.parameters import FAMILIES
from bayes_pjsb.studies.execution import run_all
from bayes_pjsb.studies.refits import check_model, criteria, fits_along, why_unranked

CRITERIA = ("aic", "bic")


def _candidate(
    model: Model, choice: dict[str, str], levels: list[float], method: str | None
) -> list[dict[str, Any]]:
    """The rows of one family, kernel and link, one for each level."""
    rows = []
    for fit in fits_along(model.replace(**choice), levels, method):
        status = {
            "converged": fit.converged,
            "method": fit.method,
            "maxima": fit.maxima,
            "failure": why_unranked(fit),
        }
        rows.append({**choice, "q": fit.model.q, **criteria(fit), **status})
    return rows


def select(
    model: Model,
    q: Any = None,
    families: Any = None,
    kernels: Any = None,
    links: Any = None,
    *,
    criterion: str = "aic",
    method: str | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit every family, kernel and link, and rank them within each q.

    Parameters
    ----------
    model
        Gives the formula and the data.
    q
        A level or several; by default the model's. It is your question, so it is never selected.
    families, kernels, links
        A name or several; by default all.
    criterion
        "aic" or "bic".
    method
        As for `Model.fit`: by default maximum likelihood, and MAP for a model that has no ML estimate.
    executor
        A `concurrent.futures` executor or a Dask client. The result is the same without one.
    progress
        Whether to show a bar on standard error; by default in a terminal, once the work proves slow.

    Returns
    -------
    DataFrame
        A row for each model, best first within each q: `family`, `kernel`, `link`, `q`, `llf`, `aic`, `bic`,
        `converged`, `rank`, `difference` (from the best criterion at that q), `method`, `maxima` (how many its
        starts found) and `failure`. A fit that failed, or whose likelihood is unbounded, comes last with its
        cause and no rank.

    Examples
    --------
    >>> import bayes_pjsb as pj
    >>> model = pj.Model("share ~ log(income)", pj.datasets.load_engel())
    >>> table = pj.select(model, kernels="logistic", links=["logit", "cloglog"])
    >>> table["rank"].tolist()
    [1, 2, 3, 4]
    """
    check_model("select", model)
    criterion = check_choice("criterion", criterion, CRITERIA)
    if method is not None:
        method = check_choice("method", method, ("ml", "map"))
    levels = sorted(set(check_probabilities("q", model.q if q is None else q)))
    if families is None and model.alpha_formula is not None:
        families = [name for name in FAMILIES if Family(name).free_alpha]
    names = {
        "family": check_choices("family", families, FAMILIES),
        "kernel": check_choices("kernel", kernels, KERNELS),
        "link": check_choices("link", links, LINKS),
    }
    choices = (dict(zip(names, choice, strict=True)) for choice in product(*names.values()))
    batches = [partial(_candidate, model, choice, levels, method) for choice in choices]
    table = pd.DataFrame(chain.from_iterable(run_all(batches, "Selecting", executor, progress)))
    table = table.sort_values(["q", criterion], ignore_index=True)

    within_q = table.groupby("q")[criterion]
    after = table.columns.get_loc("converged") + 1
    table.insert(after, "rank", within_q.rank(method="min").astype("Int64"))
    table.insert(after + 1, "difference", table[criterion] - within_q.transform("min"))
    table.attrs["criterion"] = criterion
    failed = int(table["rank"].isna().sum())
    if failed:
        warn(
            f"{failed} of {count(len(table), 'fit')} did not converge or had an unbounded likelihood, and got no rank. "
            "The column 'failure' gives each cause and its remedy.",
            ConvergenceWarning,
        )
    return table
