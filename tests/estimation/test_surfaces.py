"""Cyclic smooths and surfaces."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import expit, logit

import bayes_pjsb as pj
from benchmarks.surfaces import covered, simulated

NORMAL = {"family": "rpgjsb2", "kernel": "normal"}


def wave(x, z):
    return z * np.sin(2 * np.pi * (x + z / 3))


def sample(truth=wave, n=400, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(size=(2, n))
    y = expit(truth(x, z) + rng.normal(0, 0.3, n))
    return pd.DataFrame({"x": x, "z": z, "y": y, "g": rng.choice(["a", "b"], n), "w": rng.normal(5, 1, n)})


def fitted(fit, new=None):
    return logit(fit.predict(new, level=None)["estimate"].to_numpy())


@pytest.fixture(scope="module")
def data():
    return sample()


@pytest.mark.parametrize(
    ("terms", "edf", "values"),
    [
        ("s(x, period=1, k=10)", 5.33, [-0.3251, 0.0079, 0.4143, 0.4082, 0.0711]),
        ("s(x, z, k=8)", 22.42, [-0.1581, -0.46, 0.0849, 0.186, -0.1456]),
        ("s(x, z, period=(1, None), k=8)", 18.13, [-0.152, -0.5131, 0.1311, 0.1773, -0.1499]),
    ],
)
def test_they_agree_with_mgcv(data, terms, edf, values):
    """The values are those of benchmarks/surfaces.R, whose standard errors are 0.04 to 0.19."""
    fit = pj.Model(f"y ~ {terms}", data, **NORMAL).fit()
    np.testing.assert_allclose(fitted(fit)[:5], values, atol=0.005)
    assert 1 + fit.smooths["edf"].item() == pytest.approx(edf, rel=0.02)


def test_a_surface_grows_in_the_variable_that_needs_it():
    def ripples(x, z):
        return np.sin(35 * x) * np.cos(6 * z)

    data = sample(ripples, 1500)
    fit = pj.Model("y ~ s(x, z)", data).fit()
    first, second = fit.state.spec.layout.smooths[0].term.basis.margins
    assert first.k > second.k
    band = logit(fit.predict())
    assert ripples(data["x"], data["z"]).between(band["lower"], band["upper"]).mean() > 0.9


def test_a_surface_on_thirty_rows_has_an_estimate_that_does_not_pass_through_them():
    for seed in range(10):
        fit = pj.Model("y ~ s(x, z)", simulated("hill", 30, seed)).fit()
        assert fit.converged
        assert fit.smooths["edf"].item() < 20


@pytest.mark.parametrize(("name", "seed"), [("hill", 11), ("ring", 51)])
def test_a_fit_that_came_out_skewed_finds_no_pattern_in_noise(name, seed):
    assert not pj.Model("y ~ s(x, z)", simulated(name, 150, seed)).fit().warnings


@pytest.mark.parametrize("seed", [533, 543, 584])
def test_plain_ripples_are_not_taken_for_noise(seed):
    """By REML of the logits, these samples' ripples beat the maximum at a near plane by 6 or more."""
    data = simulated("ripples", 150, seed)
    error = fitted(pj.Model("y ~ s(x, z)", data).fit()) - data["truth"]
    assert error.std() < 0.75 * data["truth"].std()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows"), [("hill", 150), ("ripples", 150), ("ripples", 1000), ("ring", 150)]
)
def test_bands_cover_a_true_surface(name, rows):
    shares = [covered(name, rows, seed) for seed in range(30)]
    assert np.mean(shares) + 2 * np.std(shares) / np.sqrt(30) > 0.93


def test_the_map_is_blank_far_from_the_cases(data):
    corner = data[(data["x"] < 0.5) | (data["z"] < 0.5)]
    ax = pj.plot_smooths(pj.Model("y ~ s(x, z)", corner).fit())
    bands = next(each for each in ax.collections if each.get_gid() == "surface").get_paths()
    assert any(band.contains_point((0.25, 0.75)) for band in bands)
    assert not any(band.contains_point((0.8, 0.8)) for band in bands)
    plt.close(ax.figure)


