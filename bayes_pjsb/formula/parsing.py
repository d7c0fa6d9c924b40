"""A formula's text, taken apart: the response, and each part's terms, offsets, smooths and groups."""

import functools
import keyword
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from math import inf
from typing import Any

from bayes_pjsb.errors import SpecError
from bayes_pjsb.formula import limits
from bayes_pjsb.formula.algebra import SHAPE, Terms, masked, number, read_terms, split
from bayes_pjsb.formula.expression import QUOTED, Expression

PARTS = ("quantile", "dispersion", "boundary")


@dataclass(frozen=True)
class SmoothTerm:
    """A smooth term, `s(variable, k=, by=, smoothness=)`.

    `linear` labels the ordinary terms that hold its straight part. It is a `deviation` if it has a `by` and stands
    beside s(variable).
    """

    variable: Expression
    k: int | None
    by: Expression | None
    smoothness: float | None
    linear: tuple[str, ...] = ()
    deviation: bool = False

    @property
    def variable_name(self) -> str:
        return self.variable.column or self.variable.text

    @property
    def by_name(self) -> str | None:
        return None if self.by is None else self.by.column or self.by.text

    def name(self, level: str | None) -> str:
        """What its smooth is called, such as s(x):g[a] for a level of a factor `by`."""
        name = f"s({self.variable_name})"
        if self.by is not None:
            name += f":{self.by_name}"
        return name if level is None else f"{name}[{level}]"


@dataclass(frozen=True)
class GroupTerm:
    """A group term, `(terms | by)`, where `by` is one column or several whose combinations are the groups."""

    terms: Terms
    by: tuple[str, ...]


@dataclass(frozen=True)
class FormulaPart:
    terms: Terms
    offsets: tuple[Expression, ...]
    groups: tuple[GroupTerm, ...]
    smooths: tuple[SmoothTerm, ...]

    def expressions(self, groupings: bool = True) -> Iterator[Expression]:
        """All that it computes from the data, with the columns that name groups if `groupings`."""
        yield from self.terms.factors.values()
        yield from self.offsets
        for smooth in self.smooths:
            yield from filter(None, (smooth.variable, smooth.by))
        for group in self.groups:
            yield from group.terms.factors.values()
            if groupings:
                yield from (Expression(f"C(`{name}`)") for name in group.by)

    def idle_powers(self) -> Iterator[tuple[str, str]]:
        for terms in (self.terms, *(group.terms for group in self.groups)):
            yield from terms.idle_powers


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `ends` are those of a response written as interval(lo, hi)."""

    text: str
    response: Expression
    parts: dict[str, FormulaPart]
    ends: tuple[Expression, Expression] | None = None

    def covariates(self) -> list[Expression]:
        return [expression for part in self.parts.values() for expression in part.expressions()]


def _arguments(call: str) -> list[str]:
    return split(call.partition("(")[2][:-1], ",")


def _as_factor(expression: Expression) -> str:
    """An expression as one factor of a term."""
    if expression.column:
        return f"`{expression.column}`"
    return expression.text if expression.is_call else f"I({expression.text})"


def _factor_label(expression: Expression) -> str:
    """The label that an expression has among a formula's factors."""
    return next(iter(read_terms(_as_factor(expression)).factors), "")


def _smooth(text: str) -> SmoothTerm:
    variable, *rest = _arguments(text)
    options = {}
    for argument in rest:
        name, *value = split(argument, r"(?<![=<>!])=(?!=)")
        if len(value) != 1:
            raise SpecError(
                f"{text} must have one variable. Write s(x) + s(z), or name the option: s(x, k=20)."
            )
        if name not in ("k", "by", "smoothness") or name in options:
            raise SpecError(
                f"{text} has an unknown or repeated option, {name!r}. It takes k, by and smoothness."
            )
        options[name] = value[0]
    if not variable or re.match(r"\w+ *=(?!=)", variable):
        raise SpecError(f"{text} needs a variable first, as in s(x, k=20).")
    least, most = limits.SMOOTH_BASIS
    k, smoothness = (number(options[name]) if name in options else None for name in ("k", "smoothness"))
    if k is not None and not (least <= k <= most and k.is_integer()):
        raise SpecError(f"In {text}, k must be a whole number from {least} to {most}.")
    if smoothness is not None and not 0 < smoothness < inf:
        raise SpecError(
            f"In {text}, smoothness must be a positive number. Leave it out to have it estimated."
        )
    by = Expression(options["by"]) if "by" in options else None
    return SmoothTerm(Expression(variable), None if k is None else int(k), by, smoothness)


def _straight_part(smooth: SmoothTerm) -> str:
    x = _as_factor(smooth.variable)
    return x if smooth.by is None else f"{_as_factor(smooth.by)} + {x}:{_as_factor(smooth.by)}"


def _with_linear(smooths: list[SmoothTerm], terms: Terms) -> Iterator[SmoothTerm]:
    """Each smooth with the labels of its straight part, as they are among the terms."""
    seen = []
    for smooth in smooths:
        x = _factor_label(smooth.variable)
        by = [] if smooth.by is None else [_factor_label(smooth.by)]
        if [x] == by:
            raise SpecError(f"The smooth of {x!r} cannot be by itself. Give by= a factor, or leave it out.")
        if (x, by) in seen:
            raise SpecError(f"The smooth of {x!r} is repeated in one part of the formula. Keep one.")
        seen.append((x, by))
        linear = tuple(term.label for term in terms.products if set(term.factors) == {x, *by})
        if not linear:
            raise SpecError(f"The smooth of {x!r} includes its straight part, so that cannot be subtracted.")
        shared = any(other.by is None and other.variable_name == smooth.variable_name for other in smooths)
        yield replace(smooth, linear=linear, deviation=shared and smooth.by is not None)


