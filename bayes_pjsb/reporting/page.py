"""One self-contained HTML page about a result."""

import os
import warnings
from collections.abc import Callable, Iterator
from importlib.resources import files
from pathlib import Path

import jinja2
import matplotlib.style

from bayes_pjsb import __version__
from bayes_pjsb.api.fit import Fit
from bayes_pjsb.api.result import Result
from bayes_pjsb.errors import ConvergenceWarning, DataError, DataWarning, SpecError
from bayes_pjsb.output import atomic
from bayes_pjsb.plots.subjects import check_result
from bayes_pjsb.progress import track
from bayes_pjsb.reporting import checks, model
from bayes_pjsb.reporting.blocks import Block, Paragraph, Section
from bayes_pjsb.reporting.findings import findings

_OURS = (ConvergenceWarning, DataWarning)

Part = Callable[[Result], Iterator[Block]]
# Each section's parts, under the names by which the page says that one is missing.
_PLAN: dict[str, dict[str, Part]] = {
    "Findings": {"findings": findings},
    "Quantile curves": {"quantile curves": model.curves},
    "Smooths": {"smooths": model.smooths},
    "Group effects": {"group effects": model.group_effects},
    "Residuals": {
        "calibration": checks.calibration,
        "QQ plot": checks.normal_plots,
        "residual plots": checks.patterns,
        "normality tests": checks.normality,
    },
    "Influence": {"influence plot": checks.influence},
    "Profile of the shape": {"profile": checks.profile},
    "Normal approximation": {"normal approximation": checks.approximation},
}


def _attempt(result: Result, name: str, part: Part) -> Iterator[Block]:
    try:
        yield from part(result)
    except (DataError, SpecError) as error:
        yield Paragraph(f"No {name} here. {error}", "missing")


def _sections(result: Result) -> Iterator[Section]:
    """The sections that concern this result. A part that it cannot give says why."""
    for title, parts in track(_PLAN.items(), "Writing the report", len(_PLAN)):
        blocks = [block for name, part in parts.items() for block in _attempt(result, name, part)]
        if blocks:
            yield Section(title, blocks)


def _page(result: Result) -> str:
    # The page has its own look, but keeps the caller's fonts, which names in some scripts need.
    fonts = {name: matplotlib.rcParams[name] for name in ("font.family", "font.sans-serif", "font.serif")}
    with warnings.catch_warnings(record=True) as caught, matplotlib.style.context(["default", fonts]):
        for category in _OURS:
            warnings.simplefilter("always", category)
        opening, *body = _sections(result)
        # After the sections, so that it knows the Pareto k that they computed.
        summary = result.summary()

    # Every part would repeat that a fit did not converge.
    alerts = list(summary.warnings)
    failed = isinstance(result, Fit) and not result.converged
    for warning in caught:
        if not issubclass(warning.category, _OURS):
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
        elif not (failed and issubclass(warning.category, ConvergenceWarning)):
            alerts.append(str(warning.message))
    if result.state.spec.design.dropped:
        alerts.append(f"Not every row was used. Cases: {summary.facts['Cases']}.")

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    source = files("bayes_pjsb.reporting") / "report.html.jinja"
    template = environment.from_string(source.read_text("utf-8"))
    return template.render(
        response=result.state.spec.design.response_name,
        alerts=list(dict.fromkeys(alerts)),
        sections=[opening, *model.introduction(result, summary), *body],
        version=__version__,
    )


def report(result: Result, path: str | os.PathLike[str]) -> Path:
    """Write one HTML page: warnings, each variable's effect in words, the model, its curves and its checks.

    The page holds its own pictures, runs no script and needs no network. A part that the result cannot
    give is replaced by the reason.

    Parameters
    ----------
    result
        A fit, converged or not, or a posterior.
    path
        The file to write. One that exists is replaced only when the page is complete.

    Returns
    -------
    Path
        The file that was written.

    Examples
    --------
    >>> import bayes_pjsb as pj, tempfile
    >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel(), family="rpgjsb2").fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pj.report(fit, f"{folder}/engel.html").name
    'engel.html'
    """
    with atomic(path) as partial:
        partial.write_text(_page(check_result(result)), encoding="utf-8")
    return Path(path).expanduser()
