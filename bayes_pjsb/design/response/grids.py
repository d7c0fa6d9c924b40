"""The grid that a rounded response lies on, even if it was saved with few decimals, as thirds are in 4.33."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.observation.coarsened import Rounded

# A step beyond this share of a case's SD bends the residuals visibly.
COARSE = 0.15
_MOST_DECIMALS = 9
_MOST_ITEMS = 100


def _decimals(values: Array) -> int:
    """The fewest decimals that write all the values, up to a limit."""
    for decimals in range(_MOST_DECIMALS):
        if np.allclose(values, values.round(decimals), rtol=1e-13, atol=0):
            return decimals
    return _MOST_DECIMALS


def allow_for_decimals(grid: Rounded, y: Array) -> Rounded:
    """The grid with the decimals that y was saved with, if y is off it otherwise and they tell its classes apart."""
    if not grid.off_grid(y).any():
        return grid
    values = np.unique(y[~grid.beyond_thresholds(y)])
    decimals = _decimals(values)
    units_in_step = grid.resolution * 10**decimals
    # Every tenth is a rounded multiple of 0.15, so there only one value for each class shows the grid to be right.
    one_for_each = np.diff(grid.places(values).round()).all()
    if units_in_step > 2 or (units_in_step > 1 and one_for_each):
        return replace(grid, decimals=decimals)
    return grid


def nearest_grid(y: Array, bounds: tuple[float, float], resolution: float) -> Rounded:
    """The grid of this step that fits y best: through zero or, failing that, through the lower bound."""
    grids = [Rounded(bounds, resolution=resolution, origin=origin) for origin in (0.0, bounds[0])]
    grids += [allow_for_decimals(grid, y) for grid in grids]
    return min(grids, key=lambda grid: grid.off_grid(y).sum())


def _candidate_steps(values: Array) -> list[float]:
    """Steps that sorted, distinct values may move in: their least gap, and fractions that round to it."""
    gaps = np.diff(values)
    span = np.ptp(values)
    places = (values - values[0]) / gaps.min()
    steps = []
    if np.abs(places - places.round()).max() < 1e-3:
        steps.append(float(f"{span / places[-1].round():.9g}"))
    unit = 10.0 ** -_decimals(values)
    single_gap = gaps[gaps < gaps.min() + 1.5 * unit].mean()
    intervals = (gaps / single_gap).round().sum()
    # Each of the two end values is off by at most half a unit.
    estimate = span / intervals
    error = unit / intervals
    fractions = (Fraction(estimate).limit_denominator(items) for items in range(1, _MOST_ITEMS + 1))
    simplest = next((float(each) for each in fractions if abs(each - estimate) <= error), 0.0)
    if simplest > unit:
        # Four thirds saved as 1.33333 also move in steps of 0.333333, but the fraction is what is meant.
        same = bool(steps) and abs(simplest - steps[0]) < 1e-3 * simplest
        steps.insert(0 if same else len(steps), simplest)
    return steps


def is_resolution(step: float, y: Array, bounds: tuple[float, float]) -> bool:
    """Whether a model accepts this step as the `resolution` of y."""
    return not nearest_grid(y, bounds, step).off_grid(y).any()


def grid_step(y: Array, bounds: tuple[float, float]) -> float | None:
    """The step of the grid that values with many ties lie on, if there is one."""
    values = np.unique(y)
    if not 2 < len(values) <= 0.8 * len(y):
        return None
    for step in _candidate_steps(values):
        through_least = Rounded(bounds, resolution=step, origin=values[0])
        if is_resolution(step, values, bounds) or not through_least.off_grid(values).any():
            return step
    return None
