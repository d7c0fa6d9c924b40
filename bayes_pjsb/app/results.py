"""What the command line prints and writes."""

import json
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from bayes_pjsb.api.result import Result
from bayes_pjsb.data.formula import check_listed
from bayes_pjsb.errors import SpecError
from bayes_pjsb.output import csv_text

# How to write each file, by its name.
Files: TypeAlias = dict[str, Callable[[Path], object]]


def as_json(result: Result) -> str:
    """What is undefined, such as a posterior's llf or a failed fit's SEs, is null."""

    def number(value: float) -> float | None:
        return value if math.isfinite(value) else None

    record: dict[str, Any] = {
        "params": {name: number(value) for name, value in result.params.items()},
        "bse": {name: number(value) for name, value in result.bse.items()},
        "llf": number(getattr(result, "llf", math.nan)),
        "nobs": result.nobs,
        "converged": result.converged,
    }
    return json.dumps(record, indent=2)


def table_text(table: pd.DataFrame, label: str) -> str:
    """As CSV, with the index first. `label` heads it if it has no name that is free."""
    names = [name if name is not None and name not in table else label for name in table.index.names]
    return csv_text(table.reset_index(names=names, allow_duplicates=True))


def _cases(result: Result) -> pd.DataFrame:
    table = result.predict()
    table.insert(0, "observed", result._spec.design.y)
    table["residual"] = result.residuals().to_numpy()
    return table.assign(**result.influence().to_dict("list"))


def standard_files(result: Result) -> Files:
    from bayes_pjsb.app.report import report

    def csv(table: Callable[[], pd.DataFrame], label: str) -> Callable[[Path], object]:
        return lambda path: path.write_text(table_text(table(), label), encoding="utf-8")

    return {
        "result.pjsb": result.save,
        "coefficients.csv": csv(lambda: result.summary().to_frame(), "parameter"),
        "cases.csv": csv(
            lambda: _cases(result) if result.converged else pd.DataFrame(columns=["observed"]), "row"
        ),
        "report.html": lambda path: report(result, path),
    }


def check_writable(folder: Path, formula: str) -> None:
    """Fail before the work, not after it."""
    check_listed(formula)
    try:
        tempfile.TemporaryFile(dir=_existing(folder)).close()
    except OSError as error:
        raise SpecError(f"Cannot write in '{folder}': {error.strerror}. Choose another folder.") from None


def _existing(folder: Path) -> Path:
    return next(path for path in (folder, *folder.absolute().parents) if path.exists())


def write_folder(folder: Path, files: Files) -> None:
    """Write all the files aside and then move them in, so that an interruption leaves the folder as it was."""
    with tempfile.TemporaryDirectory(prefix=".bayes-pjsb-", dir=_existing(folder)) as aside:
        for name, write in files.items():
            write(Path(aside, name))
        folder.mkdir(parents=True, exist_ok=True)
        for name in files:
            Path(aside, name).replace(folder / name)
