"""The package's errors and warnings, and the phrases that their messages share."""

import difflib
import json
import shlex
import sys
import warnings
from collections.abc import Iterable
from contextvars import ContextVar
from itertools import islice
from types import FrameType
from typing import Literal

# This package, and those whose decorators and helpers stand between its frames.
_NOT_THE_USERS = {__package__, "contextlib", "dataclasses", "functools", "numpy"}

# How the reader of a message writes an option. The command line sets it.
SPELLING: ContextVar[Literal["python", "flags", "toml"]] = ContextVar("spelling", default="python")


class DataError(ValueError):
    """The data cannot be used as they are. The message names the cause and the remedy."""


class SpecError(ValueError):
    """An option, formula or prior is wrong. The message names the cause and the remedy."""


class ConvergenceWarning(UserWarning):
    """An optimiser or sampler did not reach a result that can be trusted."""


class DataWarning(UserWarning):
    """The data were used, but something about them deserves a look."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package, which is the one that the user wrote."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and str(frame.f_globals.get("__name__")).partition(".")[0] in _NOT_THE_USERS:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def count(number: int, noun: str) -> str:
    """A number with its noun, such as '1 row' or '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first(labels: Iterable[object], most: int = 3) -> str:
    """The first few labels, for a message."""
    return ", ".join(str(label) for label in islice(labels, most))


def nearest(word: object, known: Iterable[str]) -> str:
    """A spelling suggestion, ' Did you mean ...?', or an empty string if no known word is close."""
    spelling = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(str(word).casefold(), spelling, n=1)
    return f" Did you mean {spelling[close[0]]!r}?" if close else ""


def option(name: str, value: object = "") -> str:
    """An option as the reader would write it: bounds=(0, 100), --bounds 0 100 or bounds = [0, 100]."""
    if isinstance(value, tuple):
        given = value
    elif value == "":
        given = ()
    else:
        given = (value,)
    values = [int(each) if isinstance(each, float) and each.is_integer() else each for each in given]
    if SPELLING.get() == "flags":
        words = (shlex.quote("none" if each is None else str(each)) for each in values)
        return " ".join([f"--{name.replace('_', '-')}", *words])
    python = SPELLING.get() == "python"
    none = "None" if python else '"none"'
    text = ", ".join(none if each is None else json.dumps(each, ensure_ascii=False) for each in values)
    if len(values) > 1:
        text = f"({text})" if python else f"[{text}]"
    return f"{name}={text}" if python else f"{name} = {text}".removesuffix(" = ")


def in_python(advice: str, otherwise: str = "") -> str:
    """Advice that only Python can follow, or what a user of the command line gets instead."""
    return advice if SPELLING.get() == "python" else otherwise


def by_method(method: str) -> str:
    """How the reader asks for a method of estimation: "ml", "map" or "nuts"."""
    calls = {"ml": "fit()", "map": 'fit(method="map")', "nuts": "sample()"}
    return in_python(calls[method], option("method", method))
