"""The functions that a formula can call, and those of them that a formula from a file may."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from bayes_pjsb.arrays import Array
from bayes_pjsb.formula.limits import check_width

_ELEMENTWISE = (
    "abs", "arcsin", "arctan", "ceil", "clip", "cos", "exp", "exp2", "expm1", "floor", "log", "log10", "log1p",
    "log2", "maximum", "minimum", "power", "sign", "sin", "sqrt", "square", "tan", "tanh", "where",
)  # fmt: skip
_BASES = ("bs", "cc", "cr", "cs", "poly")
_LEARNING = (*_BASES, "center", "scale", "standardize")
_CODINGS = ("C", "I", "Diff", "Helmert", "Poly", "Sum", "Treatment")
_CONTRASTS = ("SAS", "diff", "helmert", "poly", "sum", "treatment")


class NotFinite(ValueError):
    """A transform that learns from all rows was given these, which would spoil all the others."""

    def __init__(self, rows: Array):
        self.rows = rows


class OutOfRange(ValueError):
    """These rows lie outside the range that a spline was built on."""

    def __init__(self, rows: Array, low: float, high: float):
        self.rows, self.low, self.high = rows, low, high


def _check_range(x: Any, state: dict[str, Any]) -> None:
    low, high = state.get("lower_bound", -np.inf), state.get("upper_bound", np.inf)
    if (outside := np.asarray((x < low) | (x > high))).any():
        raise OutOfRange(outside, low, high)


def _check_bends(df: Any = None, knots: Any = None, *_: Any, constraints: Any = None, **__: Any) -> None:
    """formulaic cannot build a natural spline with no inner knot."""
    if df == (2 if constraints is None else 1) or np.size(knots) == 0:
        raise ValueError("it has no inner knot, so it is a straight line. Use the variable, or raise df")


def _guarded(name: str) -> Callable[..., Any]:
    transform = TRANSFORMS[name]

    @functools.wraps(transform)
    def checked(x: Any, *args: Any, **options: Any) -> Any:
        if np.ndim(x) == 1 and not (finite := np.isfinite(np.asarray(x, dtype=float))).all():
            raise NotFinite(~finite)
        for size in (
            (*args[:1], *args[2:3], options.get("df"), options.get("degree")) if name in _BASES else ()
        ):
            if isinstance(size, int | float):
                check_width(int(size), len(x), f"{name}(…)")
        try:
            return transform(x, *args, **options)
        except ValueError:
            if options.get("extrapolation", "raise" if name == "bs" else None) == "raise":
                _check_range(x, options["_state"])
            if name in ("cr", "cs"):
                _check_bends(*args, **options)
            raise

    return checked


FUNCTIONS: dict[str, Any] = {
    "np": np,
    "contr": TRANSFORMS["contr"],
    **{name: getattr(np, name) for name in _ELEMENTWISE},
    **{name: TRANSFORMS[name] for name in _CODINGS},
    **{name: _guarded(name) for name in _LEARNING},
}

LISTED = frozenset(
    {*_ELEMENTWISE, *_LEARNING, *_CODINGS, "np.pi", "np.e"}
    | {f"np.{name}" for name in _ELEMENTWISE}
    | {f"contr.{name}" for name in _CONTRASTS}
)
