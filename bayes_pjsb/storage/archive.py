"""A saved file's container: a zip archive of one JSON record and the NumPy arrays that it refers to."""

import hashlib
import io
import json
import math
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.errors import DataError, in_python
from bayes_pjsb.io.archives import check_unpacked_size
from bayes_pjsb.output import atomic

FORMAT = "bayes-pjsb"
_RECORD = "result.json"


def _checksum(record: dict[str, Any], archive: zipfile.ZipFile) -> str:
    """The SHA-256 hash of the record's values and the arrays' CRCs. It shows an edit, and is no signature."""
    arrays = sorted(
        (each.filename, each.CRC) for each in archive.infolist() if each.filename.endswith(".npy")
    )
    return hashlib.sha256(json.dumps([record, arrays]).encode()).hexdigest()


def write(path: str | os.PathLike[str], version: int, record: dict[str, Any]) -> None:
    """Write the record as JSON, with each of its arrays as a member of its own."""
    # Stored, not deflated: draws barely shrink, and a constant column would pass for a zip bomb.
    with atomic(path) as partial:
        with zipfile.ZipFile(partial, "w") as archive:

            def store(value: Any) -> Any:
                if isinstance(value, np.generic):
                    return value.item()
                name = f"{len(archive.namelist())}.npy"
                with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, value, allow_pickle=False)
                return {"$array": name}

            text = json.dumps({"format": FORMAT, "version": version, **record}, default=store)
            plain = json.loads(text)
            plain["checksum"] = _checksum(plain, archive)
            archive.writestr(zipfile.ZipInfo(_RECORD), json.dumps(plain, indent=1), zipfile.ZIP_STORED)
        with zipfile.ZipFile(partial) as archive:
            # What is saved must load.
            check_unpacked_size(archive, str(path))


def damaged(path: str | os.PathLike[str], cause: object) -> DataError:
    detail = f"it lacks {cause}" if isinstance(cause, KeyError) else str(cause).rstrip(".")
    return DataError(
        f"Cannot load '{path}': it is damaged, or is no saved result ({detail}). "
        "Use another copy, or fit and save again."
    )


def _array(content: bytes) -> Array:
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError("an array has an unknown layout")
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    # The header alone decides how much memory NumPy asks for.
    if dtype.kind not in "biufMm" or math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise ValueError("an array does not match its header")
    return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)


def _resolve(node: Any, archive: zipfile.ZipFile, unread: set[str]) -> Any:
    if isinstance(node, list):
        return [_resolve(item, archive, unread) for item in node]
    if not isinstance(node, dict):
        return node
    if "$array" in node:
        # Once each, or a small file could ask for one large array many times.
        unread.remove(node["$array"])
        return _array(archive.read(node["$array"]))
    return {key: _resolve(value, archive, unread) for key, value in node.items()}


def read(path: str | os.PathLike[str], newest: int) -> tuple[int, Any]:
    """The file's format version, which may be up to `newest`, and its record."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise DataError(
            f"There is no file '{path}'. Give the path of a file that {in_python('save()', '--out')} wrote."
        )
    try:
        with zipfile.ZipFile(file) as archive:
            check_unpacked_size(archive, str(path))
            record = json.loads(archive.read(_RECORD))
            if not isinstance(record, dict) or record["format"] != FORMAT:
                raise ValueError("it is another program's")
            version = record["version"]
            if type(version) is not int or version < 1:
                raise ValueError("its version is not a positive whole number")
            if version > newest:
                raise DataError(
                    f"'{path}' has format version {version}, which is newer than the {newest} that "
                    "this release reads. Upgrade bayes-pjsb."
                )
            # Formats 1 and 2 have no checksum.
            if "checksum" in record and record.pop("checksum") != _checksum(record, archive):
                raise ValueError("it was changed after it was saved")
            del record["format"], record["version"]
            return version, _resolve(record, archive, set(archive.namelist()))
    except DataError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise damaged(path, error) from None
