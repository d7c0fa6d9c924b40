"""A model of a file is the model of the values that were written to it."""

from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from pyarrow import parquet

import bayes_pjsb as pj

ROWS = 120
GROUP = np.arange(ROWS) % 4
RNG = np.random.default_rng(3)
X = RNG.normal(size=ROWS).round(3)
Y = (1 / (1 + np.exp(2 - 0.8 * X - 0.6 * GROUP - 0.7 * RNG.normal(size=ROWS)))).round(3)
LONG_IDS = [123456789012345601 + i for i in range(4)]


def write(columns, path):
    """Save a dict of lists, in which None is missing, in the format that the suffix names."""
    frame = pd.DataFrame(columns, dtype=object)
    if path.suffix == ".csv":
        frame.to_csv(path, index=False)
    elif path.suffix == ".parquet":
        parquet.write_table(pa.table(columns), path)
    elif path.suffix == ".dta":
        frame.infer_objects().to_stata(path, write_index=False)
    elif path.suffix == ".sav":
        pyreadstat.write_sav(frame.infer_objects(), str(path))
    else:
        book = openpyxl.Workbook()
        for row in [list(frame), *frame.to_numpy().tolist()]:
            book.active.append(row)
        book.save(path)
    return path


def medians(fit, new):
    return fit.predict(new).select_dtypes("number").to_numpy()


@pytest.mark.parametrize("suffix", ["dta", "parquet"])
@pytest.mark.parametrize(
    ("y", "options"),
    [
        (np.maximum(Y, 0.05), {"censor": (0.05, None)}),
        (np.maximum(Y, 0.05), {"censor": ("limit", None)}),
        (np.minimum(Y, 0.6), {"bounds": (0, 0.6), "boundary": "inflate"}),
        (np.minimum(Y, 2 / 3), {"censor": (None, 2 / 3)}),
        (Y.round(1), {"resolution": 0.1}),
    ],
)
def test_single_precision_in_a_file_meets_thresholds_bounds_and_grids(tmp_path, suffix, y, options):
    table = pd.DataFrame({"y": y, "x": X, "limit": 0.05})
    narrow = table.astype({"y": "float32", "limit": "float32"})
    path = tmp_path / f"table.{suffix}"
    if suffix == "dta":
        narrow.to_stata(path, write_index=False)
    else:
        narrow.to_parquet(path)
    expected = pj.Model("y ~ x", table, **options).fit()
    assert_allclose(pj.Model("y ~ x", path, **options).fit().params, expected.params, rtol=1e-8)


def test_a_labelled_code_leaves_a_stata_float_in_single_precision(tmp_path):
    table = pd.DataFrame({"y": np.float32([0.05, 99, 0.3])})
    table.to_stata(tmp_path / "a.dta", write_index=False, value_labels={"y": {99: "refused"}})
    assert pj.read_table(tmp_path / "a.dta")["y"].tolist() == [0.05, "refused", 0.3]
    assert pj.read_table(tmp_path / "a.dta", na_values="refused")["y"].dtype == np.float32
    assert pj.read_table(tmp_path / "a.dta", na_values=0.3)["y"].isna().tolist() == [False, False, True]


SOURCES = {
    "dict": dict,
    "polars": pl.DataFrame,
    "pyarrow": pa.table,
    "nullable": lambda columns: pd.DataFrame(columns | {"g": pd.array(columns["g"], dtype="Int64")}),
    "objects": lambda columns: pd.DataFrame(columns | {"g": pd.Series(columns["g"], dtype=object)}),
}
LABELS = [
    *((source, LONG_IDS) for source in [*SOURCES, "csv", "parquet"]),
    *((source, list(map(str, LONG_IDS))) for source in ["dta", "sav", "xlsx"]),
    ("csv", [10**21 + i for i in range(4)]),
    ("csv", [*LONG_IDS[:3], "other"]),
    ("parquet", list(map(Decimal, LONG_IDS))),
    *((source, ["007", "7", "08", "9"]) for source in ["csv", "xlsx", "dta", "parquet"]),
    *((source, ["1.1", "1.10", "1.2", "2"]) for source in ["csv", "xlsx"]),
]


