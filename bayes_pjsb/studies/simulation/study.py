"""Simulation studies of the estimators: the paper's, or any other."""

import os
from collections import defaultdict
from collections.abc import Mapping
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array, chunks
from bayes_pjsb.checks import check_choice, check_choices, check_count, check_probability, check_seed
from bayes_pjsb.errors import SpecError
from bayes_pjsb.family.kernels import KERNELS
from bayes_pjsb.family.links import LINKS
from bayes_pjsb.studies.execution import BATCH_VALUES, as_finished
from bayes_pjsb.studies.simulation.cell import Cell
from bayes_pjsb.studies.simulation.checkpoint import Checkpoint
from bayes_pjsb.studies.simulation.paper_design import paper_design
from bayes_pjsb.studies.simulation.performance import performance

METHODS = ("ml", "map")
_BATCH = 250


def _cells(design: Any, narrowing: dict[str, Any], fitted: dict[str, Any], seed: int) -> list[Cell]:
    given = [option for option, value in narrowing.items() if value is not None]
    if design is None:
        design = paper_design(**narrowing, seed=seed)
    elif given:
        raise SpecError(
            f"{given[0]}= picks among the paper's cells. Leave it out: your models set their own."
        )
    if not isinstance(design, Mapping) or not design or len(set(map(str, design))) < len(design):
        raise SpecError(
            "design must be a dict from different names to a model and its true values, such as "
            '{"mine": (fit.model, fit.params)}.'
        )
    changes = {
        option: check_choice(f"fit_{option}", fitted[option], choices)
        for option, choices in (("kernel", KERNELS), ("link", LINKS))
        if fitted[option] is not None
    }
    return [Cell.of(name, entry, changes) for name, entry in design.items()]


def _table(cell: Cell, methods: list[str], batches: dict[int, Array]) -> pd.DataFrame:
    fits = np.concatenate([batches[batch] for batch in sorted(batches)], axis=2)
    labels = cell.facts()
    truth = cell.targets()
    tables = [
        pd.DataFrame({**labels, "method": method, **performance(found, truth)})
        for method, found in zip(methods, fits, strict=True)
    ]
    return pd.concat(tables, ignore_index=True)


def simulate_study(
    design: Mapping[Any, Any] | None = None,
    *,
    replicates: int = 5000,
    methods: Any = METHODS,
    kernels: Any = None,
    links: Any = None,
    q: Any = None,
    n: Any = None,
    fit_kernel: str | None = None,
    fit_link: str | None = None,
    level: float = 0.95,
    random_seed: Any = 0,
    folder: str | os.PathLike[str] | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Draw many samples from known models, fit each, and measure how well the estimators do.

    Parameters
    ----------
    design
        A dict from each cell's name to a `Model` and its true values, such as ``(fit.model, fit.params)``.
        The model gives the covariates, the distribution and the priors; its response is replaced by simulated ones.
        By default, the paper's 36 cells.
    replicates
        Samples in each cell.
    methods
        "ml", "map" or both. They see the same samples.
    kernels, links, q, n
        One value or several, to run only those of the paper's cells. `n` may be any sample size.
    fit_kernel, fit_link
        Fit this in place of the true one. A parameter that then means something else has no `truth`, and
        three rows are added for the quantile itself: at a low, a middle and a high case.
    level
        Of the Wald intervals whose coverage is measured.
    random_seed
        A whole number or a NumPy generator.
    folder
        Where finished cells are kept. The same call then runs only the rest.
    executor, progress
        As for `select`.

    Returns
    -------
    DataFrame
        A row for each cell, method and parameter, with `truth`, `mean`, `bias`, `sd`, `mean_se`, `coverage`
        and the share `converged`; the last five have their Monte Carlo errors in columns such as `bias_mcse`.
        `failed` counts the samples with no estimate, which the other measures leave out. None is drawn again.

    Examples
    --------
    >>> import bayes_pjsb as pj
    >>> table = pj.simulate_study(kernels="logistic", links="logit", q=0.5, n=100, replicates=50)
    >>> table.groupby("method")["failed"].max().to_dict()
    {'map': 0, 'ml': 0}
    """
    replicates = check_count("replicates", replicates, 2)
    level = check_probability("level", level)
    methods = check_choices("method", methods, METHODS)
    seed = check_seed(random_seed)
    narrowing = {"kernels": kernels, "links": links, "q": q, "n": n}
    cells = _cells(design, narrowing, {"kernel": fit_kernel, "link": fit_link}, seed)
    checkpoint = None
    tables = {}
    if folder is not None:
        settings = {"replicates": replicates, "methods": methods, "level": level, "seed": seed}
        settings |= {
            "fitted kernel or link": cells[0].changes,
            "cells": [cell.fingerprint() for cell in cells],
        }
        checkpoint = Checkpoint(folder, settings)
        tables = checkpoint.finished(len(cells))

    runs = [list(chunks(replicates, min(_BATCH, BATCH_VALUES // int(cell.model.nobs)))) for cell in cells]
    batches = {
        (position, batch): partial(cell.replicates, methods, level, run.stop - run.start, seed, batch)
        for position, cell in enumerate(cells)
        if position not in tables
        for batch, run in enumerate(runs[position])
    }
    places = list(batches)
    arrived: dict[int, dict[int, Array]] = defaultdict(dict)
    with closing(as_finished(list(batches.values()), "Simulating", executor, progress)) as finished:
        for place, fits in finished:
            position, batch = places[place]
            arrived[position][batch] = fits
            if len(arrived[position]) == len(runs[position]):
                tables[position] = _table(cells[position], methods, arrived.pop(position))
                if checkpoint is not None:
                    checkpoint.keep(position, tables[position])
    table = pd.concat([tables[position] for position in range(len(cells))], ignore_index=True)
    table.attrs["seed"] = seed
    return table
