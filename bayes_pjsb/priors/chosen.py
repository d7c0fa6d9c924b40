"""The priors that a user chose, checked and laid over the defaults."""

from collections.abc import Mapping

import numpy as np

from bayes_pjsb.design.centring import centre
from bayes_pjsb.design.design import Design
from bayes_pjsb.design.layout import Layout
from bayes_pjsb.errors import SpecError, first, nearest
from bayes_pjsb.priors.defaults import LinkMoments, default_normals, default_sd_priors, shrunk_slopes
from bayes_pjsb.priors.priors import FLAT, Prior, PriorChoice, Priors


def prior_targets(layout: Layout, design: Design) -> dict[str, list[str]]:
    """Each name that a prior can be given for, with what it then covers. A later one overrides an earlier."""
    targets = {}
    for parameter in layout.family.parameters:
        names = layout.names[layout.slices[parameter.name]]
        targets[parameter.name] = names
        if parameter.name not in layout.scalars:
            intercept = design.parts[parameter.part].intercept
            targets[f"{parameter.name}_slopes"] = [name for j, name in enumerate(names) if j != intercept]
    targets |= {f"sd_{block.name}": block.sd_names for block in layout.groups}
    entries = [*layout.names, *(name for block in layout.groups for name in block.sd_names)]
    entries += [block.sd_name for block in layout.smooths if block.term.smoothness is None]
    return targets | {name: [name] for name in entries}


def _is_flat(choice: object) -> bool:
    return isinstance(choice, str) and choice.casefold() == "flat"


def check_choice_of_priors(choice: PriorChoice, layout: Layout, design: Design) -> dict[str, Prior]:
    """The user's priors, by the name of a parameter or a coefficient."""
    if choice is None:
        return {}
    if _is_flat(choice):
        shrunk = shrunk_slopes(layout, design)
        return {name: FLAT for j, name in enumerate(layout.names) if j not in shrunk}
    if not isinstance(choice, Mapping):
        raise SpecError(f'priors must be None, "flat" or a dict from parameters to priors, not {choice!r}.')
    known = prior_targets(layout, design)
    chosen = {}
    for name, prior in choice.items():
        if name not in known:
            raise SpecError(
                f"The priors name {name!r}, which is not in the model.{nearest(name, known)} "
                f"It has {first(known, 30)}."
            )
        if not isinstance(prior, Prior) and not _is_flat(prior):
            raise SpecError(
                f'The prior of {name} must be "flat" or such as Prior("Normal", mu=0, sigma=1), not {prior!r}.'
            )
        chosen[name] = prior if isinstance(prior, Prior) else FLAT
    return chosen


def stated_by(chosen: Mapping[str, Prior], targets: dict[str, list[str]]) -> dict[str, str]:
    """For each coefficient or SD whose prior the user gave, the name that it was given under."""
    return {entry: name for name, entries in targets.items() if name in chosen for entry in entries}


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


def resolve(choice: PriorChoice, layout: Layout, design: Design, moments: LinkMoments) -> Priors:
    """The user's priors, with the defaults wherever they gave none."""
    chosen = check_choice_of_priors(choice, layout, design)
    targets = prior_targets(layout, design)
    stated = stated_by(chosen, targets)
    centring, mean, sd = default_normals(layout, design, moments)
    positions = {name: j for j, name in enumerate(layout.names)}

    def given(entry: str) -> Prior:
        name = stated[entry]
        return _entry(chosen[name], name, targets[name].index(entry), len(targets[name]))

    terms: list[tuple[tuple[int, ...], Prior]] = []
    for entry, j in positions.items():
        if entry not in stated:
            terms.append(((j,), Prior("Normal", mu=mean[0, j], sigma=sd[0, j])))
            continue
        name = stated[entry]
        # A prior that the user gave is for the coefficient as it is written.
        centring[j] = 0.0
        centring[j, j] = 1.0
        if not (_is_joint(chosen[name]) and all(stated[other] == name for other in targets[name])):
            terms.append(((j,), given(entry)))
        elif entry == targets[name][0]:
            terms.append((tuple(positions[other] for other in targets[name]), chosen[name]))
    sd_priors = {
        entry: given(entry) if entry in stated else default
        for entry, default in default_sd_priors(layout, design, moments).items()
    }
    group_centring = {}
    for block in layout.groups:
        # A prior that the user gave is for the effect as it is written.
        as_written = np.array([[name in stated] for name in block.sd_names])
        centred = centre(block.term, design.weights).matrix
        group_centring[block.name] = np.where(as_written, np.eye(block.size), centred)
    return Priors(tuple(terms), centring, sd_priors, group_centring)
