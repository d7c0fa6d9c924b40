import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_pjsb as pj
from bayes_pjsb.storage.frames import frame_from_record, frame_to_record
from tests.samples import simulate

ROWS = 36
DATA = simulate(ROWS)
CODES = np.arange(ROWS) % 3
TIMES = pd.date_range("2021-03-20", periods=ROWS, freq="13h", tz="UTC")
NAIVE = TIMES.tz_localize(None)
ZONES = [
    "UTC", "Europe/London", "dateutil/Europe/London", tz.gettz("America/Argentina/Salta"), tz.tzutc(),
    tz.tzoffset("IST", 19800), datetime.timezone(datetime.timedelta(hours=-3), "CET"),
]  # fmt: skip

labels = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4) | st.dates() | st.datetimes()
    | st.binary(max_size=2) | st.decimals(allow_nan=False) | st.timedeltas(),
    lambda inner: st.tuples(inner, inner),
    max_leaves=3,
)  # fmt: skip
levels = st.one_of(
    st.lists(labels, min_size=3, max_size=3).map(lambda v: pd.Index(np.fromiter(v, object)[CODES], dtype=object)),
    st.sampled_from([*ZONES, tz.tzlocal()]).map(TIMES.tz_convert),
    st.sampled_from(["int8", "uint64", "float32", "bool", "Int64", "string", "category", "int64[pyarrow]"]).map(
        pd.Index(CODES).astype
    ),
    st.sampled_from(
        [
            pd.RangeIndex(5, 5 + 2 * ROWS, 2), NAIVE, NAIVE.as_unit("s"), NAIVE.where(CODES > 0), NAIVE - NAIVE[0],
            NAIVE.to_period("D"), NAIVE.to_period("Q-MAR"), pd.interval_range(0, ROWS),
            pd.CategoricalIndex(pd.cut(DATA["x"], 3)), pd.CategoricalIndex(TIMES.tz_convert(ZONES[2])),
            pd.CategoricalIndex(np.array([decimal.Decimal(1), "1", 2.5], object)[CODES]),
            pd.Index([None, *range(1, ROWS)], dtype="Int64"), pd.Index(CODES + 1j),
            pd.Index(pd.Series(TIMES).astype("timestamp[us, tz=UTC][pyarrow]")),
        ]
    ),
)  # fmt: skip
indexes = st.builds(
    lambda each, names: (each[0] if len(each) == 1 else pd.MultiIndex.from_arrays(each)).set_names(
        names[: len(each)]
    ),
    st.lists(levels, min_size=1, max_size=2),
    st.permutations([None, "id", 0, ("a", "b")]),
)


def three(*values, dtype=None):
    return pd.Series(list(values), dtype=dtype).take(CODES).reset_index(drop=True)


def with_gap(column):
    return column.where(column.index != 4)


