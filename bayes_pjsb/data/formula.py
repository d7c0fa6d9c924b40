"""A formula's text, taken apart: the response, and each part's terms, offsets, smooths and groups."""

import functools
import keyword
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from math import inf, nan, prod
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize

from bayes_pjsb.data import limits
from bayes_pjsb.data.expression import QUOTED, Expression
from bayes_pjsb.errors import SpecError

PARTS = ("quantile", "dispersion", "boundary")
_SHAPE = "Write it as 'y ~ quantile terms | dispersion terms | boundary terms'; the last two are optional."


@dataclass(frozen=True)
class Product:
    """One term: a number times factors, which are given by their labels. The intercept has none."""

    label: str
    factors: tuple[str, ...]
    scale: float


@dataclass(frozen=True)
class Terms:
    """Terms in the order of their columns, with the expression of each of their factors."""

    products: tuple[Product, ...]
    factors: dict[str, Expression]


@dataclass(frozen=True)
class SmoothTerm:
    """`s(variable, k=, by=, smoothness=)`. `linear` labels the ordinary terms that hold its straight part."""

    variable: Expression
    k: int | None
    by: Expression | None
    smoothness: float | None
    linear: tuple[str, ...]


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
    smooths: tuple[SmoothTerm, ...]

    def expressions(self, groupings: bool = True) -> Iterator[Expression]:
        """All that it computes from the data, with the columns that name groups if `groupings`."""
        yield from self.terms.factors.values()
        yield from self.offsets
        for smooth in self.smooths:
            yield from filter(None, (smooth.variable, smooth.by))
        for group in self.groups:
            yield from group.terms.factors.values()
            yield from (Expression(f"C(`{name}`)") for name in group.by if groupings)


@dataclass(frozen=True)
class Formula:
    """`ends` are those of a response written as interval(lo, hi)."""

    text: str
    response: Expression
    parts: dict[str, FormulaPart]
    ends: tuple[Expression, Expression] | None = None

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


def _aliased(text: str, names: list[str]) -> str:
    """The text with an alias for each name in backticks that formulaic misreads: a number, or one in a call."""
    calls = [(t.source_start, t.source_end) for t in tokenize(text) if t.kind.value == "python"]

    def alias(match: re.Match[str]) -> str:
        name = match[1]
        in_call = any(start <= match.start() <= end for start, end in calls)
        if name is None or not (in_call or re.fullmatch(r"[\d.]+", name)):
            return match[0]
        if name not in names:
            names.append(name)
        return f" _quoted_{names.index(name)}_ "

    return QUOTED.sub(alias, text)


@functools.lru_cache(maxsize=128)
def _terms(text: str) -> Terms:
    names: list[str] = []
    try:
        source = _aliased(text, names) if "`" in text else text
        if re.search(r"[*^:/%]", text):
            _expansion(DefaultFormulaParser().get_ast(source))
        formula = formulaic.SimpleFormula(DefaultFormulaParser().get_terms(source).root)
    except RecursionError:
        raise SpecError(
            "The formula has too many terms to read. Use fewer, or '.' for all columns."
        ) from None
    except SpecError:
        raise
    except (FormulaicError, SyntaxError, AttributeError, KeyError, TypeError, ValueError) as error:
        cause = re.split(r"\n|\(<unknown>", str(error))[0].strip().rstrip(".")
        raise SpecError(f"Cannot read the terms {text!r}: {cause}. {_SHAPE}") from None
    factors, products = dict[str, Expression](), []
    for term in formula:
        labels, shown, numbers = [], [], []
        for factor in term.factors:
            written = re.sub(r"_quoted_(\d+)_", lambda match: f"`{names[int(match[1])]}`", factor.expr)
            if factor.eval_method.value == "literal":
                numbers.append(_number(written))
                continue
            label = written.strip("`") if factor.eval_method.value == "lookup" else written
            factors[label] = Expression(f"`{label}`" if factor.eval_method.value == "lookup" else label)
            labels.append(label)
            shown.append(f"`{label}`" if ":" in label and factors[label].column else label)
        products.append(Product(":".join(shown) or "Intercept", tuple(labels), prod(numbers)))
    return Terms(tuple(products), factors)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return nan


def _arguments(call: str) -> list[str]:
    return _split(call.partition("(")[2][:-1], ",")


