"""Reading an analysis from a TOML file."""

import tomllib
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from bayes_pjsb.cli.settings import ANALYSIS
from bayes_pjsb.errors import SpecError, nearest
from bayes_pjsb.formula.parsing import check_listed

LARGEST = 1_000_000
_TYPES = {"data": Path, "dataset": str} | {name: setting.written for name, setting in ANALYSIS.items()}


def read_settings(path: Path) -> dict[str, Any]:
    """The settings of an analysis, checked. So are its formulas, before anything evaluates them."""
    if not path.is_file():
        raise SpecError(
            f"There is no file '{path}'. Give the path of a TOML analysis, such as models/engel.toml."
        )
    if path.stat().st_size > LARGEST:
        raise SpecError(
            f"'{path}' is larger than {LARGEST:,} bytes, too large for an analysis. Is it the data?"
        )
    try:
        settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except UnicodeDecodeError:
        raise SpecError(f"'{path}' is not UTF-8 text, as TOML must be. Save it as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise SpecError(
            f"'{path}' is not valid TOML: {error}. Write each setting as key = \"value\"."
        ) from None
    for key, value in settings.items():
        if key not in _TYPES:
            raise SpecError(
                f"Unknown key {key!r} in '{path}'.{nearest(key, _TYPES)} The keys are: {', '.join(_TYPES)}."
            )
        try:
            settings[key] = TypeAdapter(_TYPES[key]).validate_python(value)
        except ValidationError as error:
            raise SpecError(
                f"In '{path}', {key}: {error.errors()[0]['msg'].lower()}. Correct that key."
            ) from None
    if "formula" not in settings:
        raise SpecError(f"""'{path}' has no formula. Add one, such as formula = "y ~ x".""")
    check_listed(settings["formula"], settings.get("alpha_formula"))
    if "data" in settings:
        settings["data"] = path.parent / settings["data"].expanduser()
    return settings
