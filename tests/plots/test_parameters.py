import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_pjsb as pj


@pytest.mark.parametrize("parameter", ["log_alpha", "beta[age]"])
def test_the_profile_crosses_its_line_at_the_profile_interval(towns_fit, drawn, parameter):
    ax = pj.plot_profile(towns_fit, parameter, level=0.9)
    (curve,), (limit,) = drawn(ax, "curve"), drawn(ax, "limit")
    assert_allclose(curve[:, 1], towns_fit.profile(curve[:, 0], parameter), atol=1e-6)
    ends = towns_fit.model.fit(small_sample=False).conf_int(0.9, method="profile").loc[parameter]
    assert_allclose(np.interp(ends, *curve.T), limit[:, 1], atol=0.02)


def test_a_failed_fit_levels_off_and_has_no_interval(failed_fit, drawn, said):
    ax = pj.plot_profile(failed_fit)
    (curve,) = drawn(ax, "curve")
    assert abs(curve[curve[:, 0] < -9, 1]).max() < 0.01
    assert curve[-1, 1] < -2
    assert not drawn(ax, "limit")
    assert "did not converge" in said(ax, "note")[0]


def test_a_posterior_has_the_profile_of_its_map(engel_posterior, drawn):
    ax = pj.plot_profile(engel_posterior, values=[1, 0])
    assert_allclose(drawn(ax, "curve")[0][:, 1], engel_posterior.map.profile([0, 1]))
    assert ax.get_ylabel() == "Change in log posterior"


def test_a_fixed_alpha_has_no_profile(towns_fit):
    with pytest.raises(pj.SpecError, match="RPGJSB2 fixes α"):
        pj.plot_profile(towns_fit.model.replace(family="rpgjsb2").fit())


def test_the_normal_curve_of_the_map_lies_over_the_draws(engel_posterior, drawn):
    mode, draws = engel_posterior.map, engel_posterior.draws
    for ax, name in zip(pj.plot_normal_approximation(engel_posterior), draws, strict=True):
        (curve,) = drawn(ax, "curve")
        assert ax.get_xlabel() == name
        assert_allclose(curve[:, 1], stats.norm(mode.params[name], mode.bse[name]).pdf(curve[:, 0]))
        assert_allclose(np.unique(ax.patches[0].get_xy()[:, 0]), np.histogram_bin_edges(draws[name], 40))


def test_the_normal_approximation_needs_draws_and_a_known_name(towns_fit, engel_posterior):
    with pytest.raises(pj.SpecError, match=r"Pass model.sample"):
        pj.plot_normal_approximation(towns_fit)
    with pytest.raises(pj.SpecError, match="Did you mean 'log_alpha'"):
        pj.plot_normal_approximation(engel_posterior, "logalpha")


def test_the_normal_approximation_covers_the_sds_of_group_effects(grouped_posterior, drawn):
    for ax in pj.plot_normal_approximation(grouped_posterior):
        x, density = drawn(ax, "curve")[0].T
        draws = grouped_posterior.draws[ax.get_xlabel()]
        assert abs(x[density.argmax()] - draws.mean()) < draws.std()


def test_a_profile_that_is_interpolated_agrees_with_the_computed_one(large_fit, drawn):
    values, heights = drawn(pj.plot_profile(large_fit), "curve")[0][3::8].T
    assert_allclose(heights, large_fit.profile(values), atol=0.005)


def test_a_regression_for_alpha_is_profiled_in_its_intercept(towns_fit):
    fit = towns_fit.model.replace(alpha_formula="age").fit(method="map")
    assert pj.plot_profile(fit).get_xlabel() == "log_alpha[Intercept]"


def test_a_likelihood_without_an_upper_limit_has_no_profile(engel):
    data = engel.head(40).assign(kind=["a"] * 20 + ["b"] * 19 + ["c"])
    with pytest.warns(pj.ConvergenceWarning, match="δ diverges"):
        fit = pj.Model("share ~ kind | kind", data).fit("ml")
    assert fit.profile([0, 1]).isna().all()
    assert all(len(line.get_xdata()) <= 1 for line in pj.plot_profile(fit).lines)
