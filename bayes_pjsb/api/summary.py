"""A result's table with its facts and warnings, for a terminal, a notebook or LaTeX."""

import textwrap
from dataclasses import dataclass
from functools import partial
from html import escape

import numpy as np
import pandas as pd

_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "α": r"$\alpha$", "δ": r"$\delta$", "∞": r"$\infty$",
}  # fmt: skip


def _cell(column: str, value: float, spread: float) -> str:
    """A row whose spread would be lost in four decimals is shown with exponents."""
    if np.isnan(value):
        return "-"
    if column == "pvalue":
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    if (digits := {"z": 2, "r_hat": 3, "ess_bulk": 0, "ess_tail": 0}.get(column)) is not None:
        return f"{value:.{digits}f}"
    size = abs(value) if np.isnan(spread) else spread
    return f"{value:.4f}" if size >= 1e-3 and abs(value) < 1e6 else f"{value:.3e}"


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, subsequent_indent="  ")


@dataclass(frozen=True, repr=False)
class Summary:
    """What `summary()` returns. Warnings come first wherever it is shown."""

    warnings: tuple[str, ...]
    facts: dict[str, str]
    table: pd.DataFrame
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """The table as numbers, a row for each parameter."""
        return self.table.copy()

    def formatted(self) -> pd.DataFrame:
        """The table as text, rounded as it is printed."""
        spreads = self.table["bse" if "bse" in self.table else "sd"]
        cells = {
            name: list(map(partial(_cell, name), column, spreads)) for name, column in self.table.items()
        }
        return pd.DataFrame(cells, index=self.table.index)

    def to_latex(self) -> str:
        """The table as a tabular with booktabs rules."""
        cells = self.formatted()

        def line(row: list[str]) -> str:
            return " & ".join(text.translate(str.maketrans(_LATEX)) for text in row) + r" \\"

        warned = [
            rf"\multicolumn{{{cells.shape[1] + 1}}}{{p{{0.9\linewidth}}}}{{{line([text])[:-3]}}} \\"
            for text in self.warnings
        ]
        body = [line([name, *row]) for name, *row in cells.itertuples()]
        head = [
            rf"\begin{{tabular}}{{l{'r' * cells.shape[1]}}}",
            *warned,
            r"\toprule",
            line(["", *cells.columns]),
        ]
        return "\n".join([*head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""])

    def __repr__(self) -> str:
        width = max(map(len, self.facts)) + 2
        with pd.option_context("display.max_colwidth", None):
            table = self.formatted().to_string()
        blocks = [
            "\n".join(_wrapped(f"WARNING: {text}") for text in self.warnings),
            "\n".join(f"{name + ':':<{width}}{fact}" for name, fact in self.facts.items()),
            table,
            "\n".join(map(_wrapped, self.notes)),
        ]
        return "\n\n".join(filter(None, blocks))

    def _repr_html_(self) -> str:
        warned = "".join(f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in self.warnings)
        facts = "<br>".join(f"<b>{escape(name)}:</b> {escape(fact)}" for name, fact in self.facts.items())
        notes = "<br>".join(map(escape, self.notes))
        with pd.option_context("display.max_colwidth", None):
            table = self.formatted().to_html()
        # The classes keep MathJax away from names with dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{warned}<p>{facts}</p>{table}<p>{notes}</p></div>'
