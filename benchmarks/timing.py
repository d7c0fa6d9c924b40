"""Timing rivals against each other."""

import time
from collections.abc import Callable, Mapping

import numpy as np


def race(rivals: Mapping[str, Callable[[], object]], repeats: int, warm_up: bool = True) -> dict[str, float]:
    """Median elapsed seconds. The rivals take turns, so that a busy moment costs them alike."""
    seconds: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(repeats + warm_up):
        for name, run in rivals.items():
            start = time.perf_counter()
            run()
            seconds[name].append(time.perf_counter() - start)
    return {name: float(np.median(times[warm_up:])) for name, times in seconds.items()}


def verdict(work: str, value: float, *, least: float = 0, most: float = np.inf, detail: str = "") -> None:
    """Print a measured ratio beside its target."""
    target = f"at least {least:g}" if least else f"at most {most:g}" if most < np.inf else ""
    outcome = "" if not target else "met" if least <= value <= most else "MISSED"
    print(f"{work:<62}{value:>7.2f}  {target:<13}{outcome:<8}{detail}", flush=True)
