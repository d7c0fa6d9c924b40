"""Several results side by side, as a paper prints them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.api.fit import Fit
from bayes_pjsb.api.result import Result
from bayes_pjsb.api.summary import latex_table, printable
from bayes_pjsb.checks import check_choice, check_count, check_probability
from bayes_pjsb.design.factors import Meaning
from bayes_pjsb.errors import SpecError

# A section, the variables that keep rows together, and a row's label.
Key = tuple[str, str, str]


@dataclass(frozen=True, repr=False)
class ResultsTable:
    """What `results_table` returns. Its `notes` say how to read the cells, and name any result that failed."""

    _cells: pd.DataFrame
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """The cells as text: a column for each model, and rows by `part` and `term`."""
        return self._cells.copy()

    def to_latex(self) -> str:
        """A tabular with booktabs rules."""
        parts = self._cells.groupby(level="part", sort=False)
        headed = [
            block
            for part, rows in parts
            for block in (pd.DataFrame("", index=[part], columns=rows.columns), rows.droplevel("part"))
        ]
        headings = np.cumsum([0, *map(len, headed)])[:-1:2]
        return latex_table(pd.concat(headed), notes=self.notes, headings=headings)

    def to_html(self) -> str:
        """An HTML table, then its notes."""
        with pd.option_context("display.max_colwidth", None):
            table = self._cells.to_html(index_names=False)
        # The classes keep MathJax away from names with dollar signs.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{table}<p>{escape(" ".join(self.notes))}</p></div>'
        )

    def _repr_html_(self) -> str:
        return self.to_html()

    def __repr__(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            return printable("\n".join([self._cells.to_string(index_names=False), "", *self.notes]))


def _estimates(result: Result, digits: int, level: float | None) -> dict[str, str]:
    """Each parameter's cell. One that would be lost in these decimals is shown with exponents."""
    cells, ends = {}, result.conf_int(level or 0.95).to_numpy()
    for (name, value), spread, (low, high) in zip(result.params.items(), result.bse, ends, strict=True):
        form = f"z.{digits}{'e' if max(abs(value), spread) < 10**-digits else 'f'}"
        beside = f"({spread:{form}})" if level is None else f"[{low:{form}}, {high:{form}}]"
        if not np.isnan(spread):
            cells[name] = f"{value:{form}} {beside}"
        else:
            cells[name] = f"{value:{form}}" if result.converged and not np.isnan(value) else "-"
    return cells


def _label(meanings: tuple[Meaning, ...], labels: Mapping[str, str]) -> str:
    named = ((labels.get(variable, variable), level) for variable, level in meanings)
    return " × ".join(name if level is None else f"{name}: {level}" for name, level in named) or "Intercept"


def _coefficients(
    result: Result, cells: dict[str, str], labels: Mapping[str, str]
) -> Iterator[tuple[Key, str]]:
    design, layout = result._spec.design, result._spec.layout
    edf = result.smooths["edf"] if layout.smooths else {}
    for parameter in layout.family.parameters:
        heading, names = parameter.heading, layout.names[layout.slices[parameter.name]]
        if parameter.name in layout.scalars:
            yield (heading, "", "Intercept"), cells[names[0]]
            continue
        smooths = [block for block in layout.smooths if block.parameter is parameter]
        straight = {term for block in smooths for term in block.term.linear}
        for term, meanings, position in design.encoders[parameter.part].fixed.meanings():
            if term not in straight:
                cell = "reference" if position is None else cells[names[position]]
                yield (heading, ":".join(each.variable for each in meanings), _label(meanings, labels)), cell
        for block in smooths:
            label = f"Smooth of {_label((Meaning(block.term.variable),), labels)}"
            if block.term.by_name is not None:
                label += f" by {_label((Meaning(block.term.by_name, block.term.level),), labels)}"
            yield (
                (heading, block.name, label),
                "-" if np.isnan(edf[block.name]) else f"edf {edf[block.name]:.1f}",
            )
        for group in layout.groups_of(parameter):
            by = " × ".join(labels.get(name, name) for name in group.term.by)
            for kind, effects, own in (
                ("SD", group.term.names, group.sd_names),
                ("Correlation", group.pairs, group.correlation_names),
            ):
                for effect, name in zip(effects, own, strict=True):
                    yield (
                        (heading, group.name, f"{kind} of {labels.get(effect, effect)} by {by}"),
                        cells[name],
                    )


