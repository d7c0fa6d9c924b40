"""An analysis as plain settings, which come from flags or from a TOML file."""

import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_pjsb.api.model import Model
from bayes_pjsb.api.result import Result
from bayes_pjsb.checks import check_choice
from bayes_pjsb.data.files import read_table
from bayes_pjsb.data.table import select
from bayes_pjsb.errors import SpecError
from bayes_pjsb.estimation.priors import Prior

METHODS = ("ml", "map", "find_map", "nuts")
_MODEL = ("q", "family", "kernel", "link", "weights", "bounds", "boundary", "missing")
_READING = ("sep", "decimal", "thousands", "encoding", "header", "sheet", "na_values")
_SAMPLING = ("draws", "tune", "chains", "target_accept", "random_seed")
_ERRORS = ("cov", "groups")


def priors_from_text(text: str | None) -> Any:
    if text is None or text == "flat":
        return text
    try:
        return tomllib.loads(f"priors = {text}")["priors"]
    except (tomllib.TOMLDecodeError, RecursionError):
        raise SpecError(
            f"""Cannot read the priors {text!r}. Write flat, or such as '{{nu = {{dist = "Normal", sigma = 1}}}}'."""
        ) from None


def _prior(name: str, setting: Any) -> Any:
    if not isinstance(setting, dict):
        return setting
    if "dist" not in setting:
        raise SpecError(f'The prior of {name} needs the name of its distribution, such as dist = "Normal".')
    return Prior(setting["dist"], **{key: value for key, value in setting.items() if key != "dist"})


def indexed(table: pd.DataFrame, index: str | None) -> pd.DataFrame:
    """The table with its rows named by a column, which it keeps."""
    return table if index is None else table.set_index(select(table, [index])[index])


@dataclass(frozen=True)
class Analysis:
    """None leaves an option at the library's default."""

    formula: str
    data: Path | None = None
    dataset: str | None = None
    index: str | None = None
    q: float | None = None
    family: str | None = None
    kernel: str | None = None
    link: str | None = None
    priors: str | dict[str, Any] | None = None
    weights: str | None = None
    bounds: tuple[float, float] | None = None
    boundary: str | None = None
    missing: str | None = None
    method: str = "ml"
    cov: str | None = None
    groups: str | None = None
    draws: int | None = None
    tune: int | None = None
    chains: int | None = None
    target_accept: float | None = None
    random_seed: int | None = None
    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    na_values: str | float | tuple[str | float, ...] | None = None

    def _given(self, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def _table(self, folder: Path) -> pd.DataFrame:
        if (self.data is None) == (self.dataset is None):
            raise SpecError('Name the table once: by data = "path" or by dataset = "engel".')
        if self.data is not None:
            return read_table(folder / self.data.expanduser(), **self._given(_READING))
        from bayes_pjsb.datasets import LOADERS

        return LOADERS[check_choice("dataset", self.dataset, LOADERS)]()

    def run(self, folder: Path) -> Result:
        """A relative path to the data starts from `folder`."""
        sampled = check_choice("method", self.method, METHODS) == "nuts"
        unused = self._given(_ERRORS if sampled else _SAMPLING[:-1])
        if unused := unused | (
            self._given(("priors",)) if self.method == "ml" and self.priors != "flat" else {}
        ):
            raise SpecError(
                f"{next(iter(unused))} has no effect with the method {self.method}. Change one of them."
            )
        priors: Any = self.priors
        if isinstance(priors, dict):
            priors = {name: _prior(name, setting) for name, setting in priors.items()}
        model = Model(
            self.formula, indexed(self._table(folder), self.index), priors=priors, **self._given(_MODEL)
        )
        if sampled:
            return model.sample(progressbar=sys.stderr.isatty(), **self._given(_SAMPLING))
        if self.method == "find_map":
            return model.find_MAP(**self._given(_ERRORS))
        return model.fit(self.method, **self._given(_ERRORS))
