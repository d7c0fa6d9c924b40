import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_pjsb as pj
from bayes_pjsb.family.parameters import LOWER, UPPER
from bayes_pjsb.formula.parsing import parse
from bayes_pjsb.storage.migrations import as_released
from tests.samples import simulate

DATA = simulate(90).assign(h=np.array(["u", "v"])[np.arange(90) % 2])
quick = settings(derandomize=True, max_examples=100, deadline=None, database=None)


def part(formula, table=DATA, **options):
    return pj.Model(formula, table, **options).spec.design.parts["quantile"]


def test_an_ordered_column_is_compared_in_its_order_whatever_the_new_rows_are():
    order = ["low", "mid", "high"]
    table = DATA.assign(o=pd.Categorical(np.resize(order, 90), order, ordered=True))
    design = pj.Model("y ~ I(o > 'low')", table).spec.design
    for new in (order, pd.Categorical(order), pd.Categorical(order, order[::-1], ordered=True)):
        assert design.encode({"o": new}).parts["quantile"].matrix[:, 1].tolist() == [0, 1, 1]
    with pytest.raises(pj.DataError, match=r"does not know, 'top', in 1 row \(first: 1\)"):
        design.encode({"o": ["low", "top"]})


@pytest.mark.parametrize(
    ("terms", "names"), [(".", "Intercept 0 1 2"), (". - 1", "0 1 2"), (". - `1`", "Intercept 0 2")]
)
def test_numbered_columns_are_terms(terms, names):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 3))).assign(y=DATA["y"])
    found = part(f"y ~ {terms}", table)
    assert found.names == tuple(names.split())
    np.testing.assert_array_equal(found.matrix, table.rename(columns=str).assign(Intercept=1)[names.split()])


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ . + I(`1`**2)", ["Intercept", "0", "2", "I(`1` ** 2)"]),
        ("y ~ `1` * `2` + offset(`0`)", ["Intercept", "2"]),
        ("y ~ . - `1`", ["0", "2"]),
        ("y ~ 0 + .", ["0", "1", "2"]),
    ],
)
def test_a_formula_of_format_1_keeps_the_columns_that_it_had(formula, names):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 3)), columns=list("012")).assign(
        y=DATA["y"]
    )
    assert list(part(as_released(formula, list(table)), table).names) == names
    assert as_released("y~x*g+(1|h)|log(`z`)", list(DATA)) == "y~x*g+(1|h)|log(`z`)"


@pytest.mark.parametrize(
    ("terms", "power"),
    [
        ("x + x**2", "I(x**2)"), ("x + x^2", "I(x**2)"), ("x | z ^ 3", "I(z**3)"), ("x * x", "I(x**2)"),
        ("g:(x)**2", "I(x**2)"), ("exp(`x`)**2", "I(exp(`x`)**2)"), ("(x**2 | g)", "I(x**2)"),
    ],
)  # fmt: skip
def test_a_power_outside_i_is_pointed_out(terms, power):
    with pytest.warns(pj.DataWarning, match=re.escape(f"write {power}.")):
        part(f"y ~ {terms}")


def test_a_power_of_a_sum_is_its_interactions_and_a_fractional_one_is_explained():
    assert part("y ~ (x + z)**2").names == ("Intercept", "x", "z", "x:z")
    with pytest.raises(pj.SpecError, match=r"inside I\(\)"):
        part("y ~ x**0.5")


@pytest.mark.parametrize(
    "terms",
    [
        "cr(x, df=4)",
        "cs(x, df=4)",
        "cc(x, df=4, lower_bound=-9, upper_bound=9)",
        "0 + cr(x, df=4) + g",
        "g * cr(x, 3)",
    ],
)
def test_the_advice_for_a_spline_with_a_constant_can_be_followed(terms):
    with pytest.raises(pj.DataError) as refusal:
        part(f"y ~ {terms}")
    advice = re.search(r"Write (.*)\.$", str(refusal.value))[1]
    assert any(advice in name for name in part("y ~ " + re.sub(r"c.\(.*\)", advice, terms)).names)


