"""Checks of options. Each returns the value in its plain form, or says what is wrong with it."""

import numbers
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from bayes_pjsb.errors import SpecError, nearest

# The most random values that one call returns, which take 800 MB.
MOST_VALUES = 10**8


def check_choice(option: str, value: object, choices: Collection[str]) -> str:
    """The choice that the value names, whatever its letter case."""
    if isinstance(value, str):
        if value in choices:
            return value
        alike = [choice for choice in choices if choice.casefold() == value.casefold()]
        if len(alike) == 1:
            return alike[0]
    listed = ", ".join(map(repr, choices))
    raise SpecError(f"Unknown {option} {value!r}. Choose from {listed}.{nearest(value, choices)}")


def one_or_several(option: str, values: Any) -> list[Any]:
    """The values as a list."""
    several = isinstance(values, Iterable) and not isinstance(values, str)
    listed = list(values) if several else [values]
    if not listed:
        raise SpecError(f"No {option} is given. Pass at least one, or leave the option out.")
    return listed


def check_choices(option: str, values: Any, choices: Collection[str]) -> list[str]:
    """One of the choices or several, as a list without repeats. None stands for all."""
    chosen = one_or_several(option, choices if values is None else values)
    return list(dict.fromkeys(check_choice(option, value, choices) for value in chosen))


def check_probability(option: str, value: Any) -> float:
    """The value, if it is a number strictly between 0 and 1."""
    real = isinstance(value, numbers.Real)
    if real and 0 < float(value) < 1:
        return float(value)
    shown = str(value) if real else repr(value)
    message = f"{option} must be a number strictly between 0 and 1, not {shown}."
    if real and 1 < value < 100:
        message += f" For {value:g}%, pass {option}={value / 100:g}."
    raise SpecError(message)


def check_probabilities(option: str, values: Any) -> list[float]:
    """One probability or several, as a list."""
    return [check_probability(option, value) for value in one_or_several(option, values)]


def check_count(option: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """The value, if it is a whole number from `least` to `most`."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise SpecError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    if most is not None:
        check_limit(option, int(value), most, "Pass a smaller number.")
    return int(value)


def check_limit(what: str, size: int, most: int, remedy: str) -> None:
    """Refuse a size that is past its limit, before any memory is taken for it."""
    if size > most:
        shown = f"{size:,}" if size < 10**18 else "larger still"
        raise SpecError(f"{what} may be at most {most:,}, but is {shown}. {remedy}")


def check_seed(value: Any) -> int:
    """A seed as a whole number: the one given, one drawn from a generator, or a fresh one for None."""
    if value is None or isinstance(value, np.random.Generator):
        return int(np.random.default_rng(value).integers(2**31))
    return check_count("random_seed", value, 0)
