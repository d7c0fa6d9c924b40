"""The design of the paper's simulation study."""

from itertools import product
from typing import Any

import numpy as np

from bayes_pjsb.api.model import Model
from bayes_pjsb.checks import check_choices, check_count, check_probabilities, one_or_several
from bayes_pjsb.errors import SpecError

COVARIATE_RANGE = (-5.478, -2.305)
SIZES = (100, 200, 500)
# (β0, β1, ν0, ν1, log α) for each kernel, link and q.
TRUTH = {
    ("logistic", "logit", 0.1): (4.9, 2.6, 2.2, 0.4, -0.7),
    ("logistic", "logit", 0.5): (4.8, 2.1, 2.2, 0.4, -0.7),
    ("logistic", "logit", 0.9): (4.7, 1.8, 2.2, 0.4, -0.7),
    ("logistic", "loglog", 0.1): (1.3, 0.8, 0.8, -0.3, 0.1),
    ("logistic", "loglog", 0.5): (2.1, 0.9, 1.0, -0.2, 0.1),
    ("logistic", "loglog", 0.9): (2.8, 1.0, 1.1, -0.2, 0.1),
    ("normal", "logit", 0.1): (4.4, 2.4, 1.5, 0.3, -1.4),
    ("normal", "logit", 0.5): (4.6, 2.1, 1.5, 0.3, -1.4),
    ("normal", "logit", 0.9): (4.8, 1.9, 1.5, 0.3, -1.4),
    ("normal", "loglog", 0.1): (1.2, 0.7, -0.1, -0.3, 1.1),
    ("normal", "loglog", 0.5): (2.0, 0.9, 0.0, -0.3, 1.0),
    ("normal", "loglog", 0.9): (2.8, 1.0, 0.1, -0.2, 1.0),
}
KERNELS, LINKS, LEVELS = (tuple(dict.fromkeys(column)) for column in zip(*TRUTH, strict=True))


def _model(size: int, seed: int) -> Model:
    x = np.random.default_rng([seed, size]).uniform(*COVARIATE_RANGE, size)
    # The response only holds the place of the simulated ones.
    return Model("y ~ x | x", {"y": np.linspace(0.25, 0.75, size), "x": x})


def paper_design(kernels: Any, links: Any, q: Any, n: Any, seed: int) -> dict[str, tuple[Model, Any]]:
    """The chosen cells of the paper's design, where None stands for all. The covariate is drawn once for each n."""
    levels = LEVELS if q is None else check_probabilities("q", q)
    unknown = [level for level in levels if level not in LEVELS]
    if unknown:
        raise SpecError(
            f"The paper has true values at q = 0.1, 0.5 and 0.9 only, not {unknown[0]:g}. "
            "For another level, pass your own design to simulate_study."
        )
    sizes = [check_count("n", size, 6) for size in one_or_several("n", SIZES if n is None else n)]
    models = {size: _model(size, seed) for size in sizes}
    kernels = check_choices("kernel", kernels, KERNELS)
    links = check_choices("link", links, LINKS)
    cells = {}
    for kernel, link, level, size in product(kernels, links, levels, models):
        model = models[size].replace(kernel=kernel, link=link, q=level)
        cells[f"{kernel}-{link}-q{level:g}-n{size}"] = (model, TRUTH[kernel, link, level])
    return cells