ORDERED = pd.CategoricalDtype(["none", "low", "mid", "high"], ordered=True)
# A column, and terms that read it.
COLUMNS = [
    (three("low", "mid", "high", dtype=ORDERED), ["v", "I(v > 'low')", "C(v >= 'high')", "I((v > 'none') * x)"]),
    (with_gap(three("low", "mid", "high", dtype=ORDERED)), ["C(v, contr.poly)", "I(v < 'high')"]),
    (three(3, 2, 1, dtype=pd.CategoricalDtype([3, 1, 2], ordered=True)), ["v", "I(v > 1)"]),
    (three("b", "a", "c", dtype=pd.CategoricalDtype(["c", "z", "b", "a"])), ["v", "I(v == 'a')"]),
    (three(1.0, "b", 2.5, dtype="category"), ["v"]),
    (pd.cut(DATA["z"], 3), ["v"]),
    *((three("b", "a", "c", dtype=t), ["v", "I(v > 'a')"]) for t in (object, "string", "string[pyarrow]")),
    *((three(0, 1, 100, dtype=t), ["v", "C(v)", "C(v // 2)", "I(v**2)"]) for t in ("int8", "uint64", object)),
    *((with_gap(three(0, 1, 7, dtype=t)), ["v", "C(v)", "C(v // 2)"]) for t in ("Int64", "int32[pyarrow]")),
    *((three(0.1, 0.8, 2, dtype=t), ["v", "C(v)", "I(v > 0.8)"]) for t in ("float16", "float32", "Float32")),
    (three(*map(decimal.Decimal, ("0.10", "0.8", "2"))), ["v", "C(v)"]),
    (three(True, False, True), ["v", "C(v)", "I(~v)"]),
    *((with_gap(three(True, False, True, dtype=t)), ["v", "C(v)"]) for t in ("boolean", object)),
    (three(*pd.to_datetime(["2020-01-01 00:00", "2020-01-02 00:00", "2020-01-02 12:30"])), ["C(v)"]),
    (three(*TIMES.tz_convert(ZONES[2])[[0, 1, -1]]), ["C(v)"]),
    (three(*pd.to_timedelta(["1D", "2D", "36h"])), ["C(v)"]),
    (three(*NAIVE.date[::12]), ["C(v)"]),
    (three(*NAIVE.to_period("D")[::12]), ["C(v)"]),
    (three(*NAIVE.normalize()[::12], dtype="category"), ["v"]),
]  # fmt: skip
TERMS = [(column, term) for column, terms in COLUMNS for term in terms]


def fitted(term, table):
    return pj.Model(f"y ~ {term}", table, family="rpgjsb2").fit()


def reloaded(fit, folder):
    fit.save(folder / "fit.pjsb")
    return pj.load(folder / "fit.pjsb")


@pytest.mark.filterwarnings("ignore:Dropped 1 row")
@pytest.mark.parametrize(("column", "term"), TERMS, ids=[f"{column.dtype}-{term}" for column, term in TERMS])
def test_the_models_rows_are_predicted_alike_as_new_rows(column, term, tmp_path):
    table = DATA.assign(v=column)
    fit = fitted(term, table)
    expected = fit.predict()
    for result in (fit, reloaded(fit, tmp_path)):
        pd.testing.assert_frame_equal(result.predict(table).dropna(), expected, check_index_type=False)
        np.testing.assert_allclose(result.predict(table.iloc[[0]]), expected.iloc[[0]])


@pytest.mark.filterwarnings("ignore:Dropped 1 row")
@pytest.mark.filterwarnings("ignore:Constructing a DataFrame from a list of sequences")
@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(index=indexes, case=st.sampled_from(TERMS))
def test_what_saves_loads(index, case, tmp_path_factory):
    column, term = case
    fit = fitted(term, DATA.assign(v=column).set_axis(index))
    before, after = fit.predict(), reloaded(fit, tmp_path_factory.mktemp("saved")).predict()
    np.testing.assert_array_equal(after, before)
    assert after.index.names == before.index.names
    for j in range(index.nlevels):
        for was, now in zip(before.index.get_level_values(j), after.index.get_level_values(j), strict=True):
            assert same_label(was, now), (was, now)


def same_label(was, now):
    """A label that a file cannot hold comes back as its text."""
    if isinstance(was, tuple):
        return all(map(same_label, was, now))
    return (pd.isna(was) and pd.isna(now)) or now == str(was) or now == was


@pytest.mark.parametrize("zone", ZONES, ids=str)
def test_an_index_keeps_its_local_time(zone):
    index = TIMES.tz_convert(zone)
    loaded = frame_from_record(frame_to_record(DATA.set_axis(index))).index
    assert [time.isoformat() for time in loaded] == [time.isoformat() for time in index]


def test_a_file_that_names_a_dateutil_zone_by_its_path_loads():
    record = frame_to_record(DATA.set_axis(TIMES))
    record["index"][0][1]["zone"] = str(tz.gettz("Europe/London"))
    assert frame_from_record(record).index.equals(TIMES.tz_convert("Europe/London"))
