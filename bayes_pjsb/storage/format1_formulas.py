"""Formulas in files of format 1, respelt so that they mean what they meant when they were saved.

There, a column `1` beside the intercept was taken for it, and a name in backticks inside a call gave its
backticks to every other use of it in that call, which shows in the coefficient's name.
"""

import re
from collections.abc import Sequence
from typing import Any

import formulaic
from formulaic.parser import DefaultFormulaParser

from bayes_pjsb.formula.algebra import masked, read_terms, split
from bayes_pjsb.formula.expression import Expression

_SPELLING = {"literal": "{}", "lookup": "`{}`", "python": "{{{}}}"}


def _spelt_out(terms: Any) -> str:
    intercept = any(f.expr == "1" and f.eval_method.value == "literal" for t in terms for f in t.factors)
    products = [
        ":".join(
            _SPELLING[factor.eval_method.value].format(factor.expr)
            for factor in term.factors
            if not (intercept and factor.expr == "1")
        )
        for term in terms
    ]
    return " + ".join(["1" if intercept else "0", *filter(None, products)])


def _part(text: str, rest: Sequence[str]) -> str:
    fixed, others = list[str](), []
    for piece in filter(None, split(text, r"(?=[+-])")):
        term = piece.lstrip("+-").strip()
        if re.fullmatch(r"offset *\(_*\)", masked(term)):
            others.append(term)
        elif re.fullmatch(r"\(_*\)", masked(term)) and "|" in masked(term[1:-1]):
            left, right = split(term[1:-1], r"\|")
            respelt = _part(left, ())
            others.append(term if respelt == left else f"({respelt} | {right})")
        else:
            fixed.extend([f"+ `{name}`" for name in rest] if term == "." else [piece])
    written = " ".join(fixed).removeprefix("+").strip() or "1"
    # Reading it the present way first holds it to the limits.
    now = read_terms(written)
    then = _spelt_out(formulaic.SimpleFormula(DefaultFormulaParser().get_terms(written).root))
    unchanged = read_terms(then).products == now.products and all(term in text for term in others)
    return text if unchanged else " + ".join([then, *others])


def as_released(formula: str, columns: Sequence[str]) -> str:
    """The formula as it must be written now, given the columns saved with it. Nearly all are unchanged."""
    response, right = split(re.sub(r"[\r\n\t]", " ", formula), "~")
    used = Expression(response).columns(columns)
    parts = split(right, r"\|")
    respelt = [_part(part, [name for name in columns if name not in used]) for part in parts]
    return formula if respelt == parts else f"{response} ~ {' | '.join(respelt)}"
