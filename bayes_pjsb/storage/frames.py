"""A frame as plain lists and NumPy arrays, which any version of pandas can rebuild."""

import datetime
import math
import re
from typing import Any

import numpy as np
import pandas as pd


def _label_to_record(label: Any) -> Any:
    if isinstance(label, np.generic) and label.dtype.kind not in "mM":
        label = label.item()
    if isinstance(label, tuple):
        return {"tuple": list(map(_label_to_record, label))}
    if type(label) is datetime.date:
        return {"date": label.isoformat()}
    if isinstance(label, float) and not math.isfinite(label):
        return str(label)
    return label if isinstance(label, str | int | float) else str(label)


def _label_from_record(record: Any) -> Any:
    if not isinstance(record, dict):
        return record
    if "tuple" in record:
        return tuple(map(_label_from_record, record["tuple"]))
    return datetime.date.fromisoformat(record["date"])


def _zone(text: str) -> str:
    """A name by which pandas finds a time zone, from how it prints. Without one, UTC keeps the instants."""
    name = re.sub(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)", r"\1", text)
    try:
        pd.DatetimeTZDtype(tz=name)
    except (KeyError, OSError, TypeError, ValueError):
        return "UTC"
    return name


def _to_record(values: pd.Series | pd.Index) -> dict[str, Any]:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "codes": np.asarray(values.array.codes),
            "categories": _to_record(dtype.categories),
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, pd.DatetimeTZDtype):
        offset = dtype.tz.utcoffset(None)
        zone = _zone(str(dtype.tz if offset is None else datetime.timezone(offset)))
        return {"values": pd.DatetimeIndex(values).tz_convert(None).to_numpy(), "zone": zone}
    if isinstance(dtype, pd.PeriodDtype):
        return {"values": pd.PeriodIndex(values).asi8, "period": str(dtype)}
    array = np.asarray(values)
    if array.dtype.kind in "biufMm":
        return {"values": array}
    codes, labels = pd.factorize(array)
    return {"codes": codes.astype(np.int32), "labels": list(map(_label_to_record, labels))}


def _from_record(record: dict[str, Any]) -> Any:
    if "categories" in record:
        # Two categories become one if they were saved as the same text.
        merged, categories = pd.factorize(_from_record(record["categories"]))
        codes = np.append(merged, -1)[record["codes"]]
        return pd.Categorical.from_codes(codes, categories, record["ordered"])
    if "labels" in record:
        # The code of a missing value is −1, which takes the None.
        labels = np.fromiter([*map(_label_from_record, record["labels"]), None], dtype=object)
        return labels[record["codes"]]
    if "zone" in record:
        return pd.DatetimeIndex(record["values"], tz="UTC").tz_convert(_zone(record["zone"]))
    if "period" in record:
        return pd.arrays.PeriodArray(record["values"], dtype=pd.api.types.pandas_dtype(record["period"]))
    if not isinstance(record["values"], np.ndarray):
        raise TypeError("a column of its data is not an array")
    return record["values"]


def frame_to_record(frame: pd.DataFrame) -> dict[str, Any]:
    index = frame.index
    return {
        "columns": [[name, _to_record(column)] for name, column in frame.items()],
        "index": [
            [None if name is None else _label_to_record(name), _to_record(index.get_level_values(j))]
            for j, name in enumerate(index.names)
        ],
        "first_line": frame.attrs.get("first_line"),
    }


def frame_from_record(record: dict[str, Any]) -> pd.DataFrame:
    levels = [pd.Index(_from_record(level), name=_label_from_record(name)) for name, level in record["index"]]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    frame = pd.DataFrame({name: _from_record(column) for name, column in record["columns"]}, index=index)
    if record.get("first_line") is not None:
        frame.attrs["first_line"] = int(record["first_line"])
    return frame
