import json
from concurrent.futures import Executor, Future
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import special, stats

import bayes_pjsb as pj
from bayes_pjsb.studies.simulation.cell import Cell
from bayes_pjsb.studies.simulation.paper_design import paper_design

SMALL = {"kernels": "logistic", "links": "logit", "n": 60, "replicates": 20}


def placeholder(formula, n, **options):
    rng = np.random.default_rng(1)
    data = {"y": rng.uniform(size=n), "x": rng.normal(size=n), "w": rng.integers(1, 4, n)}
    return pj.Model(formula, pd.DataFrame(data), **options)


class Counting(Executor):
    """Runs each batch at once, but leaves all after the first `stop` pending."""

    def __init__(self, stop=None):
        self.stop, self.futures = stop, []

    def submit(self, function, *arguments):
        future = Future()
        if self.stop is None or len(self.futures) < self.stop:
            future.set_result(function(*arguments))
        self.futures.append(future)
        return future


def test_measures_and_their_errors_are_those_of_normal_theory():
    n, replicates, sigma = 10, 20_000, 0.5
    model = placeholder("y ~ 1", n, family="rpgjsb2", kernel="normal")
    truth = {"nu[Intercept]": -np.log(sigma), "beta[Intercept]": 1.0}
    row = pj.simulate_study({"mean": (model, truth)}, replicates=replicates, methods="ml", level=0.9).iloc[0]
    sd, se = sigma / np.sqrt(n), stats.chi(n - 1, scale=sigma / n)
    coverage = 2 * stats.t.cdf(special.ndtri(0.95) * np.sqrt((n - 1) / n), n - 1) - 1
    expected = {
        "bias": (0, sd),
        "sd": (sd, sd / np.sqrt(2)),
        "mean_se": (se.mean(), se.std()),
        "coverage": (coverage, np.sqrt(coverage * (1 - coverage))),
    }
    for name, (value, spread) in expected.items():
        error = spread / np.sqrt(replicates)
        assert row[name] == pytest.approx(value, abs=4 * error)
        assert row[f"{name}_mcse"] == pytest.approx(error, rel=0.05)
    assert (row["truth"], row["converged"], row["failed"], row["replicates"]) == (1, 1, 0, replicates)


@pytest.mark.parametrize("changes", [{}, {"kernel": "normal", "link": "cloglog"}])
@pytest.mark.parametrize("priors", [None, "flat", {"beta[x]": pj.Prior("Normal", mu=1, sigma=0.1)}])
def test_each_replicate_is_what_a_user_would_get_from_that_sample(changes, priors):
    model = placeholder("y ~ x + offset(0.1 * w) | x", 80, q=0.3, priors=priors, bounds=(0, 10), weights="w")
    cell = Cell.of("a", (model.replace(family="rpgjsb2"), [-0.5, 0.4, 1.0, 0.2]), changes)
    samples = cell._samples(cell.fitted, 3, np.random.default_rng(0))
    cell.__dict__["_samples"] = lambda *_: samples
    found = cell.replicates(["ml", "map"], 0.9, 3, 0, 0)
    rows = model.data.loc[model.data.index.repeat(model.data["w"])]
    probes = rows.iloc[(0.4 * rows["x"] + 0.1 * rows["w"]).argsort().to_numpy()]
    probes = probes.iloc[[int(share * len(rows)) for share in (0.1, 0.5, 0.9)]]
    for member, u in enumerate(samples.response.middle):
        sample = cell.fitted.replace(data=rows.assign(y=10 * samples.family.from_link(u)), weights=None)
        for method, ours in zip(["ml", "map"], found[:, :, member], strict=True):
            fit = sample.fit(method, small_sample=False)
            theirs = np.column_stack([fit.params, fit.conf_int(0.9), fit.bse]).T
            np.testing.assert_allclose(ours[:, :4], theirs, atol=1e-6)
            if changes:
                np.testing.assert_allclose(
                    ours[:3, 4:].T, fit.predict(probes, level=0.9).iloc[:, 1:], rtol=1e-5
                )


