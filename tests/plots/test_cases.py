import numpy as np
from numpy.testing import assert_allclose
from scipy.special import logit

import bayes_pjsb as pj


def ranges(ax):
    return np.array(next(each for each in ax.collections if each.get_gid() == "range").get_segments())


def test_a_rounded_score_is_a_range_that_stops_at_the_bounds(towns, drawn):
    score = (5 * towns["rate"]).round()
    fit = pj.Model("score ~ age", towns.assign(score=score), bounds=(0, 5), resolution=1).fit(method="map")
    ax = pj.plot_quantile_curves(fit)
    assert_allclose(ranges(ax)[:, 0, 0], towns["age"])
    assert_allclose(ranges(ax)[:, :, 1], np.clip(score.to_numpy()[:, None] + [-0.5, 0.5], 0, 5), atol=1e-12)
    assert not len(drawn(ax, "data")[0])


def test_a_censored_response_is_an_arrow_from_its_threshold(towns, drawn, said):
    ax = pj.plot_links(pj.Model("rate ~ age", towns, censor=(0.3, 0.8)), links="logit")
    for name, rows, end in (("down", towns["rate"] <= 0.3, 0.3), ("up", towns["rate"] >= 0.8, 0.8)):
        assert_allclose(drawn(ax, name)[0].T, [towns["age"][rows], np.full(rows.sum(), logit(end))])
    assert_allclose(drawn(ax, "data")[0][:, 1], logit(towns["rate"][towns["rate"].between(0.3, 0.8)]))
    assert "An arrow" in said(ax, "note")[0]


def test_an_interval_is_a_point_a_range_or_an_arrow(drawn):
    data = {"lo": [0.3, 0.2, 0, 0.6] * 3, "hi": [0.3, 0.5, 0.4, 1] * 3, "x": np.arange(12)}
    ax = pj.plot_quantile_curves(pj.Model("interval(lo, hi) ~ x", data).fit(method="map"))
    firsts = [drawn(ax, name)[0][0] for name in ("data", "down", "up")]
    assert_allclose(firsts, [[0, 0.3], [2, 0.4], [3, 0.6]])
    assert_allclose(ranges(ax)[0], [[1, 0.2], [1, 0.5]])


def test_a_crowd_is_thinned_but_keeps_the_cases_that_stand_apart(large_fit, drawn):
    (points,) = drawn(pj.plot_residuals(large_fit, "x"), "data")
    residuals = large_fit.residuals()
    assert len(points) < len(residuals) / 2
    assert set(residuals[residuals.abs() > 3.9]) <= set(points[:, 1])
