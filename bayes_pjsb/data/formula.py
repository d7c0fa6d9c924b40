"""A formula's text, taken apart: the response, and each part's terms, offsets and group terms."""

import functools
import keyword
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from bayes_pjsb.data import limits
from bayes_pjsb.data.expression import QUOTED, Expression
from bayes_pjsb.errors import SpecError

PARTS = ("quantile", "dispersion", "boundary")
_SHAPE = "Write it as 'y ~ quantile terms | dispersion terms | boundary terms'; the last two are optional."


@dataclass(frozen=True)
class Terms:
    """Terms in formulaic's language, with the expression of each of their factors."""

    formula: Any
    factors: dict[str, Expression]


@dataclass(frozen=True)
class GroupTerm:
    """`(terms | by)`, where `by` is one column or several whose combinations are the groups."""

    terms: Terms
    by: tuple[str, ...]


@dataclass(frozen=True)
class FormulaPart:
    terms: Terms
    offsets: tuple[Expression, ...]
    groups: tuple[GroupTerm, ...]

    def expressions(self) -> Iterator[Expression]:
        yield from self.terms.factors.values()
        yield from self.offsets
        for group in self.groups:
            yield from group.terms.factors.values()
            yield from (Expression(f"C(`{name}`)") for name in group.by)


@dataclass(frozen=True)
class Formula:
    text: str
    response: Expression
    parts: dict[str, FormulaPart]

    def covariates(self) -> list[Expression]:
        return [expression for part in self.parts.values() for expression in part.expressions()]


def _masked(text: str) -> str:
    """The text with what is quoted or inside brackets blanked out, and its positions kept."""
    depth, kept = 0, []
    for character in QUOTED.sub(lambda match: "_" * len(match[0]), text):
        depth -= character in ")]}"
        if depth < 0 or character in "`'\"":
            raise SpecError(f"The formula has an unmatched {character} in {text!r}. Close or remove it.")
        kept.append("_" if depth else character)
        depth += character in "([{"
        if depth > limits.NESTING:
            raise SpecError(f"The formula nests brackets more than {limits.NESTING} deep. Simplify it.")
    if depth:
        raise SpecError(f"The formula has a bracket that is never closed in {text!r}. Close it.")
    return "".join(kept)


def _split(text: str, separator: str) -> list[str]:
    """The pieces between matches of `separator` outside quotes and brackets."""
    cuts = [0, *(end for match in re.finditer(separator, _masked(text)) for end in match.span()), len(text)]
    return [text[start:stop].strip() for start, stop in zip(cuts[::2], cuts[1::2], strict=True)]


def _expansion(node: Any) -> tuple[int, int]:
    """Upper bounds on the number of terms that formulaic would generate, and on their order."""
    if not hasattr(node, "operator"):
        return 1, 1
    symbol = node.operator.symbol
    counts, orders = zip(*map(_expansion, node.args), strict=True) if node.args else ((1,), (1,))
    if symbol in ("**", "^"):
        exponent = str(node.args[1])
        power = min(int(exponent), 64) if exponent.isdigit() and len(exponent) < 9 else 64
        count, order = max(counts[0], 2) ** power, orders[0] * power
    elif symbol in ("*", ":", "/", "in") and len(counts) == 2:
        count = counts[0] * counts[1] + (0 if symbol == ":" else sum(counts))
        order = orders[1] + orders[0] * (counts[0] if symbol == "/" else 1)
    else:
        count, order = sum(counts), max(orders)
    if count > limits.EXPANSION or order > limits.INTERACTION_ORDER:
        raise SpecError(
            f"The formula expands past the limits of {limits.EXPANSION:,} terms and "
            f"{limits.INTERACTION_ORDER} factors in an interaction. Lower the power, or list the terms you need."
        )
    return count, order


@functools.lru_cache(maxsize=128)
def _terms(text: str) -> Terms:
    try:
        if re.search(r"[*^:/%]", text):
            _expansion(DefaultFormulaParser().get_ast(text))
        formula = formulaic.SimpleFormula(DefaultFormulaParser().get_terms(text).root)
    except RecursionError:
        raise SpecError(
            "The formula has too many terms to read. Use fewer, or '.' for all columns."
        ) from None
    except SpecError:
        raise
    except (FormulaicError, SyntaxError, AttributeError, KeyError, TypeError, ValueError) as error:
        cause = re.split(r"\n|\(<unknown>", str(error))[0].strip().rstrip(".")
        raise SpecError(f"Cannot read the terms {text!r}: {cause}. {_SHAPE}") from None
    factors = {}
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method.value != "literal":
            lookup = factor.eval_method.value == "lookup"
            factors[factor.expr] = Expression(f"`{factor.expr}`" if lookup else factor.expr)
    return Terms(formula, factors)