def _group_terms(text: str) -> Iterator[GroupTerm]:
    left, *right = split(text, r"\|")
    if len(right) != 1 or not left:
        raise SpecError(
            f"Cannot read the group term ({text}). Write (1 | g) or (1 + x | g); "
            "for uncorrelated effects, (1 | g) + (0 + x | g)."
        )
    terms = read_terms(left)
    by = []
    for level in split(right[0], "/"):
        for name in split(level, ":"):
            column = Expression(name).column
            if column is None:
                raise SpecError(f"The groups in ({text}) must be columns, such as g, a:b or a/b.")
            by.append(column)
        yield GroupTerm(terms, tuple(by))


# Selection and cross-validation read one formula many times.
@functools.lru_cache(maxsize=64)
def _part(text: str, rest: tuple[str, ...]) -> FormulaPart:
    if not text:
        raise SpecError(f"A part of the formula is empty; write 1 for a constant. {SHAPE}")
    fixed: list[str] = []
    offsets = []
    groups: list[GroupTerm] = []
    smooths = []
    for piece in filter(None, split(text, r"(?=[+-])")):
        term = piece.lstrip("+-").strip()
        outline = masked(term)
        offset = re.fullmatch(r"offset *\(_*\)", outline)
        grouped = re.fullmatch(r"\(_*\)", outline) and "|" in masked(term[1:-1])
        smooth = re.fullmatch(r"s *\(_*\)", outline)
        if piece.startswith("-") and smooth:
            raise SpecError(f"Cannot subtract {term} in a formula. Leave it out.")
        if piece.startswith("-") and (offset or grouped or term == "."):
            raise SpecError(f"Cannot subtract {term} in a formula. For a negative offset, write offset(-x).")
        if offset:
            offsets.append(Expression(term.partition("(")[2][:-1]))
        elif smooth:
            smooths.append(_smooth(term))
            fixed.append(f"+ {_straight_part(smooths[-1])}")
        elif grouped:
            groups.extend(_group_terms(term[1:-1]))
        elif term == ".":
            fixed.extend(f"+ `{name}`" for name in rest)
        else:
            fixed.append(piece)
    terms = read_terms(" ".join(fixed).removeprefix("+").strip() or "1")
    part = FormulaPart(terms, tuple(offsets), tuple(groups), tuple(_with_linear(smooths, terms)))
    for expression in part.expressions():
        if "s" in expression.functions:
            raise SpecError(
                f"A smooth must be a term by itself, but {expression.text!r} has one in an interaction, a function "
                "or a group term. Write x + s(z), or s(z, by=g) for a curve in each level."
            )
    return part


def _sides(text: Any, option: str, example: str) -> list[str]:
    if not isinstance(text, str):
        raise SpecError(f"{option} must be text, such as {example!r}, not a {type(text).__name__}.")
    if len(text) > limits.FORMULA_LENGTH:
        raise SpecError(
            f"{option} has {len(text):,} characters, and the limit is {limits.FORMULA_LENGTH:,}. Shorten it."
        )
    return split(re.sub(r"[\r\n\t]", " ", text), "~")


def _response(text: str) -> tuple[Expression, tuple[Expression, Expression] | None]:
    if not re.fullmatch(r"interval *\(_*\)", masked(text)):
        return Expression(text), None
    arguments = _arguments(text)
    if len(arguments) != 2 or not all(arguments):
        raise SpecError(f"{text} must have two ends, the lower first: interval(lo, hi).")
    low, high = map(Expression, arguments)
    both = ", ".join(f"`{end.column}`" if end.column else end.text for end in (low, high))
    return Expression(f"({both})", text), (low, high)


def _alpha_terms(alpha_formula: Any) -> str:
    *left, terms = _sides(alpha_formula, "alpha_formula", "x + g")
    if left not in ([], [""]) or not terms or len(split(terms, r"\|")) > 1:
        raise SpecError(f"alpha_formula must be terms alone, such as 'x + g', not {alpha_formula!r}.")
    return terms


def parse(text: str, columns: Collection[str] = (), alpha_formula: str | None = None) -> Formula:
    """Read a formula without evaluating any of it. A lone '.' stands for `columns`, less the response's."""
    sides = _sides(text, "The formula", "y ~ x")
    if len(sides) != 2 or not sides[0]:
        raise SpecError(f"The formula {text!r} needs a response and one '~'. {SHAPE}")
    pieces = split(sides[1], r"\|")
    if len(pieces) > len(PARTS):
        raise SpecError(f"The formula has {len(pieces)} parts after '~'. {SHAPE}")
    written = dict(zip(PARTS, pieces, strict=False))
    if alpha_formula is not None:
        written["shape"] = _alpha_terms(alpha_formula)
    response, ends = _response(sides[0])
    used = response.columns(columns)
    rest = tuple(name for name in columns if name not in used)
    formula = Formula(text, response, {name: _part(piece, rest) for name, piece in written.items()}, ends)
    for end in ends or (response,):
        if end.column and any(end.column in term.columns(columns) for term in formula.covariates()):
            raise SpecError(f"The response {end.column!r} is also among the terms. Take it out of them.")
    return formula


def check_listed(text: str, alpha_formula: str | None = None) -> None:
    """Refuse a formula that calls anything but the listed transforms."""
    formula = parse(text, (), alpha_formula)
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
