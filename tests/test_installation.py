"""A short tour that uses each dependency once. `make test-versions` runs it at the ends of the declared ranges."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayes_pjsb as pj
from bayes_pjsb.cli.main import main

FORMULA = "share ~ log(income)"


@pytest.fixture(scope="module")
def model(engel):
    return pj.Model(FORMULA, engel, q=0.9)


def test_a_fit_with_a_closed_form(engel):
    fit = pj.Model(FORMULA, engel, family="rpgjsb2", kernel="normal").fit()
    slope, intercept = np.polyfit(np.log(engel["income"]), np.log(engel["share"] / (1 - engel["share"])), 1)
    np.testing.assert_allclose(fit.params.iloc[:2], [intercept, slope], rtol=1e-6)


@pytest.mark.filterwarnings("error::FutureWarning:bayes_pjsb")
def test_both_routes_reach_one_mode(model):
    np.testing.assert_allclose(model.find_MAP().params, model.fit("map").params, rtol=1e-6)


def test_sampling_saving_and_arviz(engel_posterior, tmp_path):
    fit = engel_posterior.model.fit("map")
    assert engel_posterior.converged
    assert ((engel_posterior.params - fit.params) / fit.bse).abs().max() < 0.5
    engel_posterior.save(tmp_path / "posterior.pjsb")
    loaded = pj.load(tmp_path / "posterior.pjsb")
    assert str(loaded.summary()) == str(engel_posterior.summary())
    assert loaded.idata.log_likelihood["y"].shape == (4, 1000, 235)


def test_a_run_too_short_to_check_has_a_summary(engel_posterior):
    with pytest.warns(pj.ConvergenceWarning):
        short = engel_posterior.model.sample(5, 20, 2, 1, progressbar=False, cores=1, max_treedepth=4)
    assert "Pareto k is above" in str(short.summary())


@pytest.mark.parametrize("writer", ["csv", "parquet", "excel"])
def test_reading_a_file(engel, tmp_path, writer):
    path = tmp_path / f"engel.{'xlsx' if writer == 'excel' else writer}"
    getattr(engel, f"to_{writer}")(path, index=False)
    pd.testing.assert_frame_equal(pj.read_table(path), engel.reset_index(drop=True))


def test_a_plot(model):
    fit = model.fit()
    heights = np.concatenate([line.get_ydata() for line in pj.plot_qq(fit).lines])
    plt.close("all")
    assert np.abs(fit.residuals().to_numpy()[:, None] - heights).min(axis=1).max() < 1e-9


def test_the_command_line_writes_a_report_and_a_fit(model, engel, tmp_path):
    engel.to_csv(tmp_path / "engel.csv", index=False)
    (tmp_path / "engel.toml").write_text(f'data = "engel.csv"\nformula = "{FORMULA}"\nq = 0.9\n')
    with pytest.raises(SystemExit) as stop:
        main(["run", str(tmp_path / "engel.toml"), "--out", str(tmp_path / "results")])
    assert stop.value.code == 0
    assert "log(income)" in (tmp_path / "results" / "report.html").read_text(encoding="utf-8")
    np.testing.assert_allclose(pj.load(tmp_path / "results" / "result.pjsb").params, model.fit().params)
