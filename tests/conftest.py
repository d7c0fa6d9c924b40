"""Tables that many tests share. Fixtures last the whole run, so copy one before changing it."""

import os
from pathlib import Path

import pytest

from bayes_pjsb import datasets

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
    def refuse(source, folder):
        pytest.fail(f"{folder} has no intact {source.name}, and tests never download it")

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BAYES_PJSB_DATA", str(shared_data))
        patch.setattr(datasets, "_download", refuse)
        return datasets.fetch_covid()


@pytest.fixture(scope="session")
def engel():
    return datasets.load_engel()
