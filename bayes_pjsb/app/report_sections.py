"""What the report says about a result, section by section."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from bayes_pjsb.api.fit import Fit
from bayes_pjsb.api.posterior import Posterior
from bayes_pjsb.api.result import Result
from bayes_pjsb.api.summary import Summary
from bayes_pjsb.app.report_blocks import Block, Facts, Paragraph, Picture, Section, Table, images
from bayes_pjsb.data.design import Design
from bayes_pjsb.errors import DataError, SpecError, count
from bayes_pjsb.plots.covariates import Covariate, ranked
from bayes_pjsb.plots.curves import plot_quantile_curves
from bayes_pjsb.plots.influence import influence_table, plot_influence
from bayes_pjsb.plots.labels import case_name
from bayes_pjsb.plots.parameters import plot_normal_approximation, plot_profile
from bayes_pjsb.plots.residuals import MOST_COVARIATES, plot_qq, plot_residuals, plot_worm

Part = Callable[[Result], Iterator[Block]]

_MOST_GROUPS = 6
_MOST_PARAMETERS = 12
_MOST_CASES = 10
_TESTS = {
    "KS": "Kolmogorov–Smirnov",
    "SW": "Shapiro–Wilk",
    "AD": "Anderson–Darling",
    "CVM": "Cramér–von Mises",
}


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _depends(design: Design, part: str) -> str:
    names = design.variables(part)
    return f"depends on {_listed(names)}" if names else "is the same for every case"


def _in_words(result: Result) -> str:
    model, design = result.model, result._spec.design
    among = "Among the cases between the limits, the" if design.masses else "The"
    sentences = [
        f"{among} {model.q:g} quantile of {design.response_name} is the value that {100 * model.q:g}% of similar "
        f"cases fall below. In this model it {_depends(design, 'quantile')}.",
        f"The spread around it, on the {model.link} scale, {_depends(design, 'dispersion')}.",
    ]
    if design.masses:
        sentences.append(f"The chance of being exactly at a limit {_depends(design, 'boundary')}.")
    if design.grouped:
        sentences.append("Each group has effects of its own, drawn from a common normal distribution.")
    shape = (
        "is estimated from the data"
        if model._spec.layout.family.free_alpha
        else "is fixed by the quantile's level"
    )
    return " ".join([*sentences, f"The shape α, which sets the skewness, {shape}."])


def introduction(result: Result, summary: Summary) -> list[Section]:
    """The sections that restate the summary."""
    model: list[Block] = [Paragraph(_in_words(result)), Facts(summary.facts)]
    if not isinstance(result, Fit) or result.uses_priors:
        model += [Paragraph("Priors:"), Facts(result._spec.priors.describe(result._spec.layout))]
    notes = [Paragraph(note, "small") for note in summary.notes]
    coefficients: list[Block] = [Table("A row for each parameter", summary.formatted()), *notes]
    return [Section("The model", model), Section("Coefficients", coefficients)]


def _rest(shown: int, total: int, noun: str, function: str) -> Iterator[Block]:
    if total > shown:
        yield Paragraph(
            f"These are {shown} of {count(total, noun)}; pj.{function} draws the others.", "small"
        )


def _curves(result: Result) -> Iterator[Block]:
    design = result._spec.design
    names = ranked(design)[:MOST_COVARIATES]
    x, others = next(iter(names), None), names[1:]
    groups = {name: len(Covariate(design, name).levels) for name in others if design.is_factor(name)}
    by = next((name for name, size in groups.items() if size <= _MOST_GROUPS), None)
    yield Picture(
        images(partial(plot_quantile_curves, result, x, by), groups[by] if by else 1),
        f"Each curve or mark is a quantile of {design.response_name}, over the data in grey. About 80% of "
        "comparable cases should lie between q = 0.1 and q = 0.9. Any band or bar is the uncertainty of a "
        "quantile, not the spread of the cases."
        + " The curves count the cases at a limit too, so they can run along it."
        * bool(design.masses),
    )
    if others := [name for name in others if name != by]:
        yield Picture(
            [image for name in others for image in images(partial(plot_quantile_curves, result, name))],
            "The same for each other covariate. The grey cases differ in the covariates that the curves hold "
            "fixed, so they may scatter more widely than the curves do.",
        )
    yield from _rest(MOST_COVARIATES, len(ranked(design)), "covariate", "plot_quantile_curves")


def _normal_plots(result: Result) -> Iterator[Block]:
    yield Picture(
        images(partial(plot_qq, result)) + images(partial(plot_worm, result)),
        "If the model is right, the points follow the dashed line and only a few leave the band (squares). "
        "The worm plot magnifies the gaps: a slope means the wrong spread, a U the wrong skewness, and an S "
        "the wrong tails.",
    )


def _patterns(result: Result) -> Iterator[Block]:
    total = len(ranked(result._spec.design))
    yield Picture(
        images(partial(plot_residuals, result), 1 + min(total, MOST_COVARIATES), 3.4),
        "Each panel should be a level cloud with about 95% of its points between the dotted lines. A bend "
        "asks for another term in the formula's quantile part, and a funnel for one in its dispersion part.",
    )
    yield from _rest(MOST_COVARIATES, total, "covariate", "plot_residuals")


def _tests(result: Result) -> Iterator[Block]:
    if isinstance(result, Fit):
        result._require_maximum("A p-value")
    tests = result.normality_tests().rename(index=_TESTS)
    cells = tests.map(lambda value: "-" if np.isnan(value) else f"{value:.4f}")
    cells.loc[tests["pvalue"] < 1e-4, "pvalue"] = "<0.0001"
    yield Table("Tests that the residuals are normal", cells)
    remedy = "" if result._spec.design.grouped else "; those of normality_tests(bootstrap=999) do"
    yield Paragraph(
        f"A small p-value speaks against the model. These do not allow for the fitting{remedy}.", "small"
    )


def _influence(result: Result) -> Iterator[Block]:
    table = influence_table(result)
    curvature = (
        "A case's curvature says how far the estimates move when its weight changes a little. Check the "
        "cases above the dashed line of the index plot for errors; being there is no reason to drop one."
    )
    loo = "p_loo says how much worse a case is predicted when it is left out"
    if "theta" not in table:
        yield Paragraph(table.attrs["note"], "missing")
        caption = f"{loo}, so the tall ones shape the result most. It is unreliable where Pareto k is high."
    elif "p_loo" in table:
        caption = f"{curvature} {loo}. Near the diagonal the two agree; a cross marks an unreliable p_loo."
    else:
        caption = curvature
    yield Picture(images(partial(plot_influence, result), 2 if "p_loo" in table else 1), caption)

    order = np.argsort(-table["theta" if "theta" in table else "p_loo"].to_numpy(), kind="stable")
    top = table.iloc[order[:_MOST_CASES]]
    cells = top.map(lambda value: ("yes" if value else "no") if isinstance(value, bool) else f"{value:#.3g}")
    yield Table(
        f"The {count(len(top), 'most influential case')}", cells.set_axis(list(map(case_name, top.index)))
    )
    if "theta" in table:
        yield Paragraph(
            "theta, beta and nu are the curvatures for all parameters, for the quantile's and for the "
            "spread's. d_max is the case's part in the joint change that matters most.",
            "small",
        )
    if "p_loo" not in table:
        yield Paragraph(
            "There is no leave-one-out (LOO) here: it needs the draws of model.sample().", "small"
        )


def _profile(result: Result) -> Iterator[Block]:
    if isinstance(result, Fit) and result._spec.layout.family.free_alpha:
        yield Picture(
            images(partial(plot_profile, result)),
            "The best that the model can do with log α held at each value. A clear peak means that the data "
            "determine α; a curve that levels off on one side means that they do not.",
        )


def _approximation(result: Result) -> Iterator[Block]:
    if isinstance(result, Posterior):
        # log α is the one most often far from normal, so it is never among those left out.
        names = sorted(result.params.index, key=lambda name: name != "log_alpha")
        shown = names[:_MOST_PARAMETERS]
        yield Picture(
            images(partial(plot_normal_approximation, result, shown), len(shown), 3.2),
            "Where the curve fits the draws, the standard errors of a MAP fit are enough. Where the draws "
            "are skewed or shifted, rely on the posterior's intervals.",
        )
        yield from _rest(len(shown), len(names), "parameter", "plot_normal_approximation")


_PLAN: dict[str, dict[str, Part]] = {
    "Quantile curves": {"quantile curves": _curves},
    "Residuals": {"QQ plot": _normal_plots, "residual plots": _patterns, "normality tests": _tests},
    "Influence": {"influence plot": _influence},
    "Profile of the shape": {"profile": _profile},
    "Normal approximation": {"normal approximation": _approximation},
}


def _attempt(result: Result, name: str, part: Part) -> Iterator[Block]:
    try:
        yield from part(result)
    except (DataError, SpecError) as error:
        yield Paragraph(f"No {name} here. {error}", "missing")


def sections(result: Result) -> list[Section]:
    """The sections with figures. A part that the result cannot give says why."""
    built = (
        Section(title, [block for name, part in parts.items() for block in _attempt(result, name, part)])
        for title, parts in _PLAN.items()
    )
    return [section for section in built if section.blocks]
