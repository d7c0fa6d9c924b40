"""Linear combinations of named parameters, read from text such as "beta[a] - 2 * beta[b] = 1"."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import one_or_several
from bayes_pjsb.errors import SpecError, first, nearest


def _renamed(text: Any, names: Sequence[str]) -> str:
    """The text with the parameters written _0, _1 and so on, since a name may hold any character."""
    if not isinstance(text, str):
        raise SpecError(f'Write the combination as text, such as "{names[0]} - {names[-1]}", not {text!r}.')
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pieces = re.split(rf"(?<![\w.])({known})(?![\w\[])", text)
    for piece in pieces[::2]:
        unknown = re.search(r"(?<![\w.])[^\W\d]\w*(\[\S*\])?", piece)
        if unknown:
            hint = nearest(unknown[0], names) or f" They include {first(names, 6)}."
            raise SpecError(f"{unknown[0]!r} in {text!r} is not one of the parameters.{hint}")
    pieces[1::2] = [f" _{names.index(name)} " for name in pieces[1::2]]
    return "".join(pieces)


def _equations(text: Any, names: Sequence[str]) -> Array:
    """The matrix [L c] of the text's equations L θ + c = 0."""
    from patsy import DesignInfo, PatsyError  # type: ignore[import-untyped,unused-ignore]

    # patsy reads neither "==" nor a number such as "2.".
    plain = re.sub(r"(?<=\d)\.(?!\d)", ".0", _renamed(text, names)).replace("==", "=")
    parameters = DesignInfo([f"_{j}" for j in range(len(names))])
    # patsy fails on empty text with an IndexError.
    with (
        suppress(PatsyError, IndexError, RecursionError),
        np.errstate(divide="ignore", over="ignore", invalid="ignore"),
    ):
        constraint = parameters.linear_constraint(plain)
        rows = np.hstack([constraint.coefs, -constraint.constants])
        if np.isfinite(rows).all():
            return rows
    raise SpecError(
        f"Cannot read {text!r} as linear in the parameters. Add and subtract them, and multiply or divide by "
        "numbers. Leave out an equation that always holds, or never does."
    )


def combinations(texts: Any, names: Sequence[str]) -> tuple[list[str], Array, Array]:
    """The texts, and the matrix L and the constants c of their values L θ + c."""
    texts = one_or_several("combination", texts)
    for text in texts:
        if re.search("[=,]", _renamed(text, names)):
            raise SpecError(
                f"{text!r} must be one sum of parameters, with no '='. For several, pass a list; to test "
                "equations, use wald_test."
            )
    rows = np.vstack([_equations(text, names) for text in texts])
    return texts, rows[:, :-1], rows[:, -1]


def restrictions(texts: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """L and c of the hypothesis L θ + c = 0, without the rows that others imply. A side alone is set to zero."""
    rows = np.vstack([_equations(text, names) for text in one_or_several("hypothesis", texts)])
    kept: list[int] = []
    unit = rows / np.abs(rows[:, :-1]).max(axis=1, keepdims=True)
    for j, row in enumerate(unit):
        shares = np.linalg.lstsq(unit[kept, :-1].T, row[:-1])[0]
        rest = row - shares @ unit[kept]
        if np.abs(rest[:-1]).max() > 1e-12:
            kept.append(j)
        elif abs(rest[-1]) > 1e-12 * np.abs(unit[:, -1]).max():
            raise SpecError(
                f"The equations of {texts!r} cannot all hold. Leave out the one that contradicts."
            )
    return rows[kept, :-1], rows[kept, -1]
