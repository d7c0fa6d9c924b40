"""One Python expression of a formula: which columns it reads, whether it is safe, and its value."""

import ast
import builtins
import re
from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval

from bayes_pjsb.errors import DataError, SpecError, count, nearest
from bayes_pjsb.formula.transforms import FUNCTIONS, LISTED, NotFinite, OutOfRange
from bayes_pjsb.tables import is_label, name_rows, not_finite

# Quoted text or a name in backticks.
QUOTED = re.compile(r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`)""")

_PLAIN = (
    ast.Expression,
    ast.BinOp,
    ast.UnaryOp,
    ast.Compare,
    ast.Constant,
    ast.List,
    ast.Tuple,
    ast.keyword,
    ast.Name,
    ast.Call,
    ast.Attribute,
    ast.Load,
    ast.cmpop,
    ast.unaryop,
    ast.Add,
    ast.Sub,
    ast.Mult,
    ast.Div,
    ast.FloorDiv,
    ast.Mod,
    ast.Pow,
    ast.BitAnd,
    ast.BitOr,
)


class Expression:
    """Python source in which backticks quote the names of columns. Messages call it `text`, if that is given."""

    def __init__(self, source: str, text: str | None = None):
        source = source.strip()
        self.text = text or source
        self._aliases: dict[str, str] = {}
        # A dotted name alone is a column, as it is among a formula's terms.
        quoted = f"`{source}`" if re.fullmatch(r"[^\W\d][\w.]*", source) else source
        self._source = QUOTED.sub(self._alias, quoted).strip()
        try:
            self._tree = ast.parse(self._source, mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise SpecError(f"Cannot read {self.text!r} in the formula. Check its spelling.") from None
        self._calls = [node for node in ast.walk(self._tree) if isinstance(node, ast.Call)]

    def _alias(self, match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        alias = f"_column_{len(self._aliases)}"
        self._aliases[alias] = match[1]
        return f" {alias} "

    def _column(self, node: ast.AST) -> str | None:
        return self._aliases.get(node.id, node.id) if isinstance(node, ast.Name) else None

    @property
    def column(self) -> str | None:
        """The column's name, if the expression is nothing more."""
        return self._column(self._tree.body)

    @property
    def labels(self) -> set[str]:
        """Columns that C() declares to be categorical."""
        declared = (call.args[0] for call in self._calls if call.args and self._column(call.func) == "C")
        return {name for name in map(self._column, declared) if name}

    @property
    def functions(self) -> set[str]:
        """The names of the functions that it calls."""
        return {ast.unparse(call.func) for call in self._calls}

    @property
    def is_call(self) -> bool:
        return isinstance(self._tree.body, ast.Call)

    @property
    def degree(self) -> int:
        """The polynomial degree, in which a column or any other function of one counts as 1."""
        return max(_degree(self._tree.body), 1)

    @property
    def spline_remedy(self) -> str | None:
        """What to write instead, if it is a spline whose columns add up to a constant."""
        call = self._tree.body
        if not isinstance(call, ast.Call) or self._column(call.func) not in ("cc", "cr", "cs"):
            return None
        if any(keyword.arg == "constraints" for keyword in call.keywords):
            return None
        centred = f"{self.text.removesuffix(')')}, constraints='center')"
        return f"This spline holds a constant of its own. Write {centred}."

    def uncoded(self, available: Collection[str]) -> set[str]:
        """The columns that it reads outside C()."""
        inside = {
            id(node) for call in self._calls if self._column(call.func) == "C" for node in ast.walk(call)
        }
        names = self._names(available)
        outside = (node for node in ast.walk(self._tree) if id(node) not in inside)
        return {names[node.id] for node in outside if isinstance(node, ast.Name) and node.id in names}

    @cached_property
    def _operands(self) -> dict[str, bool]:
        """The names that are not called, and whether each has a meaning even if no column has it."""
        called = {id(call.func) for call in self._calls}
        names = [node for node in ast.walk(self._tree) if isinstance(node, ast.Name)]
        local = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        local |= {node.arg for node in ast.walk(self._tree) if isinstance(node, ast.arg)}
        found = {}
        for node in names:
            known = node.id in FUNCTIONS or node.id in local or hasattr(builtins, node.id)
            if id(node) in called:
                if not known:
                    raise SpecError(
                        f"Unknown function {node.id!r} in {self.text!r}.{nearest(node.id, FUNCTIONS)} "
                        "A formula knows NumPy as np and formulaic's transforms; compute anything else "
                        "as a column first."
                    )
            else:
                found[node.id] = known
        return found

    def _names(self, available: Collection[str]) -> dict[str, str]:
        read = (name for name, known in self._operands.items() if not known or name in available)
        return {name: self._aliases.get(name, name) for name in read}

    def columns(self, available: Collection[str]) -> list[str]:
        """The columns that it reads, whether or not the data have them."""
        return list(self._names(available).values())

    def check_listed(self) -> None:
        """Refuse anything but arithmetic and the listed transforms, without evaluating it."""
        for node in ast.walk(self._tree):
            if not self._is_listed(node):
                shown = ast.unparse(node) or self._source
                for alias, name in reversed(self._aliases.items()):
                    shown = shown.replace(alias, f"`{name}`")
                plain = ", ".join(sorted(name for name in LISTED if "." not in name))
                raise SpecError(
                    f"A formula kept in a file cannot use {shown!r} (in {self.text!r}). It may use arithmetic, "
                    f"comparisons and {plain}. Compute anything else as a column of the data."
                )

    def _is_listed(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            return ast.unparse(node.func) in LISTED
        if isinstance(node, ast.Attribute):
            return ast.unparse(node) in LISTED
        if isinstance(node, ast.Name):
            return not node.id.startswith("__")
        if isinstance(node, ast.keyword):
            return node.arg is not None and not node.arg.startswith("_")
        if isinstance(node, ast.BinOp):
            # 9**9**9 and [0] * 10**9 would exhaust time or memory without reading a column.
            if _repeats(node, ()):
                return False
            reads = any(isinstance(n, ast.Name) and n.id not in FUNCTIONS for n in ast.walk(node))
            if isinstance(node.op, ast.Pow) and not reads:
                powers = sum(isinstance(n, ast.Pow) for n in ast.walk(node))
                exponent = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
                return powers == 1 and isinstance(exponent, ast.Constant) and _is_small(exponent.value)
        return isinstance(node, _PLAIN)

    def evaluate(self, frame: pd.DataFrame, state: dict[str, Any]) -> Any:
        """The expression's value on these rows. Transforms keep what they learn from their first rows in `state`."""
        scope = dict(FUNCTIONS)
        labels = self.labels
        for alias, name in self._names(frame.columns).items():
            # Integers overflow silently under powers and products.
            widen = frame[name].dtype.kind in "iu" and name not in labels
            # pandas aligns on the index, which may repeat.
            scope[alias] = (frame[name].astype(float) if widen else frame[name]).reset_index(drop=True)
        text = {alias for alias, value in scope.items() if isinstance(value, pd.Series) and is_label(value)}
        if text and any(_repeats(node, text) for node in ast.walk(self._tree)):
            raise DataError(f"{self.text!r} multiplies text. For an interaction with a factor, write x:g.")
        try:
            # As from 1 / 0, exp(1000) and log(−1). The caller reports such values with their rows.
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                return stateful_eval(self._source, scope, None, state.setdefault(self.text, {}), None)
        except SpecError:
            raise
        except NotFinite as error:
            raise not_finite(self.text, error.rows, frame) from None
        except OutOfRange as error:
            raise DataError(
                f"Cannot compute {self.text!r} for {count(int(error.rows.sum()), 'row')} "
                f"{name_rows(frame, error.rows)} outside the range that the spline was built on, {error.low:g} to "
                f"{error.high:g}. Keep within it, or give the spline a wider lower_bound and upper_bound."
            ) from None
        except Exception as error:
            hint = " Write a power as x**2." if "^" in self._source else ""
            raise DataError(f"Cannot compute {self.text!r}: {str(error).rstrip('.')}.{hint}") from None


def _degree(node: ast.expr) -> int:
    match node:
        case ast.Constant():
            return 0
        case ast.BinOp(base, ast.Pow(), ast.Constant(int() | float() as power)) if power % 1 == 0:
            return _degree(base) * int(power)
        case ast.BinOp(left, ast.Mult(), right):
            return _degree(left) + _degree(right)
        case ast.BinOp(left, _, right):
            return max(_degree(left), _degree(right))
        case ast.UnaryOp(_, operand):
            return _degree(operand)
        case ast.Call(function, [argument, *others]):
            match ast.unparse(function).removeprefix("np."), others:
                case "I" | "center" | "scale" | "standardize", _:
                    return _degree(argument)
                case "square", _:
                    return 2 * _degree(argument)
                case "power", [exponent]:
                    return _degree(ast.BinOp(argument, ast.Pow(), exponent))
    return 1


def _is_sequence(node: ast.AST, text: Collection[str]) -> bool:
    """Whether it may be a list or text, given the names of the text columns."""
    if isinstance(node, ast.Call):
        passed = [*node.args, *(keyword.value for keyword in node.keywords)]
        listed = ast.unparse(node.func) in LISTED
        return listed and any(_is_sequence(argument, text) for argument in passed)
    if isinstance(node, ast.BinOp):
        return _is_sequence(node.left, text) or _is_sequence(node.right, text)
    if isinstance(node, ast.Constant):
        return isinstance(node.value, str | bytes)
    return isinstance(node, ast.List | ast.Tuple) or (isinstance(node, ast.Name) and node.id in text)


def _repeats(node: ast.AST, text: Collection[str]) -> bool:
    """Whether it multiplies or formats a list or text, which Python takes as an order to make it longer."""
    multiplies = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Mod)
    return multiplies and _is_sequence(node, text)


def _is_small(value: object) -> bool:
    return isinstance(value, int | float) and value <= 300
