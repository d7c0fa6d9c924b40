"""Linear combinations of named parameters, read from text such as "beta[a] - 2 * beta[b] = 1"."""

import ast
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import one_or_several
from bayes_pjsb.errors import SpecError, first, nearest


def _value(node: ast.expr, size: int) -> Array:
    """The weight of each of `size` parameters, then the constant. A parameter is written _0, _1 and so on."""
    match node:
        case ast.Name(name):
            return np.eye(1, size + 1, int(name[1:])).ravel()
        case ast.Constant(int() | float() as number):
            return np.append(np.zeros(size), float(number))
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
            return _value(operand, size) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, operator, right):
            a, b = _value(left, size), _value(right, size)
            match operator:
                case ast.Add():
                    return np.asarray(a + b)
                case ast.Sub():
                    return np.asarray(a - b)
                case ast.Mult() if not (a[:-1].any() and b[:-1].any()):
                    return np.asarray(a * b[-1] if a[:-1].any() else b * a[-1])
                case ast.Div() if b[-1] and not b[:-1].any():
                    return np.asarray(a / b[-1])
    raise SyntaxError


def _equations(text: Any, names: Sequence[str]) -> list[list[Array]]:
    """The sides of each of the equations, which commas separate."""
    if not isinstance(text, str):
        raise SpecError(f'Write the combination as text, such as "{names[0]} - {names[-1]}", not {text!r}.')
    # A name may hold any character, so names are taken out before the rest is parsed.
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pieces = re.split(rf"(?<![\w.])({known})(?![\w\[])", text)
    for piece in pieces[::2]:
        if unknown := re.search(r"(?<![\w.])[^\W\d]\w*(\[\S*\])?", piece):
            hint = nearest(unknown[0], names) or f" They include {first(names, 6)}."
            raise SpecError(f"{unknown[0]!r} in {text!r} is not one of the parameters.{hint}")
    pieces[1::2] = [f" _{names.index(name)} " for name in pieces[1::2]]
    try:
        sides = [
            [
                _value(ast.parse(side.strip(), mode="eval").body, len(names))
                for side in re.split("==?", equation)
            ]
            for equation in "".join(pieces).split(",")
        ]
        if np.isfinite(np.vstack([np.vstack(each) for each in sides])).all():
            return sides
    except (SyntaxError, ValueError, OverflowError, RecursionError):
        pass
    raise SpecError(
        f"Cannot read {text!r} as linear in the parameters. Add and subtract them, and multiply or divide by numbers."
    )


def combinations(texts: Any, names: Sequence[str]) -> tuple[list[str], Array, Array]:
    """The texts, and the matrix L and the constants c of their values L θ + c."""
    texts, rows = one_or_several("combination", texts), []
    for text in texts:
        match _equations(text, names):
            case [[row]] if row[:-1].any():
                rows.append(row)
            case _:
                raise SpecError(
                    f"{text!r} must be one sum of parameters, with no '='. For several, pass a list; to test "
                    "equations, use wald_test."
                )
    return texts, np.array(rows)[:, :-1], np.array(rows)[:, -1]


def restrictions(texts: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """L and c of the hypothesis L θ + c = 0, without the rows that others imply. A side alone is set to zero."""
    equations = [sides for text in one_or_several("hypothesis", texts) for sides in _equations(text, names)]
    chains = [sides if len(sides) > 1 else [*sides, 0 * sides[0]] for sides in equations]
    rows = np.array([a - b for sides in chains for a, b in pairwise(sides)])
    kept: list[int] = []
    unit = rows / np.fmax(np.abs(rows[:, :-1]).max(axis=1, keepdims=True), 1e-300)
    for j, row in enumerate(unit):
        shares = np.linalg.lstsq(unit[kept, :-1].T, row[:-1])[0]
        rest = row - shares @ unit[kept]
        if np.abs(rest[:-1]).max() > 1e-12:
            kept.append(j)
        elif abs(rest[-1]) > 1e-12 * np.abs(unit[:, -1]).max():
            raise SpecError(
                f"The equations of {texts!r} cannot all hold. Leave out the one that contradicts."
            )
    if not kept:
        raise SpecError(f"{texts!r} always holds, so there is nothing to test. Restrict a parameter.")
    return rows[kept, :-1], rows[kept, -1]
