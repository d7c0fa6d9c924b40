"""A cyclic spline must not join January to December unannounced."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_pjsb as pj

MONTH = np.tile(np.arange(1, 13), 40)
SEASON = np.sin(2 * np.pi * MONTH / 12)
NOISE = 0.05 * np.random.default_rng(1).logistic(size=len(MONTH))
DATA = pd.DataFrame({"month": MONTH, "y": expit(SEASON + NOISE)})


@pytest.mark.parametrize("bounds", ["", ", lower_bound=1", ", lower_bound=1, upper_bound=12"])
def test_joined_ends_are_announced_and_the_advice_finds_the_season(bounds, tmp_path):
    formula = "y ~ cc(month, df=6, constraints='center'{})"
    with pytest.warns(pj.DataWarning, match="1 and 12 as the same point") as warned:
        joined = pj.Model(formula.format(bounds), DATA).fit()
    joined.save(tmp_path / "fit.pjsb")
    pd.testing.assert_frame_equal(pj.load(tmp_path / "fit.pjsb").predict(DATA), joined.predict(DATA))

    advice = re.search(r"write (.*)\.$", str(warned[0].message))[1]
    fit = pj.Model(formula.format(f", {advice}"), DATA).fit()
    np.testing.assert_allclose(fit.predict(DATA)["estimate"], expit(SEASON), atol=0.01)


def test_bounds_that_are_a_cycle_apart_need_no_warning():
    hours = DATA.assign(hour=np.where(MONTH == 12, 24 * (NOISE > 0), 2 * MONTH))
    fit = pj.Model("y ~ cc(hour, 6, None, 0, 24, 'center')", hours, family="rpgjsb2").fit()
    assert np.ptp(fit.predict({"hour": [0, 24]})["estimate"]) < 1e-12
