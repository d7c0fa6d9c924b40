"""Limits on what a ZIP file (a workbook or a saved model) may unpack to."""

import copy
import zipfile
import zlib

from bayes_pjsb.errors import DataError

MAX_UNPACKED_BYTES = 2**30
MAX_MEMBERS = 10_000
# Real tables pack about tenfold. Small files are spared the test, as a constant column packs far better.
MAX_RATIO = 200
RATIO_APPLIES_FROM = 2**26


def check_unpacked_size(archive: zipfile.ZipFile, name: str) -> None:
    """Refuse an archive that is unsafe to unpack in memory, or damaged.

    The limits are 1 GiB unpacked, 10,000 members and, past 64 MiB, 200 times the packed size.

    Parameters
    ----------
    archive : zipfile.ZipFile
        Open for reading.
    name : str
        What to call the file in the message.

    Raises
    ------
    DataError
        Past a limit, or if a member is not what the archive's directory says.

    Examples
    --------
    >>> import io
    >>> with zipfile.ZipFile(io.BytesIO(), "w") as archive:
    ...     archive.writestr("note.txt", "small")
    ...     check_unpacked_size(archive, "notes.zip")
    """
    members = archive.infolist()
    size = sum(member.file_size for member in members)
    packed = sum(member.compress_size for member in members)
    if len(members) > MAX_MEMBERS:
        excess = f"has {len(members):,} parts, and the limit is {MAX_MEMBERS:,}"
    elif size > MAX_UNPACKED_BYTES:
        excess = f"unpacks to {size / 2**20:,.0f} MiB, and the limit is {MAX_UNPACKED_BYTES / 2**20:,.0f} MiB"
    elif size > max(RATIO_APPLIES_FROM, MAX_RATIO * packed):
        excess = f"unpacks to {size / 2**20:,.0f} MiB, over the limit of {MAX_RATIO} times its own size"
    elif all(_is_as_declared(archive, member) for member in members):
        return
    else:
        raise DataError(f"{name} is damaged, encrypted or packed in an unusual way. Save it again.")
    raise DataError(f"{name} {excess}. Save it again with only the data that you need.")


def _is_as_declared(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bool:
    """Whether the size is honest: ZipFile.read inflates a member before it cuts it to the declared size."""
    # zipfile cannot unpack the other methods a piece at a time.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return False
    probe = copy.copy(member)
    probe.file_size += 1
    try:
        with archive.open(probe) as stream:
            pieces = iter(lambda: stream.read(2**20), b"")
            return sum(map(len, pieces)) == member.file_size
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError):
        return False
