"""Reading an analysis from a TOML file."""

import tomllib
from dataclasses import fields
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from bayes_pjsb.app.analysis import Analysis
from bayes_pjsb.data.formula import check_listed
from bayes_pjsb.errors import SpecError, nearest

LARGEST = 1_000_000


def read_settings(path: Path) -> dict[str, Any]:
    """The fields of an `Analysis`, checked. The formula is checked too, before anything evaluates it."""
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
    known = [field.name for field in fields(Analysis)]
    for key in settings:
        if key not in known:
            raise SpecError(
                f"Unknown key {key!r} in '{path}'.{nearest(key, known)} The keys are: {', '.join(known)}."
            )
    try:
        analysis = TypeAdapter(Analysis).validate_python(settings)
    except ValidationError as error:
        problem = error.errors()[0]
        raise SpecError(
            f"In '{path}', {problem['loc'][0]}: {problem['msg'].lower()}. Correct that key."
        ) from None
    check_listed(analysis.formula)
    return vars(analysis)