@pytest.mark.parametrize(
    "term", ["cr(x, 2)", "cs(x, df=2)", "cr(x, df=1, constraints='center')", "cr(x, knots=[])"]
)
def test_a_spline_with_no_inner_knot_is_called_a_line(term):
    with pytest.raises(pj.DataError, match="no inner knot, so it is a straight line"):
        part(f"y ~ {term}")


@pytest.mark.parametrize("term", ["poly(x, 0)", "bs(x, degree=0)", "poly(x, 0):g"])
def test_a_basis_of_degree_zero_adds_nothing(term):
    fit, plain = (pj.Model(formula, DATA).fit() for formula in (f"y ~ z + {term} | {term}", "y ~ z"))
    pd.testing.assert_series_equal(fit.params, plain.params)
    pd.testing.assert_frame_equal(fit.predict(DATA.head()), plain.predict(DATA.head()))


@pytest.mark.parametrize(
    "term", ["bs(z, df=4)", "g:bs(2 * z, df=3)", "0 + cr(z, df=4, extrapolation='raise')"]
)
def test_a_row_outside_a_spline_is_named(term):
    design = pj.Model(f"y ~ {term}", DATA).spec.design
    with pytest.raises(
        pj.DataError, match=r"1 row \(first: Chad\) outside the range .* on, -\d\.\d+ to \d\.\d+"
    ):
        design.encode(pd.DataFrame({"z": [0, 9], "g": "a"}, index=["Mali", "Chad"]))


def test_a_name_in_another_letter_case_takes_the_column(tmp_path):
    table = DATA.rename(columns={"x": "Dose", "g": "class", "z": "K"}).assign(W=2)
    fit = pj.Model("Y ~ scale(dose) + Class + offset(`k` / 9) | k", table, weights="w").fit()
    exact = pj.Model("y ~ scale(Dose) + `class` + offset(K / 9) | K", table, weights="W").fit()
    pd.testing.assert_series_equal(fit.params, exact.params)
    fit.save(tmp_path / "fit.pjsb")
    for result in (fit, pj.load(tmp_path / "fit.pjsb")):
        pd.testing.assert_frame_equal(result.predict(table.rename(columns=str.upper)), exact.predict())
    assert part("Y ~ .", table[["y", "K", "W"]], weights="w").names == ("Intercept", "K")
    with pytest.warns(pj.DataWarning, match="no column 'dose' to leave out. Write Dose"):
        part("y ~ . - dose", table[["y", "K", "Dose"]])


def test_a_letter_case_that_could_mean_two_things_is_refused():
    both = DATA.assign(ab=DATA["x"], AB=DATA["z"])
    for formula, name in (("y ~ Ab", "Ab"), ("y ~ x + X", "X")):
        with pytest.raises(pj.DataError, match=f"no column '{name}'"):
            part(formula, both)
    with pytest.raises(pj.DataError, match="no column 'AB'"):
        pj.Model("y ~ ab + AB", both).spec.design.encode({"ab": [1]})


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%Y-%m", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y-%m-%dT%H:%M:%SZ",
     "%d %b %Y", "%B %d, %Y", "%b-%y", "%d%b%Y"],
)  # fmt: skip
def test_dates_as_text_become_a_factor_only_with_a_warning(form):
    table = DATA.assign(day=np.resize(pd.date_range("2020-01-15", periods=5, freq="40D").strftime(form), 90))
    with pytest.warns(pj.DataWarning, match=r"'day' holds dates.* 5 levels.*C\(day\)"):
        part("y ~ day", table)
    assert len(part("y ~ C(day)", table).names) == 5


@pytest.mark.parametrize(
    "levels", [["18-24", "25-34"], ["May", "June"], ["2019-20", "2020-21"], ["v1.2", "v1.3"]]
)
def test_other_labels_are_not_taken_for_dates(levels):
    assert len(part("y ~ v", DATA.assign(v=np.resize(levels, 90))).names) == 2


