"""The package's errors and warnings, and the phrases that their messages share."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from types import FrameType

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
