import io
import sys

import pandas as pd
import pytest

import bayes_pjsb as pj
from bayes_pjsb.api.summary import Summary
from tests.samples import simulate


def test_users_text_stays_text_in_html_and_latex():
    data = simulate().rename(columns={"x": "<script>$x_1$%"})
    fit = pj.Model("y ~ `<script>$x_1$%`", data).fit()
    summary = fit.summary()
    assert "<script>" not in summary._repr_html_()
    assert r"\textless{}script\textgreater{}\$x\_1\$\%" in summary.to_latex()
    assert "beta[<script>$x_1$%]" in str(summary)
    assert summary.to_frame()["estimate"].equals(fit.params)


def test_a_tiny_coefficient_is_not_printed_as_zero():
    fit = pj.Model("y ~ I(x * 1e9)", simulate()).fit()
    assert f"{fit.params.iloc[1]:.3e}" in str(fit.summary())


def test_few_cases_for_each_parameter_are_pointed_out():
    for cases, noted in ((19, True), (20, False)):
        assert (
            "fewer than 5 cases"
            in str(pj.Model("y ~ x", simulate(cases)).fit("map", small_sample=False).summary())
        ) == noted


SUMMARY = Summary(
    ("α ≤ ∞, and λ − Φ",),
    {"ψ": "χ²"},
    pd.DataFrame({"estimate": [1.0, 2.0], "bse": [0.3, 0.4], "t": [3.3333, 5.0]}, index=["δ", "доход"]),
    ("Köln ∇",),
    {"Smooths <ν>": pd.DataFrame({"edf": [3.14159], "pvalue": [1e-9]}, index=["s(x)"])},
)


@pytest.mark.parametrize(
    ("encoding", "warning", "note"),
    [
        ("utf-8", "α ≤ ∞, and λ − Φ", "Köln ∇"),
        ("cp1252", "alpha <= inf, and lambda - Phi", r"Köln \u2207"),
        ("ascii", "alpha <= inf, and lambda - Phi", r"K\xf6ln \u2207"),
    ],
)
def test_a_summary_prints_in_any_encoding(encoding, warning, note, monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    print(SUMMARY, flush=True)
    lines = stream.buffer.getvalue().decode(encoding).splitlines()
    assert (lines[0], lines[-1]) == (f"WARNING: {warning}", note)
    assert len(set(map(len, lines[4:7]))) == 1


def test_further_tables_follow_the_main_one():
    assert SUMMARY.formatted()["t"].tolist() == ["3.33", "5.00"]
    for text, title in ((str(SUMMARY), "Smooths <"), (SUMMARY._repr_html_(), "Smooths &lt;")):
        assert text.index("5.00") < text.index(title) < text.index("3.14") < text.index("0.0001")


def test_latex_has_commands_for_symbols_and_keeps_other_letters():
    lines = SUMMARY.to_latex().splitlines()
    assert lines[1].isascii()
    assert all(command in lines[1] for command in (r"\multicolumn{4}", r"\alpha", r"\leq", r"\lambda"))
    assert lines[2:5] == [r"\toprule", r" & estimate & bse & t \\", r"\midrule"]
    assert lines[6:] == [r"доход & 2.0000 & 0.4000 & 5.00 \\", r"\bottomrule", r"\end{tabular}"]
