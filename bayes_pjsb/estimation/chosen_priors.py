"""The priors that a user chose, checked and laid over the defaults."""

from collections.abc import Mapping

import numpy as np

from bayes_pjsb.data.design import Design
from bayes_pjsb.errors import SpecError, first, nearest
from bayes_pjsb.estimation.default_priors import default_normals, default_spreads
from bayes_pjsb.estimation.layout import Layout, group_terms
from bayes_pjsb.estimation.priors import FLAT, Prior, PriorChoice, Priors
from bayes_pjsb.estimation.problem import Problem


def check_choice_of_priors(choice: PriorChoice, layout: Layout, design: Design) -> dict[str, Prior]:
    """The user's priors, by the name of a block or a parameter."""
    if choice is None:
        return {}
    if isinstance(choice, str) and choice == "flat":
        return dict.fromkeys(layout.slices, FLAT)
    if not isinstance(choice, Mapping):
        raise SpecError(f'priors must be None, "flat" or a dict from parameters to priors, not {choice!r}.')
    spreads = {f"sd_{name}": group.names for name, _, group in group_terms(design)}
    known = [*layout.slices, *layout.names, *spreads, *(f"{b}[{c}]" for b in spreads for c in spreads[b])]
    chosen = {}
    for name, prior in choice.items():
        if name not in known:
            raise SpecError(
                f"The priors name {name!r}, which is not in the model.{nearest(name, known)} "
                f"It has {first(dict.fromkeys(known), 30)}."
            )
        if not isinstance(prior, Prior) and not (isinstance(prior, str) and prior == "flat"):
            raise SpecError(
                f'The prior of {name} must be "flat" or such as Prior("Normal", mu=0, sigma=1), not {prior!r}.'
            )
        chosen[name] = prior if isinstance(prior, Prior) else FLAT
    return chosen


def _is_joint(prior: Prior) -> bool:
    return any(np.ndim(value) > 1 for value in prior.parameters.values())


def _entry(prior: Prior, name: str, position: int, size: int) -> Prior:
    """One coefficient's share of a prior whose parameters may have a value for each of `size`."""
    if any(np.shape(value) not in ((), (size,)) for value in prior.parameters.values()):
        raise SpecError(
            f"The prior {prior} does not fit {name}. Give each of its parameters one value or {size}; "
            "a multivariate prior must cover a whole block, with no other prior inside it."
        )
    return Prior(prior.name, **{k: v[position] if np.ndim(v) else v for k, v in prior.parameters.items()})


def resolve(choice: PriorChoice, problem: Problem, design: Design) -> Priors:
    """The user's priors, with the defaults wherever they gave none."""
    layout = problem.layout
    chosen = check_choice_of_priors(choice, layout, design)
    centring, mean, sd = default_normals(problem, design)

    def given(name: str, names: list[str]) -> Prior | None:
        block = name.partition("[")[0]
        if name in chosen:
            return _entry(chosen[name], name, 0, 1)
        return _entry(chosen[block], block, names.index(name), len(names)) if block in chosen else None

    terms: list[tuple[tuple[int, ...], Prior]] = []
    for block, where in layout.slices.items():
        names, positions = layout.names[where], tuple(range(where.start, where.stop))
        if block in chosen and _is_joint(chosen[block]) and not chosen.keys() & names:
            terms.append((positions, chosen[block]))
            centring[where] = np.eye(layout.size)[where]
            continue
        for name, j in zip(names, positions, strict=True):
            if (prior := given(name, names)) is not None:
                centring[j] = np.eye(layout.size)[j]
            terms.append(((j,), prior or Prior("Normal", mu=mean[0, j], sigma=sd[0, j])))
    spreads = default_spreads(problem, design)
    for name, default in spreads.items():
        siblings = [other for other in spreads if other.partition("[")[0] == name.partition("[")[0]]
        spreads[name] = given(name, siblings) or default
    group_centring = {}
    for name, _, group in group_terms(design):
        group_centring[name] = np.eye(len(group.names))
        if group.names[0] == "Intercept" and not chosen.keys() & {f"sd_{name}", f"sd_{name}[Intercept]"}:
            group_centring[name][0] = np.average(group.matrix, axis=0, weights=design.weights)
    return Priors(tuple(terms), centring, spreads, group_centring)
