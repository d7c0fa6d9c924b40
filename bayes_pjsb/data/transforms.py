"""The functions that a formula can call, and those of them that a formula from a file may."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from bayes_pjsb.data.limits import check_width

_ELEMENTWISE = (
    "abs", "arcsin", "arctan", "ceil", "clip", "cos", "exp", "exp2", "expm1", "floor", "log", "log10", "log1p",
    "log2", "maximum", "minimum", "power", "sign", "sin", "sqrt", "square", "tan", "tanh", "where",
)  # fmt: skip
_BASES = ("bs", "cc", "cr", "cs", "poly")
_STATEFUL = ("C", "I", "center", "scale", "standardize", "Diff", "Helmert", "Poly", "Sum", "Treatment")
_CONTRASTS = ("SAS", "diff", "helmert", "poly", "sum", "treatment")


def _bounded(name: str) -> Callable[..., Any]:
    basis = TRANSFORMS[name]

    @functools.wraps(basis)
    def checked(x: Any, *args: Any, **options: Any) -> Any:
        for size in (*args[:1], *args[2:3], options.get("df"), options.get("degree")):
            if isinstance(size, int | float):
                check_width(int(size), len(x), f"{name}(…)")
        return basis(x, *args, **options)

    return checked


FUNCTIONS: dict[str, Any] = {
    "np": np,
    "contr": TRANSFORMS["contr"],
    **{name: getattr(np, name) for name in _ELEMENTWISE},
    **{name: TRANSFORMS[name] for name in _STATEFUL},
    **{name: _bounded(name) for name in _BASES},
}

LISTED = frozenset(
    {*_ELEMENTWISE, *_BASES, *_STATEFUL, "np.pi", "np.e"}
    | {f"np.{name}" for name in _ELEMENTWISE}
    | {f"contr.{name}" for name in _CONTRASTS}
)
