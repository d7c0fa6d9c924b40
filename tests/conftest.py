"""Tables that many tests share. Fixtures last the whole run, so copy one before changing it."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import bayes_pjsb as pj
from bayes_pjsb import datasets
from bayes_pjsb.cli.main import main
from tests.samples import simulate

# Set in the environment so that it reaches the processes that tests start, and loads no Matplotlib here.
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(scope="session")
def shared_data():
    """The folder of third-party tables, which the repository does not hold."""
    folder = os.environ.get("BAYES_PJSB_DATA")
    if not folder:
        stop = pytest.fail if os.environ.get("BAYES_PJSB_STRICT") else pytest.skip
        stop("BAYES_PJSB_DATA is not set; it names the folder with the COVID-19 files and reference tables")
    path = Path(folder).expanduser().resolve()
    if not path.is_dir():
        pytest.fail(f"BAYES_PJSB_DATA names {path}, which is not a folder")
    return path


@pytest.fixture(scope="session")
def covid(shared_data):
    def refuse(_downloader, url, *_):
        pytest.fail(f"{shared_data} has no intact copy of {url}, and tests never download it")

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BAYES_PJSB_DATA", str(shared_data))
        patch.setattr("pooch.HTTPDownloader.__call__", refuse)
        return datasets.fetch_covid()


@pytest.fixture(scope="session")
def engel():
    return datasets.load_engel()


@pytest.fixture(scope="session")
def engel_posterior(engel):
    return pj.Model("share ~ log(income)", engel).sample(random_seed=1, progressbar=False)


@pytest.fixture(scope="session")
def grouped_posterior():
    """Simulated with beta = (-0.5, 0.4), nu = 1, effect SDs (0.6, 0.3; 0.3 in nu) and a correlation of 0.5."""
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(40), 12), np.tile(np.linspace(-3, 3, 12), 40)
    # Effects with exactly these moments, which 40 random ones would miss by a good deal.
    unit = np.linalg.qr(np.column_stack([np.ones(40), rng.normal(size=(40, 3))]))[0][:, 1:] * np.sqrt(39)
    effects = unit @ np.linalg.cholesky([[0.36, 0.09, 0], [0.09, 0.09, 0], [0, 0, 0.09]]).T
    eta = -0.5 + effects[g, 0] + (0.4 + effects[g, 1]) * x
    y = pj.rpgjsb2(eta=eta, delta=np.exp(1 + effects[g, 2])).rvs(random_state=rng)
    data = {"y": y, "x": x, "g": [f"g{i}" for i in g]}
    model = pj.Model("y ~ x + (1 + x | g) | (1 | g)", data, family="rpgjsb2")
    return model.sample(random_seed=1, progressbar=False)


@pytest.fixture(scope="session")
def reference(shared_data):
    """Reads a file of values that were computed independently of this package."""
    return lambda name: json.loads((shared_data.parent / "reference" / f"{name}.json").read_text())


@pytest.fixture(scope="session")
def covid_model(covid):
    return pj.Model("mort ~ log(surface) + cont | cont", covid, link="cloglog")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command in a folder that holds d.csv, and gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    simulate().to_csv("d.csv", index=False)

    def call(*args):
        try:
            status = main(list(map(str, args))) or 0
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call
