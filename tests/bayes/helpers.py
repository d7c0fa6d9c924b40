"""Checks that several kinds of model go through."""

import numpy as np
import pandas as pd
import pytest

import bayes_pjsb as pj

QUIET = {"random_seed": 1, "progressbar": False}


def assert_same(a, b):
    """Two fits are at one optimum."""
    np.testing.assert_allclose(a.params, b.params, rtol=1e-9, atol=1e-6)
    np.testing.assert_allclose(a.bse, b.bse, rtol=1e-5)
    assert a.llf == pytest.approx(b.llf, abs=1e-7)


def assert_agrees(posterior, fit):
    """As far as a mean and a mode can: those of an SD differ, since its posterior is skewed."""
    assert posterior.converged
    assert list(posterior.params.index) == list(fit.params.index)
    limit = np.where(fit.params.index.str.startswith(("sd_", "corr_")), 0.7, 0.4)
    assert (((posterior.params - fit.params) / posterior.bse).abs() < limit).all()
    np.testing.assert_allclose(posterior.bse, fit.bse, rtol=0.25)


def assert_survives_saving(posterior, folder):
    posterior.save(folder / "posterior.pjsb")
    loaded = pj.load(folder / "posterior.pjsb")
    assert str(loaded.summary()) == str(posterior.summary())
    new = posterior.model.data.head(3)
    pd.testing.assert_frame_equal(loaded.predict(new, q=0.8), posterior.predict(new, q=0.8))
    assert loaded.to_idata().posterior.equals(posterior.to_idata().posterior)


def point_of(fit):
    """The estimate, as values of the variables of `to_pymc()`."""
    layout = fit.model.spec.layout
    return {
        name: fit.theta[where.start if name in layout.scalars else where]
        for name, where in layout.slices.items()
    }
