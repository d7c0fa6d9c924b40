"""The commands that choose among models."""

import sys
from itertools import product
from pathlib import Path
from typing import Any

import click

from bayes_pjsb.cli.flags import FILE, NOT_CONVERGED, Command, flags
from bayes_pjsb.cli.settings import FORMULA, INDEX, MODEL, READING, SAMPLER, given
from bayes_pjsb.cli.workers import executor_for, worker_flags
from bayes_pjsb.options import Setting

_SELECTED = {
    "q": Setting("One level or several; each has its own ranking.  [default: 0.5]", float),
    **{name: Setting(f"Only this {name}; by default all.") for name in ("family", "kernel", "link")},
}
_COMPARED = ("formula", "alpha_formula", "family", "kernel", "link")


@click.command(cls=Command)
@click.argument("data", type=FILE)
@flags(FORMULA | {name: MODEL[name] for name in MODEL if name != "priors"} | _SELECTED, several=_SELECTED)
@click.option("--criterion", default="aic", metavar="NAME", help="aic (the default) or bic.")
@click.option(
    "--method", metavar="NAME", help="ml or map. By default ml, and map where that has no estimate."
)
@flags(INDEX | READING)
@worker_flags
def select(
    criterion: str, method: str | None, workers: int | None, scheduler: str | None, **settings: Any
) -> None:
    """Rank the families, kernels and links for the table in the file DATA.

    \b
    Example:
      bayes-pjsb select engel.csv --formula "share ~ log(income)" --q 0.1 0.5 0.9
    """
    from bayes_pjsb.cli.analysis import model_of, table_of
    from bayes_pjsb.cli.results import print_table
    from bayes_pjsb.studies import selection

    choices = [list(settings.pop(name)) or None for name in _SELECTED]
    model = model_of(settings, table_of(settings))
    with executor_for(workers, scheduler) as executor:
        table = selection.select(model, *choices, criterion=criterion, method=method, executor=executor)
    print_table(table)
    ranked = table.groupby("q")["rank"].count()
    sys.exit(0 if ranked.all() else NOT_CONVERGED)


def _candidates(settings: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The settings of each combination of the repeated flags, named by what sets it apart."""
    values: dict[str, list[Any]] = {}
    for name in _COMPARED:
        words = settings[name]
        if name not in ("formula", "alpha_formula"):
            words = [word.casefold() for word in words]
        values[name] = list(dict.fromkeys(words)) or [None]
    varied = [name for name in values if len(values[name]) > 1] or ["formula"]
    candidates = {}
    for combination in product(*values.values()):
        chosen = dict(zip(values, combination, strict=True))
        candidates["; ".join(chosen[name] for name in varied)] = settings | chosen
    return candidates


@click.command(cls=Command)
@click.argument("data", type=FILE)
@flags(FORMULA | MODEL, several=_COMPARED)
@click.option("--folds", default="5", metavar="N|COLUMN", help="How many (5), or the column that gives them.")
@click.option("--groups", "held_out", metavar="COLUMN", help="Hold out whole groups of this column.")
@click.option("--method", default="map", metavar="NAME", help="map (the default), ml or nuts.")
@click.option("--criterion", metavar="NAME", help="Rank by log_score (the default), crps or pinball.")
@click.option(
    "--pinball",
    type=float,
    multiple=True,
    default=(0.1, 0.5, 0.9),
    show_default=True,
    help="Levels of that loss.",
)
@click.option("--seed", "--random-seed", type=int, default=0, show_default=True, help="Fixes the folds.")
@flags(SAMPLER | INDEX | READING)
@worker_flags
@click.option("--out", type=FILE, help="Write every row's scores to this CSV file.")
def cross_validate(
    folds: str,
    held_out: str | None,
    method: str,
    criterion: str | None,
    pinball: tuple[float, ...],
    seed: int,
    workers: int | None,
    scheduler: str | None,
    out: Path | None,
    **settings: Any,
) -> None:
    """Score models on rows of DATA that were held out of their fits, and rank them.

    Every combination of the repeated flags is a model. A higher log_score is better, and a lower crps or pinball.

    \b
    Example:
      bayes-pjsb cross-validate engel.csv --formula "share ~ income" --formula "share ~ s(income)"
    """
    import pandas as pd

    from bayes_pjsb.checks import check_choice
    from bayes_pjsb.cli.analysis import METHODS, check_used, model_of, table_of
    from bayes_pjsb.cli.results import csv_file, flat, print_table
    from bayes_pjsb.studies import cross_validation
    from bayes_pjsb.studies.comparison import compare
    from bayes_pjsb.studies.held_out import LOSS_SIGNS

    method = check_choice("method", method, METHODS)
    check_used(settings, method)
    if criterion is not None:
        criterion = check_choice("criterion", criterion, LOSS_SIGNS)
    split = int(folds) if folds.isdecimal() else folds
    sampler = given(settings, SAMPLER)
    data = table_of(settings)
    models = {name: model_of(each, data) for name, each in _candidates(settings).items()}
    with csv_file(out) as write, executor_for(workers, scheduler) as executor:
        scores = {}
        for name, model in models.items():
            scores[name] = cross_validation.cross_validate(
                model, split, held_out, method, pinball, random_seed=seed, executor=executor, **sampler
            )
        table = compare(scores, criterion)
        rows = {name: flat(each, "row") for name, each in scores.items()}
        stacked = pd.concat(rows, names=["model"]).droplevel(1)
        write(flat(stacked, "scored model"))
    print_table(flat(table, "model"))
    sys.exit(NOT_CONVERGED if table["unscored"].any() else 0)
