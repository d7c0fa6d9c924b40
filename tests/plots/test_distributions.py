import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import bayes_pjsb as pj
from bayes_pjsb.family.links import LINKS


def test_each_list_gets_a_panel_with_the_others_at_their_middle(drawn):
    law = {"delta": 2, "kernel": "normal", "link": "loglog"}
    over_psi, over_alpha = pj.plot_densities(psi=[0.2, 0.3, 0.6], alpha=[1, 4], q=0.25, **law)
    for ax, pairs in ((over_psi, [(0.2, 4), (0.3, 4), (0.6, 4)]), (over_alpha, [(0.3, 1), (0.3, 4)])):
        for curve, (psi, alpha) in zip(drawn(ax, "curve"), pairs, strict=True):
            assert_allclose(curve[:, 1], pj.rpgjsb1(psi, alpha=alpha, q=0.25, **law).pdf(curve[:, 0]))


def test_the_default_is_over_psi_alpha_and_q():
    assert [ax.get_title("left")[-1] for ax in pj.plot_densities()] == ["ψ", "α", "q"]


def test_without_alpha_it_is_the_second_family(drawn):
    (curve,) = drawn(pj.plot_densities(psi=0.3, alpha=None, q=0.9, delta=0.5), "curve")
    assert_allclose(curve[:, 1], pj.rpgjsb2(0.3, 0.5, q=0.9).pdf(curve[:, 0]))


@pytest.mark.parametrize("options", [{"psi": [0.5, 2]}, {"alpha": []}, {"kernel": "t"}])
def test_a_bad_parameter_is_named(options):
    with pytest.raises(pj.SpecError, match=next(iter(options))):
        pj.plot_densities(**options)


def test_every_link_is_drawn_by_group_with_the_models_first(towns, towns_fit, drawn):
    axes = pj.plot_links(towns_fit.model.replace(link="loglog"), x="age", by="kind")
    assert sorted(ax.get_ylabel() for ax in axes) == sorted(f"{link} of rate" for link in LINKS)
    for points, (_, cases) in zip(drawn(axes[0], "data"), towns.groupby("kind"), strict=True):
        assert_allclose(points.T, [cases["age"], -np.log(-np.log(cases["rate"]))])


def test_rows_at_a_limit_are_counted_and_left_out(percent_fit, drawn, said):
    ax, y = pj.plot_links(percent_fit, links="logit"), percent_fit.model.spec.design.y
    assert_allclose(drawn(ax, "data")[0][:, 1], logit(y[y < 100] / 100))
    assert "30 rows at a limit" in said(ax, "note")[0]
