import matplotlib.pyplot as plt
import numpy as np
from numpy.testing import assert_allclose

import bayes_pjsb as pj


def test_each_panel_has_the_share_of_its_cases_below_each_quantile(towns, towns_fit, drawn, said):
    axes = pj.plot_calibration(towns_fit, q=[0.8, 0.2], by="kind", level=0.9)
    table = towns_fit.calibration([0.2, 0.8], "kind", level=0.9)
    for ax, (kind, cases) in zip(axes, towns.groupby("kind"), strict=True):
        shares = [(cases["rate"] < towns_fit.predict(cases, q=q)["estimate"]).mean() for q in (0.2, 0.8)]
        assert ax.get_title("left") == f"Calibration, kind = {kind}"
        assert_allclose(drawn(ax, "estimate")[0][:, 1] + [20, 80], 100 * np.array(shares))
        assert said(ax, "share") == [f"{share:.1%}" for share in shares]
        bars = np.array(ax.collections[0].get_segments())[:, :, 1] + [[20], [80]]
        assert_allclose(bars, 100 * table.loc[table["kind"] == kind, ["lower", "upper"]])


def test_one_axes_holds_all_bands_of_new_cases(towns, towns_fit, drawn, said):
    ax = pj.plot_calibration(towns_fit, by="age", new=towns[:60], bands=3, ax=plt.subplots()[1])
    assert len(drawn(ax, "estimate")) == len(ax.get_legend().get_texts()) == 3
    assert "new cases, 60 in all" in said(ax, "note")[0]
