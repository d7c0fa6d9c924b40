"""One self-contained HTML page about a result."""

import os
import warnings
from importlib.resources import files
from pathlib import Path

import jinja2
import matplotlib.style

from bayes_pjsb import __version__
from bayes_pjsb.api.result import Result
from bayes_pjsb.app.report_sections import introduction, sections
from bayes_pjsb.errors import ConvergenceWarning, DataWarning
from bayes_pjsb.output import atomic
from bayes_pjsb.plots.subjects import check_result

_OURS = (ConvergenceWarning, DataWarning)


def _page(result: Result) -> str:
    # The page has its own look, but keeps the caller's fonts, which names in some scripts need.
    fonts = {name: matplotlib.rcParams[name] for name in ("font.family", "font.sans-serif", "font.serif")}
    with warnings.catch_warnings(record=True) as caught, matplotlib.style.context(["default", fonts]):
        for category in _OURS:
            warnings.simplefilter("always", category)
        body = sections(result)
        # After the sections, so that it knows the Pareto k that they computed.
        summary = result.summary()

    alerts, failure = list(summary.warnings), getattr(result, "failure", "")
    for warning in caught:
        if not issubclass(warning.category, _OURS):
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
        elif not (failure and failure in str(warning.message)):
            alerts.append(str(warning.message))
    if result._spec.design.dropped:
        alerts.append(f"Not every row was used. Cases: {summary.facts['Cases']}.")

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string((files("bayes_pjsb.app") / "report.html.jinja").read_text("utf-8"))
    return template.render(
        response=result._spec.design.response_name,
        alerts=list(dict.fromkeys(alerts)),
        sections=[*introduction(result, summary), *body],
        version=__version__,
    )


def report(result: Result, path: str | os.PathLike[str]) -> Path:
    """Write one HTML page: warnings, the model in words, coefficients, curves, residuals and influence.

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
