"""What the report says of the model: in words, as coefficients and as curves."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from bayes_pjsb.api.fit import Fit
from bayes_pjsb.api.result import Result
from bayes_pjsb.api.summary import Summary
from bayes_pjsb.design.design import Design
from bayes_pjsb.family.parameters import LOG_ALPHA
from bayes_pjsb.plots.covariates import Covariate, ranked
from bayes_pjsb.plots.curves import plot_quantile_curves
from bayes_pjsb.plots.residuals import MOST_COVARIATES
from bayes_pjsb.plots.subjects import groupings
from bayes_pjsb.plots.terms import plot_group_effects, plot_smooths
from bayes_pjsb.reporting.blocks import (
    Block,
    Facts,
    Paragraph,
    Picture,
    Section,
    Table,
    images,
    listed,
    rest,
)

_MOST_PANELS_BY = 6
_MOST_SMOOTHS = 12


def _depends(design: Design, part: str) -> str:
    names = design.variables(part)
    return f"depends on {listed(names)}" if names else "is the same for every case"


def _in_words(result: Result) -> str:
    model = result.model
    design = result.state.spec.design
    among = "Among the cases between the limits, the" if design.masses else "The"
    sentences = [
        f"{among} {model.q:g} quantile of {design.response_name} is the value that {100 * model.q:g}% of similar "
        f"cases fall below. In this model it {_depends(design, 'quantile')}.",
        f"The spread around it, on the {model.link} scale, {_depends(design, 'dispersion')}.",
    ]
    if design.masses:
        sentences.append(f"The chance of being exactly at a limit {_depends(design, 'boundary')}.")
    if design.alpha_formula:
        shape = _depends(design, LOG_ALPHA.part)
    elif result.state.spec.family.free_alpha:
        shape = "is estimated from the data"
    else:
        shape = "is fixed by the quantile's level"
    sentences.append(f"The shape α, which sets the skewness, {shape}.")
    if result.state.spec.layout.smooths:
        sentences.append("A term s(…) is a smooth curve, and the data decide how much it bends.")
    names = list(groupings(design))
    if names:
        sentences.append(
            f"Each {listed(names)} has effects of its own, drawn from a common normal distribution."
        )
    if design.response.ranged.any():
        sentences.append("A response that is known only as a range counts by the probability of that range.")
    return " ".join(sentences)


def introduction(result: Result, summary: Summary) -> list[Section]:
    """The sections that restate the summary."""
    model: list[Block] = [Paragraph(_in_words(result)), Facts(summary.facts)]
    if not isinstance(result, Fit) or result.uses_priors:
        spec = result.state.spec
        priors = spec.priors.describe(spec.layout, sampled=not isinstance(result, Fit))
        model += [Paragraph("Priors:"), Facts(priors)]
    coefficients: list[Block] = [
        Table("A row for each parameter", summary.formatted()),
        *(Table(title, replace(summary, table=table).formatted()) for title, table in summary.extra.items()),
        *(Paragraph(note, "small") for note in summary.notes),
    ]
    return [Section("The model", model), Section("Coefficients", coefficients)]


def curves(result: Result) -> Iterator[Block]:
    design = result.state.spec.design
    names = ranked(design)[:MOST_COVARIATES]
    x = next(iter(names), None)
    others = names[1:]
    sizes = {name: len(Covariate(design, name).levels) for name in others if design.is_factor(name)}
    by = next((name for name, size in sizes.items() if size <= _MOST_PANELS_BY), None)
    caption = [
        f"Each curve or mark is a quantile of {design.response_name}, over the data in grey. About 80% of "
        "comparable cases should lie between q = 0.1 and q = 0.9. Any band or bar around it is the uncertainty "
        "of a quantile, not the spread of the cases."
    ]
    if design.masses:
        caption.append("The curves count the cases at a limit too, so they can run along it.")
    # Integrating over new groups at each of a posterior's draws would take minutes.
    effects = "fitted" if isinstance(result, Fit) else "drawn"
    draw = partial(plot_quantile_curves, result, effects=effects)
    new = [name for name, columns in groupings(design).items() if not set(columns) <= {x, by}]
    if new and effects == "fitted":
        caption.append(
            f"The quantiles are for a case in a new {listed(new)}, so they include the spread between groups."
        )
    elif new:
        caption.append(
            f"Here the curves are for a middling {listed(new)} and the bands also span the differences between "
            "groups, so the cases of all groups scatter more widely than the curves do."
        )
    yield Picture(images(partial(draw, x, by), sizes[by] if by else 1), " ".join(caption))
    others = [name for name in others if name != by]
    if others:
        yield Picture(
            [image for name in others for image in images(partial(draw, name))],
            "The same for each other covariate. The grey cases differ in the covariates that the curves hold "
            "fixed, so they may scatter more widely than the curves do.",
        )
    yield from rest(MOST_COVARIATES, len(ranked(design)), "covariate", "plot_quantile_curves")


def smooths(result: Result) -> Iterator[Block]:
    names = [block.name for block in result.state.spec.layout.smooths]
    if names:
        shown = names[:_MOST_SMOOTHS]
        yield Picture(
            images(partial(plot_smooths, result, shown), len(shown)),
            "The shape of each smooth term, on the scale of the coefficients and centred on zero. A higher curve "
            "means a higher quantile for beta, and less spread for nu. The ticks along the bottom are the cases.",
        )
        yield from rest(len(shown), len(names), "smooth", "plot_smooths")


def group_effects(result: Result) -> Iterator[Block]:
    panels = sum(len(block.term.names) for block in result.state.spec.layout.groups)
    if panels:
        yield Picture(
            images(partial(plot_group_effects, result), panels, 5.5),
            "How far each group lies from a typical one, on the scale of the coefficients, with its interval. The "
            "effect of a group with few cases is drawn towards zero.",
        )
