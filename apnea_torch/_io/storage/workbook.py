"""An Excel workbook as tab-separated text, so that the one table reader reads it too."""

import csv
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from functools import lru_cache
from io import BytesIO, StringIO
from pathlib import Path
from typing import Any

from apnea_torch._io.limits import MAX_CELLS, MAX_WORKBOOK_BYTES, TooLargeError, parsing
from apnea_torch._io.storage.archives import Archive

_DAY_ZERO = datetime(1899, 12, 31)  # A time of day past 24 hours comes as a date just after it.

_Rows = list[tuple[Any, ...]]


def is_workbook(archive: Archive) -> bool:
    return "xl/workbook.xml" in archive.members


@lru_cache(maxsize=2)  # Telling a file's format and reading it both need the whole.
def read_workbook(path: Path, packed: bytes) -> tuple[bytes, tuple[str, ...]]:
    """The longest sheet as UTF-8, and a note if other sheets hold anything."""
    archive = Archive(path, packed)
    archive.check_total(MAX_WORKBOOK_BYTES)
    with parsing(path, "xlsx"), warnings.catch_warnings(action="ignore"):
        sheets = list(_sheets(archive))
    lengths = [sum(any(cell is not None for cell in row) for row in rows) for rows in sheets]
    if not any(lengths):
        return b"", ()
    longest = lengths.index(max(lengths))
    note = (
        f"Read sheet {longest + 1} of the {len(sheets)} in {path.name}, which is the longest. "
        "Save any other as a file of its own."
    )
    return _as_text(sheets[longest]).encode(), (note,) if sum(map(bool, lengths)) > 1 else ()


def _sheets(archive: Archive) -> Iterator[_Rows]:
    from openpyxl import load_workbook

    # openpyxl would unpack a member that lies about its size in full, so it gets a checked copy.
    checked = BytesIO()
    with zipfile.ZipFile(checked, "w") as copy:
        for name in archive.members:
            copy.writestr(name, archive.read(name))
    cells = 0
    for sheet in load_workbook(checked, read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # Some writers state too few rows, and the rest would be lost.
        rows = []
        for row in sheet.iter_rows(values_only=True):
            if (cells := cells + len(row) + 1) > MAX_CELLS:
                raise TooLargeError(
                    f"{archive.path}: it is over the limit of {MAX_CELLS:,} cells. Save it as CSV."
                )
            rows.append(row)
        yield rows


def _as_text(rows: _Rows) -> str:
    # A date is stored as its midnight, so only a whole column tells dates from moments.
    timed = {
        column
        for row in rows
        for column, cell in enumerate(row)
        if isinstance(cell, datetime) and cell.time() != time()
    }
    text = StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows([_spelled(cell, i in timed) for i, cell in enumerate(row)] for row in rows)
    return text.getvalue()


def _spelled(cell: Any, with_time: bool) -> str:
    if isinstance(cell, datetime) and cell.year <= 1900:
        cell = cell - _DAY_ZERO
    if isinstance(cell, datetime):
        return cell.isoformat(" ", "milliseconds") if with_time else cell.date().isoformat()
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if cell is None else " ".join(str(cell).split())