def _variables(result: Result) -> Iterator[str]:
    """All that `labels` may rename."""
    design = result._spec.design
    yield from design.covariates
    for encoder in design.encoders.values():
        yield from (each.variable for _, meanings, _ in encoder.fixed.meanings() for each in meanings)


def _facts(result: Result) -> Iterator[tuple[Key, str]]:
    family, method = result._spec.family, "NUTS"
    facts = {
        "q": f"{family.q:g}",
        "Family": family.name.upper(),
        "Kernel": family.kernel,
        "Link": family.link,
    }
    if isinstance(result, Fit):
        method = "MAP" if result.uses_priors else "ML"
        method += "" if result.cov == "observed" else f", {result.cov} errors"
    facts |= {"Method": method, "Cases": f"{result.nobs:,.10g}"}
    if isinstance(result, Fit) and result.converged:
        facts |= {"Log-likelihood": f"{result.llf:.1f}", "AIC": f"{result.aic:.1f}"}
    return ((("Model", name, name), fact) for name, fact in facts.items())


def results_table(
    results: Mapping[Any, Result],
    *,
    digits: int = 3,
    labels: Mapping[str, str] | None = None,
    level: float | None = None,
) -> ResultsTable:
    """Fits or posteriors side by side, with readable labels and each factor's reference level.

    Parameters
    ----------
    results
        A dict from the headings of the columns to results.
    digits
        Decimals in each number.
    labels
        A dict from a variable or an expression of the formula to what the table calls it.
    level
        Give intervals at this level in place of standard errors.

    Examples
    --------
    >>> import bayes_pjsb as pj
    >>> model = pj.Model("share ~ log(income)", pj.datasets.load_engel())
    >>> fits = {"Median": model.fit(), "Top decile": model.replace(q=0.9).fit()}
    >>> table = pj.results_table(fits, digits=2, labels={"log(income)": "Log income"})
    >>> table.to_frame().loc[("Quantile (β)", "Log income"), "Median"]
    '-0.39 (0.06)'
    """
    if not (
        isinstance(results, Mapping) and results and all(isinstance(r, Result) for r in results.values())
    ):
        raise SpecError('results_table needs a dict from names to results, such as {"Median": model.fit()}.')
    digits, labels = check_count("digits", digits, 0), dict(labels or {})
    level = None if level is None else check_probability("level", level)
    columns = []
    for result in results.values():
        cells = list(_coefficients(result, _estimates(result, digits, level), labels))
        columns.append(dict([*cells, *_facts(result)]))
    for name in labels:
        check_choice(
            "name in labels", name, sorted({each for r in results.values() for each in _variables(r)})
        )

    # A term's rows stay together, whichever models they come from.
    keys = list(dict.fromkeys(key for column in columns for key in column))
    parts, terms = ({key[:depth]: j for j, key in reversed(list(enumerate(keys)))} for depth in (1, 2))
    keys.sort(key=lambda key: (key[0] == "Model", parts[key[:1]], terms[key[:2]]))
    index = pd.MultiIndex.from_tuples([(part, label) for part, _, label in keys], names=["part", "term"])
    table = pd.DataFrame(
        [[column.get(key, "") for column in columns] for key in keys], index, [str(name) for name in results]
    )
    notes = [
        "Standard errors are in parentheses."
        if level is None
        else f"{100 * level:g}% intervals are in brackets."
    ]
    notes.append("A larger ν means less spread.")
    if not all(isinstance(result, Fit) for result in results.values()):
        notes.append("NUTS gives posterior means, with SDs or credible intervals.")
    notes += [f"{name} did not converge: see its summary." for name, r in results.items() if not r.converged]
    return ResultsTable(table, tuple(notes))