def _group_terms(text: str) -> Iterator[GroupTerm]:
    left, *right = _split(text, r"\|")
    if len(right) != 1 or not left:
        raise SpecError(
            f"Cannot read the group term ({text}). Write (1 | g) or (1 + x | g); "
            "for uncorrelated effects, (1 | g) + (0 + x | g)."
        )
    terms, by = _terms(left), list[str]()
    for level in _split(right[0], "/"):
        for name in _split(level, ":"):
            if (column := Expression(name).column) is None:
                raise SpecError(f"The groups in ({text}) must be columns, such as g, a:b or a/b.")
            by.append(column)
        yield GroupTerm(terms, tuple(by))


def _part(text: str, rest: Collection[str]) -> FormulaPart:
    if not text:
        raise SpecError(f"A part of the formula is empty; write 1 for a constant. {_SHAPE}")
    fixed, offsets, groups = list[str](), [], list[GroupTerm]()
    for piece in filter(None, _split(text, r"(?=[+-])")):
        term = piece.lstrip("+-").strip()
        outline = _masked(term)
        offset = re.fullmatch(r"offset *\(_*\)", outline)
        grouped = re.fullmatch(r"\(_*\)", outline) and "|" in _masked(term[1:-1])
        if piece.startswith("-") and (offset or grouped or term == "."):
            raise SpecError(f"Cannot subtract {term} in a formula. For a negative offset, write offset(-x).")
        if offset:
            offsets.append(Expression(term.partition("(")[2][:-1]))
        elif grouped:
            groups.extend(_group_terms(term[1:-1]))
        elif term == ".":
            fixed.extend(f"+ `{name}`" for name in rest)
        else:
            fixed.append(piece)
    return FormulaPart(
        _terms(" ".join(fixed).removeprefix("+").strip() or "1"), tuple(offsets), tuple(groups)
    )


def parse(text: str, columns: Collection[str] = ()) -> Formula:
    """Read a formula without evaluating any of it. A lone '.' stands for `columns`, less the response's."""
    if not isinstance(text, str):
        raise SpecError(f"The formula must be text, such as 'y ~ x', not a {type(text).__name__}.")
    if len(text) > limits.FORMULA_LENGTH:
        raise SpecError(
            f"The formula has {len(text):,} characters, and the limit is {limits.FORMULA_LENGTH:,}. Shorten it."
        )
    sides = _split(re.sub(r"[\r\n\t]", " ", text), "~")
    if len(sides) != 2 or not sides[0]:
        raise SpecError(f"The formula {text!r} needs a response and one '~'. {_SHAPE}")
    pieces = _split(sides[1], r"\|")
    if len(pieces) > len(PARTS):
        raise SpecError(f"The formula has {len(pieces)} parts after '~'. {_SHAPE}")
    response = Expression(sides[0])
    used = response.columns(columns)
    rest = [name for name in columns if name not in used]
    parts = {name: _part(piece, rest) for name, piece in zip(PARTS, pieces, strict=False)}
    formula = Formula(text, response, parts)
    if response.column and any(response.column in term.columns(columns) for term in formula.covariates()):
        raise SpecError(f"The response {response.column!r} is also among the terms. Take it out of them.")
    return formula


def check_listed(text: str) -> None:
    """Refuse a formula that calls anything but the listed transforms."""
    formula = parse(text)
    for expression in (formula.response, *formula.covariates()):
        expression.check_listed()


def quoting_hint(text: object, columns: Collection[str]) -> str:
    """Advice to use backticks, if the formula spells out a column's name that needs them."""
    bare = QUOTED.sub(" ", str(text)[: limits.FORMULA_LENGTH])
    for name in columns:
        awkward = not name.isidentifier() and re.search(r"[^\W\d]", name) and name in bare
        if awkward or (keyword.iskeyword(name) and re.search(rf"\b{name}\b", bare)):
            return f" Put the column's name in backticks: `{name}`."
    return ""
