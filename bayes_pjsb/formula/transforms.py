"""The functions that a formula can call, and those of them that a formula from a file may."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from bayes_pjsb.arrays import Array
from bayes_pjsb.errors import DataWarning, warn
from bayes_pjsb.formula.limits import check_width

_POWERS = ("exp", "exp2", "expm1", "log", "log10", "log1p", "log2", "power", "sqrt", "square")
_TRIGONOMETRIC = ("arcsin", "arctan", "cos", "sin", "tan", "tanh")
_PIECEWISE = ("abs", "ceil", "clip", "floor", "maximum", "minimum", "sign", "where")
_ELEMENTWISE = (*_POWERS, *_TRIGONOMETRIC, *_PIECEWISE)
_BASES = ("bs", "cc", "cr", "cs", "poly")
_LEARNING = (*_BASES, "center", "scale", "standardize")
_CODINGS = ("C", "I", "Diff", "Helmert", "Poly", "Sum", "Treatment")
_CONTRASTS = ("SAS", "diff", "helmert", "poly", "sum", "treatment")


class NotFinite(ValueError):
    """A stateful transform, such as scale(), met missing or infinite values in these rows."""

    def __init__(self, rows: Array):
        self.rows = rows


class OutOfRange(ValueError):
    """These rows lie outside the range that a spline was built on."""

    def __init__(self, rows: Array, low: float, high: float):
        self.rows = rows
        self.low = low
        self.high = high


def _check_range(x: Any, state: dict[str, Any]) -> None:
    low = state.get("lower_bound", -np.inf)
    high = state.get("upper_bound", np.inf)
    outside = np.asarray((x < low) | (x > high))
    if outside.any():
        raise OutOfRange(outside, low, high)


def _check_bends(df: Any = None, knots: Any = None, *_: Any, constraints: Any = None, **__: Any) -> None:
    """formulaic cannot build a natural spline with no inner knot."""
    if df == (2 if constraints is None else 1) or np.size(knots) == 0:
        raise ValueError("it has no inner knot, so it is a straight line. Use the variable, or raise df")


def _warn_of_joined_ends(
    x: Any,
    df: Any = None,
    knots: Any = None,
    lower_bound: Any = None,
    upper_bound: Any = None,
    *_: Any,
    **__: Any,
) -> None:
    """A cyclic spline takes its two bounds as one point, and by default they are the least and the greatest x."""
    values = np.unique(np.asarray(x, dtype=float))
    low = values[0] if lower_bound is None else lower_bound
    high = values[-1] if upper_bound is None else upper_bound
    whole = np.array_equal(values, values.round())
    # Hours from 0 to 24 do hold one point twice, but months from 1 to 12 do not.
    counted_from_one = whole and low == values[0] == 1 and high == values[-1]
    if lower_bound is not None and upper_bound is not None and not counted_from_one:
        return
    remedy = "Give it a lower_bound and an upper_bound that are one whole cycle apart"
    gaps = np.diff(values)
    if gaps.size and (whole or np.allclose(gaps, gaps.min(), rtol=1e-6, atol=0)):
        half = gaps.min() / 2
        remedy += (
            f": if {values[0]:g} comes next after {values[-1]:g}, write lower_bound={values[0] - half:.10g}, "
            f"upper_bound={values[-1] + half:.10g}"
        )
    warn(
        f"cc() takes {low:g} and {high:g} as the same point of the cycle, so they get the same effect. {remedy}.",
        DataWarning,
    )


def _guarded(name: str) -> Callable[..., Any]:
    transform = TRANSFORMS[name]

    @functools.wraps(transform)
    def checked(x: Any, *args: Any, **options: Any) -> Any:
        if np.ndim(x) == 1:
            finite = np.isfinite(np.asarray(x, dtype=float))
            if not finite.all():
                raise NotFinite(~finite)
        if name in _BASES:
            # By position, df or degree is the first argument after x, or the third.
            for size in (*args[:1], *args[2:3], options.get("df"), options.get("degree")):
                if isinstance(size, int | float):
                    check_width(int(size), len(x), f"{name}(…)")
        learning = name == "cc" and not options["_state"]
        try:
            value = transform(x, *args, **options)
        except ValueError:
            if options.get("extrapolation", "raise" if name == "bs" else None) == "raise":
                _check_range(x, options["_state"])
            if name in ("cr", "cs"):
                _check_bends(*args, **options)
            raise
        if learning:
            _warn_of_joined_ends(x, *args, **options)
        return value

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