@pytest.mark.slow
def test_the_posterior_of_a_surface_agrees_with_its_map_fit(data):
    model = pj.Model("y ~ s(x, z, period=(1, None), k=6) | s(x, period=1, k=5)", data, **NORMAL)
    band = logit(model.fit("map").predict())
    posterior = model.sample(draws=1000, tune=500, chains=2, random_seed=0)
    se = (band["upper"] - band["lower"]) / 3.92
    assert (abs(fitted(posterior) - band["estimate"]) / se).mean() < 0.3
    assert list(posterior.smooths.index) == ["beta[s(x, z)]", "nu[s(x)]"]


def test_a_long_tailed_variable_needs_no_transform(data):
    skewed = data.assign(z=np.exp(12 * data["z"]))
    error = fitted(pj.Model("y ~ s(x, z)", skewed).fit()) - wave(data["x"], data["z"])
    assert error.std() < 0.1


@pytest.mark.parametrize("terms", ["s(t)", "s(t, z)", "s(t, period=1000)"])
def test_correlated_residuals_are_named_and_do_not_grow_the_basis(terms):
    rng = np.random.default_rng(0)
    t = np.arange(1000)
    noise = lfilter([1], [1, -0.6], rng.normal(0, 0.3, 1000))
    series = pd.DataFrame(
        {"t": t, "z": rng.uniform(size=1000), "y": expit(np.sin(2 * np.pi * t / 1000) + noise)}
    )
    model = pj.Model(f"y ~ {terms}", series.sample(frac=1, random_state=0))
    with pytest.warns(pj.DataWarning, match='serially correlated along .t. .about 0.[5-7].*cov="serial"'):
        fit = model.fit()
    assert fit.smooths["k"].item() == (144 if "z" in terms else 10)
    assert not model.fit(cov="serial", time="t").warnings
    assert not model.fit(cov="cluster", groups=model.data["t"] // 25).warnings


def test_a_shock_shared_by_the_rows_of_one_day_does_not_grow_the_basis():
    rng = np.random.default_rng(0)
    day = np.arange(200).repeat(6)
    y = expit(np.sin(day / 40) + rng.normal(0, 0.3, 200)[day] + rng.normal(0, 0.3, len(day)))
    model = pj.Model("y ~ s(day)", {"day": day, "y": y})
    with pytest.warns(pj.DataWarning, match="rows with the same 'day' are correlated"):
        assert model.fit().smooths["k"].item() == 10
    assert not model.fit(cov="cluster", groups="day").warnings
    assert not model.replace(formula="y ~ s(day) + (1 | day)").fit().warnings


def test_a_cyclic_smooth_joins_with_two_derivatives_and_takes_any_value(data):
    fit = pj.Model("y ~ s(day, period=365)", data.assign(day=365 * data["x"])).fit()
    # Each side of the join is a cubic, which four points determine.
    steps = np.arange(4.0)
    after = np.polyfit(steps, fitted(fit, {"day": steps}), 3)
    before = np.polyfit(-steps, fitted(fit, {"day": 365 - steps}), 3)
    np.testing.assert_allclose(after[1:], before[1:], rtol=1e-6)
    np.testing.assert_allclose(fitted(fit, {"day": [-700, 395, 3680]}), fitted(fit, {"day": [30]})[0])
    assert list(fit.params.index) == ["beta[Intercept]", "nu[Intercept]", "log_alpha"]


@pytest.mark.parametrize("period", [None, 1])
def test_units_and_the_order_of_the_variables_change_nothing(data, period):
    fit = pj.Model(f"y ~ s(x, z, period=({period}, None))", data).fit("map")
    other = data.assign(x=24 * data["x"], z=1e4 * data["z"] + 2e5)
    again = pj.Model(f"y ~ s(z, x, period=(None, {period and 24}))", other).fit("map")
    np.testing.assert_allclose(again.predict(), fit.predict(), atol=2e-4)
    np.testing.assert_allclose(again.smooths["edf"], fit.smooths["edf"], atol=0.02)


def test_a_surface_beside_a_margin_is_the_same_model_split_in_two(data):
    # Only a cyclic variable has the same spline alone as in a surface.
    surface = "s(x, z, period=(1, None), k=6)"
    whole = pj.Model(f"y ~ {surface}", data).fit()
    split = pj.Model(f"y ~ s(x, period=1, k=6) + {surface}", data).fit()
    np.testing.assert_allclose(fitted(split), fitted(whole), atol=2e-3)
    assert split.smooths["edf"].sum() == pytest.approx(whole.smooths["edf"].item(), abs=0.05)
    assert split.wald_test_terms().loc["beta[s(x, z)]", "pvalue"] < 1e-6


@pytest.mark.parametrize("terms", ["s(x, z)", "s(x, z, period=(1, None))"])
def test_the_tabulated_surface_is_the_predictor_less_its_mean(data, terms):
    fit = pj.Model(f"y ~ {terms}", data).fit()
    surface = fit.smooth_curves()
    np.testing.assert_allclose(surface["estimate"], fitted(fit, surface) - fitted(fit).mean(), atol=1e-8)


def test_by_gives_each_level_its_own_surface():
    flat = sample(lambda x, z: 0 * x, seed=1).assign(g="b")
    both = pd.concat([sample().assign(g="a"), flat], ignore_index=True)
    fit = pj.Model("y ~ s(x, z, by=g, period=(1, None), k=(6, 5)) | g", both, **NORMAL).fit()
    assert fit.smooths["k"].tolist() == [30, 30]
    assert fit.smooths.loc["beta[s(x, z):g[a]]", "pvalue"] < 1e-6
    # The levels share no parameter.
    for _, own in both.groupby("g"):
        alone = pj.Model("y ~ s(x, z, period=(1, None), k=(6, 5))", own, **NORMAL).fit()
        np.testing.assert_allclose(fitted(fit, own), fitted(alone), atol=0.005)


def test_a_surface_is_saved_with_its_basis(data, tmp_path):
    fit = pj.Model("y ~ s(x, z, period=(1, None), k=5) | s(x, period=1)", data).fit()
    fit.save(tmp_path / "fit.pjsb")
    loaded = pj.load(tmp_path / "fit.pjsb")
    new = {"x": [-0.3, 0.5], "z": [0.2, 1.4]}
    pd.testing.assert_frame_equal(loaded.predict(new, q=0.9), fit.predict(new, q=0.9))
    pd.testing.assert_frame_equal(loaded.smooths, fit.smooths)


def test_straight_parts_are_in_params_but_not_printed(data):
    fit = pj.Model("y ~ w + s(x, z, k=5)", data).fit()
    summary = fit.summary()
    for name in ("beta[x]", "beta[z]", "beta[x:z]"):
        assert name in fit.params
        assert name in summary.to_frame().index
        assert name not in str(summary) + summary._repr_html_()
    assert "beta[w]" in str(summary)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ te(x, z)", r"s\(x, z\)"),
        ('y ~ t2(x, z, bs=c("cc", "cr"), k=5)', r"period=\(365, None\)"),
        ("y ~ g:te(x, z)", r"s\(x, z\)"),
        ("y ~ ti(x, z)", "interaction alone"),
        ('y ~ s(x, bs="cc")', "period=365"),
        ("y ~ s(x, z, period=1)", "which variable is cyclic"),
        ("y ~ s(x, period=0)", "positive number"),
        ("y ~ s(x, z, w)", "two for a surface"),
        ("y ~ s(x, x)", "same variable twice"),
        ("y ~ s(x, z) + s(z, x)", "repeated"),
        ("y ~ s(x, g)", "by=g"),
        ("cbind(k, n - k) ~ x", "'k ~ ...' with trials=\"n\""),
        ("k | trials(n) ~ x", "'k ~ ...' with trials=\"n\""),
        ("cbind(k, failures) ~ x", "successes plus the failures"),
    ],
)
def test_other_spellings_and_mistakes_name_the_remedy(data, formula, remedy):
    with pytest.raises((pj.SpecError, pj.DataError), match=remedy):
        pj.Model(formula, data)
