"""A folder that keeps a study's finished cells, so that an interrupted study can go on."""

import json
import os
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_pjsb import __version__
from bayes_pjsb.errors import DataError, SpecError, first
from bayes_pjsb.output import atomic


def _read(path: Path, remedy: str) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        content = None
    if not isinstance(content, dict):
        raise DataError(f"Cannot read '{path}' as part of a study. {remedy}.")
    return content


def _write(path: Path, content: dict[str, Any]) -> None:
    # JSON gives back every digit, and keeps a name such as "NA" or "1" as text.
    try:
        with atomic(path) as partial:
            partial.write_text(json.dumps(content), encoding="utf-8")
    except OSError as error:
        raise SpecError(f"Cannot write '{path}': {error.strerror}. Choose another folder.") from None


class Checkpoint:
    """A study's folder. Opening it records these settings there, or checks them against the recorded ones."""

    def __init__(self, folder: str | os.PathLike[str], settings: dict[str, Any]):
        self._folder = Path(folder).expanduser()
        path = self._folder / "study.json"
        settings = {"package version": __version__, **settings}
        if path.exists():
            saved = _read(path, "Choose another folder")
            changed = [name for name, value in settings.items() if saved.get(name) != value]
            if changed:
                raise SpecError(
                    f"'{folder}' holds a study with other settings: {first(changed, len(changed))}. "
                    "Repeat those of the first run, or choose another folder."
                )
            return
        if any(self._folder.glob("cell-*.json")):
            raise SpecError(f"'{folder}' holds cells of an unknown study. Choose another folder.")
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise SpecError(f"Cannot make the folder '{folder}': {error.strerror}. Choose another.") from None
        _write(path, settings)

    def _path(self, position: int) -> Path:
        return self._folder / f"cell-{position + 1:03}.json"

    def finished(self, cells: int) -> dict[int, pd.DataFrame]:
        """The tables that were kept, by their cell's position."""
        paths = {position: self._path(position) for position in range(cells)}
        remedy = "Delete it, and that cell is run again"
        return {
            position: pd.DataFrame(_read(path, remedy)) for position, path in paths.items() if path.exists()
        }

    def keep(self, position: int, table: pd.DataFrame) -> None:
        _write(self._path(position), table.to_dict("list"))
