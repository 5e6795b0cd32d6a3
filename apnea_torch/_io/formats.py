"""Which format a file is in, by its content."""

import re
from enum import Enum
from pathlib import Path

from apnea_torch._errors import InputError
from apnea_torch._io.containers.edf_layout import is_edf
from apnea_torch._io.labels.event_lists import is_domino_events, is_stage_codes, is_ucddb_events
from apnea_torch._io.labels.table import event_layout
from apnea_torch._io.signals.table import is_signal_column
from apnea_torch._io.signals.trace import is_saturation
from apnea_torch._io.tables.table import find_header
from apnea_torch._io.tables.text import to_text

EDF_SUFFIXES = (".edf", ".bdf", ".rec")

_HEAD_BYTES = 2**12


class Format(Enum):
    EDF = "EDF"
    WFDB = "a WFDB header"
    MATLAB = "a MATLAB file"
    TEXT = "text"
    BINARY = "not in a known format"
    EMPTY = "empty"
    ARCHIVE = "an archive or a spreadsheet workbook"
    XML = "XML"
    WFDB_ANNOTATIONS = "a file of WFDB annotations"
    UCDDB_EVENTS = "a list of UCDDB events"
    DOMINO_EVENTS = "a list of DOMINO annotations"
    STAGE_CODES = "a list of sleep stages"
    EVENT_TABLE = "a table of annotations"


LABELS_ONLY = {
    Format.XML,
    Format.WFDB_ANNOTATIONS,
    Format.UCDDB_EVENTS,
    Format.DOMINO_EVENTS,
    Format.STAGE_CODES,
    Format.EVENT_TABLE,
}


def read_head(path: Path) -> bytes:
    if path.exists() and not path.is_file():  # Opening a pipe would wait for ever.
        what = "a folder" if path.is_dir() else "not a regular file"
        raise InputError(f"{path}: it is {what}. Give the path of one file.")
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def head_lines(head: bytes) -> list[str]:
    lines = to_text(head).split("\n")
    return lines[:-1] or lines if len(head) == _HEAD_BYTES else lines


def identify(path: Path) -> Format:
    head = read_head(path)
    if is_edf(head):
        return Format.EDF
    if head.startswith(b"MATLAB "):
        return Format.MATLAB
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        return Format.ARCHIVE
    if path.suffix.lower() in (".apn", ".arousal"):  # They begin with no signature.
        return Format.WFDB_ANNOTATIONS
    lines = head_lines(head)
    filled = [line.strip() for line in lines if line.strip()]
    if not filled:
        return Format.EMPTY
    if filled[0].startswith("<"):
        return Format.XML
    if len(re.findall("[\0-\x08\x0e-\x19]", "".join(filled[:50]))) > 4:
        return Format.BINARY
    if path.suffix.lower() == ".hea":  # wfdb opens a record by this name only.
        return Format.WFDB
    for recognises, found in (
        (is_ucddb_events, Format.UCDDB_EVENTS),
        (is_domino_events, Format.DOMINO_EVENTS),
        (is_stage_codes, Format.STAGE_CODES),
        (_is_event_table, Format.EVENT_TABLE),
    ):
        if recognises(lines):
            return found
    return Format.TEXT


def _is_event_table(lines: list[str]) -> bool:
    """An oximeter's export may open with a summary of its start, end and duration."""
    if (layout := event_layout(lines)) is None:
        return False
    below = find_header(lines[layout.first_row :], is_signal_column, least=2)
    return below is None or below.names == layout.names or not any(map(is_saturation, below.names))
