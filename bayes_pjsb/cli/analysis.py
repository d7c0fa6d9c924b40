"""Building and fitting a model from the settings that flags or a TOML file give."""

import sys
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayes_pjsb.api.model import Model
from bayes_pjsb.api.result import Result
from bayes_pjsb.checks import check_choice
from bayes_pjsb.cli.settings import ERRORS, MODEL, READING, SAMPLER, SEED, given
from bayes_pjsb.errors import SpecError, option
from bayes_pjsb.io.reader import read_table
from bayes_pjsb.priors.priors import Prior
from bayes_pjsb.progress import waiting
from bayes_pjsb.tables import select

METHODS = ("ml", "map", "find_map", "nuts")


def _prior(name: str, setting: Any) -> Any:
    """A prior from its TOML table. A word such as "flat" is left for `Model` to read."""
    if not isinstance(setting, dict):
        return setting
    if "dist" not in setting:
        raise SpecError(f'The prior of {name} needs the name of its distribution, such as dist = "Normal".')
    return Prior(setting["dist"], **{key: value for key, value in setting.items() if key != "dist"})


def table_of(settings: Mapping[str, Any]) -> pd.DataFrame:
    """The table that `data` or `dataset` names. Any `index` column names its rows, and stays a column."""
    if (settings.get("data") is None) == (settings.get("dataset") is None):
        raise SpecError('Name the table once: by data = "path" or by dataset = "engel".')
    if settings.get("data") is not None:
        with waiting("Reading"):
            table = read_table(settings["data"], **given(settings, READING))
    else:
        from bayes_pjsb.datasets import LOADERS

        table = LOADERS[check_choice("dataset", settings["dataset"], LOADERS)]()
    index = settings.get("index")
    return table if index is None else table.set_index(select(table, [index])[index])


def _is_word(setting: Any, word: str) -> bool:
    """Whether the setting is this word, in any letter case."""
    return isinstance(setting, str) and setting.casefold() == word


def model_of(settings: Mapping[str, Any], table: pd.DataFrame) -> Model:
    """The model that the settings describe."""
    options = given(settings, MODEL)
    if isinstance(options.get("priors"), dict):
        options["priors"] = {name: _prior(name, setting) for name, setting in options["priors"].items()}
    if "censor" in options:
        # Neither a shell nor TOML has a None.
        options["censor"] = tuple(None if _is_word(end, "none") else end for end in options["censor"])
    return Model(settings["formula"], table, **options)


def check_used(settings: Mapping[str, Any], method: str | None) -> None:
    """Refuse a setting that this method would ignore."""
    unused = list(given(settings, ERRORS if method == "nuts" else SAMPLER))
    priors = settings.get("priors")
    if method in (None, "ml") and priors is not None and not _is_word(priors, "flat"):
        unused.append("priors")
    if unused:
        raise SpecError(
            f"{option(unused[0])} has no effect with the method {method or 'ml'}. Change one of them."
        )


def result_of(settings: Mapping[str, Any]) -> Result:
    """The fit or posterior that the settings ask for."""
    method = check_choice("method", settings["method"], METHODS) if settings.get("method") else None
    check_used(settings, method)
    model = model_of(settings, table_of(settings))
    if method == "nuts":
        return model.sample(progressbar=sys.stderr.isatty(), **given(settings, SAMPLER | SEED))
    if method == "find_map":
        return model.find_MAP(**given(settings, ERRORS))
    return model.fit(method, **given(settings, ERRORS))