@pytest.mark.parametrize("dtype", ["float32", "float16", "Float32", "float32[pyarrow]"])
def test_a_narrow_float_meets_the_bound_that_it_prints_as(dtype):
    y = np.resize([0.1, 0.8, 0.3, 0.45, 0.6], 90)
    design = pj.Model(
        "y ~ x", DATA.assign(y=y).astype({"y": dtype}), bounds=(0.1, 0.8), boundary="inflate"
    ).spec.design
    np.testing.assert_array_equal(design.frame["y"], y)
    assert design.masses == (LOWER, UPPER)


def test_bounds_taken_from_a_float32_column_are_met_too():
    table = DATA.assign(y=np.resize([0.1, 0.8, 0.3, 0.45, 0.6], 90).astype("float32"))
    bounds = float(table["y"].min()), float(table["y"].max())
    assert pj.Model("y ~ x", table, bounds=bounds, boundary="inflate").spec.design.masses == (
        LOWER,
        UPPER,
    )


awkward = st.sampled_from(
    ["class", "yield", "None", "0", "1", "1.5", "-1", ".", "a", "e", "s", "C", "np", "a:b"]
)
names = awkward | st.text("ab1 .~|+-*:()[{'\"\\é%#,=", min_size=1, max_size=4)


@quick
@given(st.lists(names, min_size=3, max_size=3, unique=True))
def test_any_name_in_backticks_is_its_column(chosen):
    formula = "y ~ {x} + exp({z}) + C({g}) + scale({z}):{g} + offset({z}) + (0 + {x} | {g})"
    spelling = dict(zip("xzg", chosen, strict=True))
    quoted = formula.format(**{old: f"`{new}`" for old, new in spelling.items()})
    found, expected = part(quoted, DATA.rename(columns=spelling)), part(formula.format(x="x", z="z", g="g"))
    np.testing.assert_array_equal([c for _, c in found.columns()], [c for _, c in expected.columns()])


@quick
@given(
    st.lists(st.sets(st.sampled_from("xzgh"), min_size=1, max_size=3), min_size=1, max_size=4), st.booleans()
)
def test_terms_span_the_products_of_their_factors_with_no_column_to_spare(terms, intercept):
    whole = [np.ones((90, 1))] if intercept else []
    for term in terms:
        product = np.ones((90, 1))
        for name in term:
            columns = pd.get_dummies(DATA[[name]]).to_numpy(float)
            product = (product[:, :, None] * columns[:, None]).reshape(90, -1)
        whole.append(product)
    matrix = part(f"y ~ {int(intercept)} + " + " + ".join(":".join(sorted(term)) for term in terms)).matrix
    ranks = {np.linalg.matrix_rank(np.hstack(blocks)) for blocks in (whole, [matrix], [*whole, matrix])}
    assert ranks == {matrix.shape[1]}


PIECES = [
    *"xzg.0123+-*:/^|~(),`'={}[] ",
    "**",
    "s(",
    "C(",
    "log(",
    "offset(",
    "k=",
    "by=",
    " %in% ",
    "`x`",
    "'a'",
]


@pytest.mark.filterwarnings("ignore::bayes_pjsb.errors.DataWarning")
@settings(quick, max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=7))
def test_a_mistyped_formula_gives_a_matrix_or_one_of_our_errors(pieces):
    try:
        found = part("y ~ " + "".join(pieces))
    except (pj.SpecError, pj.DataError):
        return
    assert np.linalg.matrix_rank(found.matrix) == len(found.names)


@pytest.mark.parametrize(
    ("formula", "alpha_formula", "message"),
    [
        ("interval(a) ~ x", None, "two ends"), ("interval(a, b) ~ b", None, "also among"),
        ("y ~ x", "y ~ x", "terms alone"), ("y ~ x", "x | z", "terms alone"), ("y ~ x", "", "terms alone"),
        ("y ~ x", 1, "must be text"), ("y ~ x", "y", "also among"),
    ],
)  # fmt: skip
def test_a_bad_interval_or_alpha_formula_is_named(formula, alpha_formula, message):
    with pytest.raises(pj.SpecError, match=message):
        parse(formula, (), alpha_formula)