def _as_factor(expression: Expression) -> str:
    """An expression as one factor of a term."""
    if expression.column:
        return f"`{expression.column}`"
    return expression.text if expression.is_call else f"I({expression.text})"


def _smooth(text: str) -> SmoothTerm:
    variable, *rest = _arguments(text)
    options = {}
    for argument in rest:
        name, *value = _split(argument, r"(?<![=<>!])=(?!=)")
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
    k, smoothness = (_number(options[name]) if name in options else None for name in ("k", "smoothness"))
    if k is not None and not (least <= k <= most and k.is_integer()):
        raise SpecError(f"In {text}, k must be a whole number from {least} to {most}.")
    if smoothness is not None and not 0 < smoothness < inf:
        raise SpecError(
            f"In {text}, smoothness must be a positive number. Leave it out to have it estimated."
        )
    by = Expression(options["by"]) if "by" in options else None
    return SmoothTerm(Expression(variable), None if k is None else int(k), by, smoothness, ())


def _straight_part(smooth: SmoothTerm) -> str:
    x = _as_factor(smooth.variable)
    return x if smooth.by is None else f"{_as_factor(smooth.by)} + {x}:{_as_factor(smooth.by)}"


def _with_linear(smooths: list[SmoothTerm], terms: Terms) -> Iterator[SmoothTerm]:
    """Each smooth with the labels of its straight part, as they are among the terms."""
    seen = []
    for smooth in smooths:
        x, *by = (next(iter(_terms(_as_factor(e)).factors), "") for e in (smooth.variable, smooth.by) if e)
        if [x] == by:
            raise SpecError(f"The smooth of {x!r} cannot be by itself. Give by= a factor, or leave it out.")
        if (x, by) in seen:
            raise SpecError(f"The smooth of {x!r} is repeated in one part of the formula. Keep one.")
        seen.append((x, by))
        if not any(set(term.factors) == {x, *by} for term in terms.products):
            raise SpecError(f"The smooth of {x!r} includes its straight part, so that cannot be subtracted.")
        linear = tuple(term.label for term in terms.products if set(term.factors) in ({x}, {x, *by}))
        yield replace(smooth, linear=linear)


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
    fixed, offsets, groups, smooths = list[str](), [], list[GroupTerm](), []
    for piece in filter(None, _split(text, r"(?=[+-])")):
        term = piece.lstrip("+-").strip()
        outline = _masked(term)
        offset = re.fullmatch(r"offset *\(_*\)", outline)
        grouped = re.fullmatch(r"\(_*\)", outline) and "|" in _masked(term[1:-1])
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
    terms = _terms(" ".join(fixed).removeprefix("+").strip() or "1")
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
    return _split(re.sub(r"[\r\n\t]", " ", text), "~")


def _response(text: str) -> tuple[Expression, tuple[Expression, Expression] | None]:
    if not re.fullmatch(r"interval *\(_*\)", _masked(text)):
        return Expression(text), None
    arguments = _arguments(text)
    if len(arguments) != 2 or not all(arguments):
        raise SpecError(f"{text} must have two ends, the lower first: interval(lo, hi).")
    low, high = map(Expression, arguments)
    both = ", ".join(f"`{end.column}`" if end.column else end.text for end in (low, high))
    return Expression(f"({both})", text), (low, high)


def _alpha_terms(alpha_formula: Any) -> str:
    *left, terms = _sides(alpha_formula, "alpha_formula", "x + g")
    if left not in ([], [""]) or not terms or len(_split(terms, r"\|")) > 1:
        raise SpecError(f"alpha_formula must be terms alone, such as 'x + g', not {alpha_formula!r}.")
    return terms


def parse(text: str, columns: Collection[str] = (), alpha_formula: str | None = None) -> Formula:
    """Read a formula without evaluating any of it. A lone '.' stands for `columns`, less the response's."""
    sides = _sides(text, "The formula", "y ~ x")
    if len(sides) != 2 or not sides[0]:
        raise SpecError(f"The formula {text!r} needs a response and one '~'. {_SHAPE}")
    pieces = _split(sides[1], r"\|")
    if len(pieces) > len(PARTS):
        raise SpecError(f"The formula has {len(pieces)} parts after '~'. {_SHAPE}")
    written = dict(zip(PARTS, pieces, strict=False))
    if alpha_formula is not None:
        written["shape"] = _alpha_terms(alpha_formula)
    response, ends = _response(sides[0])
    used = response.columns(columns)
    rest = [name for name in columns if name not in used]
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