def test_under_another_link_the_samples_keep_their_law():
    cell = Cell.of("a", (placeholder("y ~ 1", 50, q=0.2), [0.3, 0.5, -0.4]), {"link": "loglog"})
    u = cell._samples(cell.fitted, 200, np.random.default_rng(0)).response.middle.ravel()
    law = pj.rpgjsb1(eta=0.3, delta=np.exp(0.5), alpha=np.exp(-0.4), q=0.2)
    assert stats.kstest(np.exp(-np.exp(-u)), law.cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("change", "known"),
    [
        ({"fit_kernel": "normal"}, ["beta"] * 2),
        ({"fit_link": "probit"}, []),
        ({"fit_link": "logit"}, ["beta", "beta", "nu", "nu", "log_alpha"]),
    ],
)
def test_a_parameter_that_changes_its_meaning_has_no_truth(change, known):
    table = pj.simulate_study(**SMALL, q=0.5, methods="map", **change)
    judged = table["truth"].notna()
    assert table["parameter"][judged].str.partition("[")[0].tolist() == [*known, "psi", "psi", "psi"]
    assert table.loc[~judged, ["bias", "coverage"]].isna().all(axis=None)
    assert table["mean"].notna().all()


def test_the_quantile_has_its_true_value_and_an_honest_standard_error():
    table = pj.simulate_study(**SMALL | {"n": 500, "replicates": 1000}, q=0.5, methods="ml", fit_link="logit")
    psi = table.tail(3)
    assert (psi["bias"].abs() < 0.2 * psi["sd"]).all()
    np.testing.assert_allclose(psi["mean_se"], psi["sd"], rtol=4 / np.sqrt(2000))


def test_samples_with_no_estimate_are_counted():
    table = pj.simulate_study(kernels="normal", links="logit", q=0.5, n=100, replicates=300).set_index(
        "method"
    )
    ml = table.loc["ml"].iloc[0]
    assert 15 < ml["failed"] < 75
    assert ml["converged"] == pytest.approx(1 - ml["failed"] / 300)
    assert ml["bias_mcse"] == pytest.approx(ml["sd"] / np.sqrt(300 - ml["failed"]))
    assert (table.loc["map", "failed"] == 0).all()


def test_a_cell_in_which_every_fit_fails_has_no_measures():
    model = placeholder("y ~ x", 3)
    table = pj.simulate_study({"tiny": (model, [0, 1, 0, 0])}, replicates=5, methods="ml")
    assert (table["failed"] == 5).all()
    assert table[["mean", "sd", "mean_se", "coverage"]].isna().all(axis=None)


def test_a_cell_is_the_same_in_any_study_and_differs_by_seed():
    whole = pj.simulate_study(replicates=3)
    assert (whole["cell"].nunique(), len(whole)) == (36, 360)
    narrowed = {"kernels": "normal", "links": "loglog", "q": 0.9, "n": 200, "methods": "map", "replicates": 3}
    rows = whole.query("cell == 'normal-loglog-q0.9-n200' and method == 'map'").reset_index(drop=True)
    assert_frame_equal(pj.simulate_study(**narrowed), rows, check_exact=True)
    assert (pj.simulate_study(**narrowed, random_seed=1)["mean"] != rows["mean"]).all()


def test_the_true_values_are_the_papers(shared_data):
    path = shared_data.parent / "reference" / "paper_simulation.csv"
    cells = pd.read_csv(path).groupby(["kernel", "link", "q", "n"])["truth"]
    ours = paper_design(None, None, None, None, 0).values()
    assert {(m.kernel, m.link, m.q, m.nobs): truth for m, truth in ours} == cells.agg(tuple).to_dict()


def test_the_published_table_comes_from_this_code():
    published = pd.read_csv(Path(__file__).parents[3] / "benchmarks" / "results" / "simulation.csv")
    table = pj.simulate_study(kernels="logistic", links="logit", q=0.5, n=100)
    rows = published.query("cell == 'logistic-logit-q0.5-n100'").reset_index(drop=True)
    assert_frame_equal(table, rows, check_dtype=False, atol=1e-6)