@pytest.mark.filterwarnings("ignore:Dropped 1 row")
@pytest.mark.parametrize("term", ["C(g)", "(1 | g)"])
@pytest.mark.parametrize(("source", "labels"), LABELS)
def test_distinct_labels_stay_distinct_in_fits_new_rows_and_saved_files(tmp_path, source, labels, term):
    def given(columns):
        return SOURCES[source](columns) if source in SOURCES else write(columns, tmp_path / f"table.{source}")

    def columns(names):
        return {"y": Y.tolist(), "x": X.tolist(), "g": [None, *(names[i] for i in GROUP[1:])]}

    expected = pj.Model(f"y ~ x + {term}", columns("abcd"), missing="drop").fit()
    fit = pj.Model(f"y ~ x + {term}", given(columns(labels)), missing="drop").fit()
    fit.save(tmp_path / "saved")
    new = given({"x": [0.5] * 5, "g": [*labels[::-1], None]})
    wanted = medians(expected, {"x": [0.5] * 5, "g": [*"dcba", None]})
    for each in (fit, pj.load(tmp_path / "saved")):
        assert_allclose(medians(each, new), wanted, rtol=1e-4)


def test_new_rows_whose_labels_became_numbers_match_one_level_or_are_refused(tmp_path):
    labels = np.array(["007", "7", "08", "9"])[GROUP].tolist()
    fit = pj.Model("y ~ C(g)", {"y": Y, "g": labels}).fit()
    assert_allclose(medians(fit, write({"g": ["08"]}, tmp_path / "a.csv")), medians(fit, {"g": ["08"]}))
    with pytest.raises(pj.DataError, match="may be the level '007' or '7'"):
        fit.predict(write({"g": ["007"]}, tmp_path / "a.csv"))
    with pytest.warns(pj.DataWarning, match="'007', '7' are different levels"):
        pj.Model("y ~ g", {"y": Y, "g": labels})


def test_long_labels_that_arrive_as_floats_are_pointed_out():
    ids = np.array(LONG_IDS)[GROUP] * np.array([1, 1, 2, 2])[GROUP]
    with pytest.warns(pj.DataWarning, match="lost their last digits"):
        pj.Model("y ~ C(g)", {"y": Y, "g": ids.astype(float)})
    with pytest.raises(pj.DataError, match="lost their last digits"):
        pj.Model("y ~ C(g)", {"y": Y, "g": ids}).fit().predict({"g": ids.astype(float)})


@pytest.mark.filterwarnings("ignore:Dropped 1 row")
def test_long_labels_with_a_gap_are_distinct_clusters():
    table = {"y": [None, *Y[1:]], "x": X}
    ids = [None, *(LONG_IDS[0] + i % 30 for i in range(1, ROWS))]
    model = pj.Model("y ~ x", table, missing="drop")
    expected = model.fit(cov="cluster", groups=np.arange(ROWS) % 30).bse
    for groups in (pd.Series(ids, dtype="Int64"), pl.Series(ids)):
        assert_allclose(model.fit(cov="cluster", groups=groups).bse, expected)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("mark", [".", ","])
def test_cells_below_a_limit_are_censored_there(tmp_path, suffix, mark):
    cells = [f"<0{mark}35" if y < 0.35 else f"{y}".replace(".", mark) if suffix == "csv" else y for y in Y]
    path = write({"y": cells, "x": X}, tmp_path / f"table.{suffix}")
    expected = pj.Model("y ~ x", {"y": np.maximum(Y, 0.35), "x": X}, censor=(0.35, None)).fit()
    assert_allclose(pj.Model("y ~ x", path, censor=(0.35, None)).fit().params, expected.params, rtol=1e-8)
    with pytest.raises(pj.DataError, match="Put a number in each"):
        pj.Model("x ~ y", path, bounds=(-9, 9))
