"""The package's errors and warnings, and the phrases that their messages share."""

import difflib
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable
from itertools import islice
from pathlib import Path
from types import FrameType
from typing import Any

_PACKAGE = str(Path(__file__).parent)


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
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def count(number: int, noun: str) -> str:
    """'1 row' or '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first(labels: Iterable[object], most: int = 3) -> str:
    """The first few labels, for a message."""
    return ", ".join(str(label) for label in islice(labels, most))


def nearest(word: object, known: Iterable[str]) -> str:
    """' Did you mean ...?' when a known word is close, else nothing."""
    spelling = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(str(word).casefold(), spelling, n=1)
    return f" Did you mean {spelling[close[0]]!r}?" if close else ""


def check_choice(option: str, value: object, choices: Collection[str]) -> str:
    """The value, if it is one of the choices."""
    if isinstance(value, str) and value in choices:
        return value
    listed = ", ".join(map(repr, choices))
    raise SpecError(f"Unknown {option} {value!r}. Choose from {listed}.{nearest(value, choices)}")


def check_probability(option: str, value: Any) -> float:
    """The value, if it is a number strictly between 0 and 1."""
    real = isinstance(value, numbers.Real)
    if real and 0 < float(value) < 1:
        return float(value)
    hint = f" For {value:g}%, pass {option}={value / 100:g}." if real and 1 < value < 100 else ""
    raise SpecError(
        f"{option} must be a number strictly between 0 and 1, not {value if real else repr(value)}.{hint}"
    )


def check_probabilities(option: str, values: Any) -> list[float]:
    """One probability or several, as a list."""
    several = isinstance(values, Iterable) and not isinstance(values, str)
    levels = [check_probability(option, value) for value in (values if several else [values])]
    if not levels:
        raise SpecError(f"{option} is empty. Pass at least one level, such as {option}=0.5.")
    return levels


def check_count(option: str, value: Any, least: int = 1) -> int:
    """The value, if it is a whole number of at least `least`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise SpecError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def check_seed(value: Any) -> int:
    """A seed as a whole number: the one given, one drawn from a generator, or a fresh one for None."""
    # Imported here so that the command line can name these errors without loading NumPy.
    import numpy as np

    if value is None or isinstance(value, np.random.Generator):
        return int(np.random.default_rng(value).integers(2**31))
    return check_count("random_seed", value, 0)