def test_an_interrupted_study_cancels_the_rest_and_resumes(tmp_path, monkeypatch):
    from bayes_pjsb.studies.simulation.checkpoint import Checkpoint

    def keep_and_stop(*arguments, keep=Checkpoint.keep):
        keep(*arguments)
        raise KeyboardInterrupt

    study = SMALL | {"replicates": 260, "fit_kernel": "normal"}
    stopped, resumed, idle = Counting(stop=3), Counting(), Counting()
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "keep", keep_and_stop)
        with pytest.raises(KeyboardInterrupt):
            pj.simulate_study(**study, folder=tmp_path, executor=stopped)
    assert [future.cancelled() for future in stopped.futures] == [False] * 3 + [True] * 3
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cell-001.json", "study.json"]
    whole = pj.simulate_study(**study)
    for executor, batches in ((resumed, 4), (idle, 0)):
        table = pj.simulate_study(**study, folder=tmp_path, executor=executor)
        assert_frame_equal(table, whole, check_exact=True)
        assert len(executor.futures) == batches


@pytest.mark.parametrize(
    "change",
    [
        {"replicates": 21},
        {"random_seed": 1},
        {"level": 0.9},
        {"methods": "ml"},
        {"n": 61},
        {"fit_link": "probit"},
    ],
)
def test_a_folder_from_other_settings_is_refused(tmp_path, change):
    pj.simulate_study(**SMALL, q=0.5, folder=tmp_path)
    with pytest.raises(pj.SpecError, match="other settings"):
        pj.simulate_study(**SMALL | change, q=0.5, folder=tmp_path)


def test_a_folder_from_another_design_is_refused(tmp_path):
    model, truth = placeholder("y ~ x", 40, family="rpgjsb2"), [0, 1, 0]
    prior = {"beta": pj.Prior("Normal", sigma=1.00001)}
    model = model.replace(priors=prior)
    pj.simulate_study({"NA": (model, truth)}, replicates=2, folder=tmp_path)
    assert set(pj.simulate_study({"NA": (model, truth)}, replicates=2, folder=tmp_path)["cell"]) == {"NA"}
    for entry in [
        (model, [0, 1, 0.1]),
        (model.replace(data=model.data.assign(x=model.data["x"] + 1e-9)), truth),
        (model.replace(priors={"beta": pj.Prior("Normal", sigma=1.00002)}), truth),
    ]:
        with pytest.raises(pj.SpecError, match="other settings: cells"):
            pj.simulate_study({"NA": entry}, replicates=2, folder=tmp_path)


def test_a_damaged_folder_is_named(tmp_path):
    pj.simulate_study(**SMALL, q=0.5, folder=tmp_path)
    for damage in ('{"cell": [', json.dumps([])):
        (tmp_path / "cell-001.json").write_text(damage)
        with pytest.raises(pj.DataError, match=r"cell-001\.json.*Delete it"):
            pj.simulate_study(**SMALL, q=0.5, folder=tmp_path)
    (tmp_path / "study.json").unlink()
    with pytest.raises(pj.SpecError, match="unknown study"):
        pj.simulate_study(**SMALL, q=0.5, folder=tmp_path)


def test_bad_options():
    model = placeholder("y ~ x", 40)
    for message, options in {
        "true values at q": {"q": 0.25},
        "Unknown kernel": {"kernels": "cauchy"},
        "Unknown fit_link": {"fit_link": "log"},
        "Unknown method": {"methods": "nuts"},
        "at least 2": {"replicates": 1},
        "must be a dict": {"design": model},
        "a model and its true values": {"design": {"a": model}},
        "one finite true value": {"design": {"a": (model, [0, 1])}},
        "for each of beta": {"design": {"a": (model, {"beta[z]": 1})}},
        "picks among the paper's": {"design": {"a": (model, [0, 1, 0, 0])}, "n": 100},
        "squeezed": {"design": {"a": (model.replace(boundary="squeeze"), [0, 1, 0, 0])}},
    }.items():
        with pytest.raises(pj.SpecError, match=message):
            pj.simulate_study(**options)
