"""A likelihood that levels off has no maximum, and the advice of a failed fit suits its method."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import bayes_pjsb as pj
from bayes_pjsb.estimation.search import newton
from bayes_pjsb.estimation.search.optimum import maximise
from tests.samples import FAMILY_KERNELS, simulate

# A term, the rows that it sets apart, and what the message calls them.
SEPARATIONS = {
    "level": ("g", "g == 'c'", "Level 'c' of 'g'"),
    "reference": ("g", "g == 'a'", "Level 'a' of 'g'"),
    "cell": ("g * f", "g == 'b' and f == 'u'", r"cell \('b', 'u'\) of 'g:f'"),
    "dummy": ("dummy", "dummy == 1", "evel 1 of 'dummy'"),
    "dose": ("dose", "dose > 0", r"for 24 rows \(first: 0, 4, 16\)"),
}


def table(n=120):
    data = simulate(n)
    rows = np.arange(n)
    return data.assign(
        y=special.expit(special.logit(data["y"]) + 0.2 * np.cos(rows % 15)),
        subject=rows % 15,
        rater=rows // 7 % 6,
        f=np.resize(["u", "v"], n),
        dummy=(data["z"] > 0.8).astype(int),
        dose=np.maximum(data["z"] - 0.7, 0),
    )


def separated(response, terms, condition, n=120, **options):
    """A model in which the rows that meet the condition are only known to lie to one side."""
    data = table(n)
    rows = data.eval(condition)
    y = data["y"]
    if response == "censored":
        return pj.Model(f"y ~ {terms}", data.assign(y=y.mask(rows, 0.1)), censor=(0.3, None), **options)
    if response == "interval":
        data = data.assign(lo=(y - 0.03).mask(rows, 0), hi=(y + 0.03).mask(rows, 0.3))
        return pj.Model(f"interval(lo, hi) ~ {terms}", data, **options)
    score = (20 * y).round().mask(rows, 20 if response == "highest" else 0)
    return pj.Model(f"y ~ {terms}", data.assign(y=score), bounds=(0, 20), resolution=1, **options)


def assert_only_map_fits(model, message):
    with pytest.warns(pj.ConvergenceWarning, match=message):
        fit = model.fit("ml")
    assert not fit.converged
    assert fit.pvalues.isna().all()
    assert 'method="map"' in fit.failure
    default = model.fit()
    assert default.converged
    assert default.method == "map"
    assert re.search(message, default.summary().facts["Why MAP"])


@pytest.mark.parametrize("response", ["censored", "lowest", "highest", "interval"])
@pytest.mark.parametrize("kind", SEPARATIONS)
def test_separation_leaves_no_ml_estimate_and_is_named(response, kind):
    term, condition, message = SEPARATIONS[kind]
    assert_only_map_fits(separated(response, f"x + {term}", condition), message)


@pytest.mark.parametrize(("family", "kernel"), FAMILY_KERNELS)
@pytest.mark.parametrize("kind", ["reference", "cell"])
def test_separation_under_every_kernel(family, kernel, kind):
    term, condition, message = SEPARATIONS[kind]
    assert_only_map_fits(
        separated("censored", f"x + {term}", condition, family=family, kernel=kernel), message
    )


@pytest.mark.parametrize("kernel", ["logistic", "normal"])
@pytest.mark.parametrize("others", ["s(x)", "x + (1 | subject)", "x + (1 | subject) + (1 | rater)"])
def test_separation_beside_smooths_and_groups(kernel, others):
    assert_only_map_fits(separated("lowest", f"g + {others}", "g == 'a'", kernel=kernel), "Level 'a' of 'g'")


def test_a_level_that_is_only_ever_in_the_two_end_classes_has_no_spread_of_its_own():
    data = table()
    score = (20 * data["y"]).round().mask(data["g"] == "c", np.resize([0, 20], 120))
    model = pj.Model("y ~ g | g", data.assign(y=score), bounds=(0, 20), resolution=1)
    assert_only_map_fits(model, "level 'c' of 'g'.* their spread")


def test_one_separated_row_among_many():
    model = separated("censored", "x + I(z == z[3])", "index == 3", n=30_000, kernel="normal")
    with pytest.warns(pj.ConvergenceWarning, match=r"1 row \(first: 3\)"):
        assert not model.fit("ml").converged


@pytest.mark.parametrize("groups", ["", " + (1 | subject)"])
def test_a_point_mass_that_a_cell_never_has(groups):
    data = table(240)
    at_zero = (data.index % 5 < 2) & ~data.eval("g == 'b' and f == 'u'")
    model = pj.Model(f"y ~ x{groups} | 1 | g * f{groups}", data.assign(y=data["y"].mask(at_zero, 0)))
    assert_only_map_fits(model, r"cell \('b', 'u'\) of 'g:f'")


def test_a_resample_has_an_estimate_just_if_it_keeps_the_one_uncensored_row_of_a_level():
    data = table()
    lone = data.index[data["g"] == "c"][0]
    data["y"] = data["y"].mask(data["g"] == "c", 0.1).mask(data.index == lone, 0.4)
    fit = pj.Model("y ~ x + g", data, censor=(0.3, None), family="rpgjsb2").fit()
    weights = np.random.default_rng(0).multinomial(120, np.full(120, 1 / 120), 60).astype(float)
    problem = replace(fit.state.spec.problem, weights=weights)
    np.testing.assert_array_equal(
        maximise(problem, problem.factor @ fit.theta).converged, weights[:, lone] > 0
    )
    # A resample misses a given row with probability 1 / e.
    with pytest.warns(pj.ConvergenceWarning):
        assert pj.bootstrap(fit, 200, "cases", random_seed=0).failed / 200 == pytest.approx(0.37, abs=0.1)


@pytest.mark.parametrize(
    ("priors", "advice"),
    [(None, r"Use sample\(\)"), ({"beta": pj.Prior("Normal", sigma=9)}, "default priors")],
)
def test_a_failed_map_fit_is_not_sent_to_map(monkeypatch, priors, advice):
    monkeypatch.setattr(newton, "ITERATIONS", 1)
    with pytest.warns(pj.ConvergenceWarning, match=advice):
        fit = pj.Model("y ~ x", table(), priors=priors).fit("map")
    assert 'method="map"' not in fit.failure


def test_separation_under_a_flat_prior_is_named_and_the_default_priors_fit():
    model = separated("censored", "x + g", "g == 'c'", priors={"beta": "flat"})
    with pytest.warns(pj.ConvergenceWarning, match="Level 'c' of 'g'.* use the default priors"):
        assert not model.fit("map").converged
    assert model.replace(priors=None).fit("map").converged


@pytest.mark.parametrize("method", ["ml", "map"])
def test_an_exact_fit_is_not_sent_to_priors_which_cannot_hold_it(method):
    data = table()
    data.loc[:7, ["g", "y"]] = "tied", 0.3
    model = pj.Model("y ~ g | g", data)
    with pytest.warns(pj.ConvergenceWarning, match="δ diverges for level 'tied'.* fewer terms"):
        assert "priors" not in model.fit(method).failure
    assert model.replace(formula="y ~ g").fit(method).converged
