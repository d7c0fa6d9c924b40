import pytest

import bayes_pjsb as pj
from tests.samples import grouped, simulate, with_limits

DATA = simulate()
QUANTILE = "Quantile (β)"


def cell(fit, name, digits=3):
    return f"{fit.params[name]:.{digits}f} ({fit.bse[name]:.{digits}f})"


def test_each_coefficient_stands_by_its_label():
    a = pj.Model("y ~ x * g | z", DATA).fit()
    b = pj.Model("y ~ z + C(g, Treatment('b'))", DATA, alpha_formula="x").fit("map")
    table = pj.results_table({"A": a, "B": b}, digits=2, labels={"g": "Arm", "x": "Dose"}).to_frame()
    assert table.loc[QUANTILE].to_dict("index") == {
        "Intercept": {"A": cell(a, "beta[Intercept]", 2), "B": cell(b, "beta[Intercept]", 2)},
        "Dose": {"A": cell(a, "beta[x]", 2), "B": ""},
        "Arm: a": {"A": "reference", "B": cell(b, "beta[C(g, Treatment('b'))[T.a]]", 2)},
        "Arm: b": {"A": cell(a, "beta[g[T.b]]", 2), "B": "reference"},
        "Arm: c": {"A": cell(a, "beta[g[T.c]]", 2), "B": cell(b, "beta[C(g, Treatment('b'))[T.c]]", 2)},
        "Dose × Arm: b": {"A": cell(a, "beta[x:g[T.b]]", 2), "B": ""},
        "Dose × Arm: c": {"A": cell(a, "beta[x:g[T.c]]", 2).replace("-0.00", "0.00"), "B": ""},
        "z": {"A": "", "B": cell(b, "beta[z]", 2)},
    }
    shape = table.loc["Shape (log α)"].loc["Intercept"]
    assert shape.tolist() == [cell(a, "log_alpha", 2), cell(b, "log_alpha[Intercept]", 2)]
    assert table.loc["Model"].loc["Method"].tolist() == ["ML", "MAP"]


def test_an_interaction_of_factors_with_an_empty_cell():
    data = DATA.assign(h=list("uvw") * 66 + ["u", "v"]).query("not (g == 'b' and h == 'v')")
    with pytest.warns(pj.DataWarning, match="empty cell"):
        fit = pj.Model("y ~ g * h", data).fit()
    column = pj.results_table({"A": fit}).to_frame().loc[QUANTILE]["A"]
    for g, h in ("cv", "bw", "cw"):
        assert column[f"g: {g} × h: {h}"] == cell(fit, f"beta[g[T.{g}]:h[T.{h}]]")
    assert "g: b × h: v" not in column


def test_smooths_groups_masses_and_intervals():
    mixed = pj.Model("y ~ s(x) + (1 | g)", grouped()).fit()
    table = pj.results_table({"A": mixed}, level=0.9).to_frame().loc[QUANTILE]["A"]
    sd, (low, high) = mixed.params.iloc[-1], mixed.conf_int(0.9).iloc[-1]
    assert table["SD of Intercept by g"] == f"{sd:.3f} [{low:.3f}, {high:.3f}]"
    assert table["Smooth of x"] == f"edf {mixed.smooths['edf'].item():.1f}"
    assert "x" not in table

    data = with_limits().eval("x = x * 1e6")
    inflated = pj.Model("y ~ x", data, bounds=(0, 100), boundary="inflate").fit()
    table = pj.results_table({"A": inflated}).to_frame()["A"].to_dict()
    assert table["At the upper limit (log odds)", "Intercept"] == cell(inflated, "one[Intercept]")
    assert float(table[QUANTILE, "x"].split()[0]) == pytest.approx(inflated.params["beta[x]"], rel=1e-3)


def test_a_failed_fit_shows_no_numbers_and_a_posterior_its_means(engel_posterior):
    with pytest.warns(pj.ConvergenceWarning):
        failed = pj.Model("y ~ x", DATA.assign(y=1 / (1 + 2 ** -DATA["x"]))).fit()
    table = pj.results_table({"bad": failed, "NUTS": engel_posterior})
    quantile = table.to_frame().loc[QUANTILE]
    assert quantile["bad"].tolist() == ["-", "-", ""]
    assert quantile.loc["log(income)", "NUTS"] == cell(engel_posterior, "beta[log(income)]")
    assert all("bad did not converge" in text for text in (str(table), table.to_html(), table.to_latex()))


def test_users_text_stays_text():
    fit = pj.Model("y ~ g", DATA.assign(g=DATA["g"].replace("b", "<b>50%_&"))).fit()
    table = pj.results_table({"<i>#1": fit}, labels={"g": "[arm]"})
    assert "<b>" not in table.to_html() and "<i>" not in table.to_html() and "&lt;b&gt;50%" in table.to_html()
    assert r"{[arm]: \textless{}b\textgreater{}50\%\_\&} & reference" in table.to_latex()
    assert r"\#1" in table.to_latex()


def test_bad_arguments():
    fit = pj.Model("y ~ x", DATA).fit()
    with pytest.raises(pj.SpecError, match="dict from names"):
        pj.results_table([fit])
    with pytest.raises(pj.SpecError, match="Did you mean 'x'"):
        pj.results_table({"A": fit}, labels={"xx": "Dose"})


def test_digits_have_a_limit():
    with pytest.raises(pj.SpecError, match="digits may be at most 20"):
        pj.results_table({"A": pj.Model("y ~ x", DATA).fit()}, digits=10**9)
