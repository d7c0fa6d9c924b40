import bayes_pjsb as pj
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
        assert ("fewer than 5 cases" in str(pj.Model("y ~ x", simulate(cases)).fit("map").summary())) == noted
