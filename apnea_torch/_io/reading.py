"""From a user's file to a Night."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, get_args

from apnea_torch._errors import InputError
from apnea_torch._io.containers.wfdb_header import record_files
from apnea_torch._io.discovery import find_labels, find_recordings, names_stages
from apnea_torch._io.formats import (
    EDF_SUFFIXES,
    LABELS_ONLY,
    Format,
    head_lines,
    identify,
    read_head,
)
from apnea_torch._io.labels import event_lists
from apnea_torch._io.labels.edf import read_edf_annotations, read_embedded_annotations
from apnea_torch._io.labels.hugcdn import read_hugcdn_labels
from apnea_torch._io.labels.labelling import Hypopneas, Labels, label
from apnea_torch._io.labels.marks import Sheet, only_stages
from apnea_torch._io.labels.scoring_xml import read_scoring_xml
from apnea_torch._io.labels.table import read_event_table
from apnea_torch._io.labels.wfdb_annotations import read_wfdb_annotations
from apnea_torch._io.limits import damaged, opening
from apnea_torch._io.signals.edf import read_edf
from apnea_torch._io.signals.hugcdn import read_hugcdn
from apnea_torch._io.signals.table import read_signal_table, signal_layout
from apnea_torch._io.signals.trace import Trace
from apnea_torch._io.signals.wfdb_records import read_wfdb
from apnea_torch._io.tables.stamps import DateOrder
from apnea_torch._night import Night

__all__ = ["check_options", "find_recordings", "read_night"]

LabelPolicy = Literal["read", "try", "skip"]

_SIGNAL_READERS: dict[Format, Callable[[Path, str | None], Trace]] = {
    Format.EDF: read_edf,
    Format.WFDB: read_wfdb,
    Format.MATLAB: read_hugcdn,
}
_LABEL_READERS: dict[Format, Callable[[Path, DateOrder | None], Sheet]] = {
    Format.EDF: lambda path, _: read_edf_annotations(path),
    Format.MATLAB: lambda path, _: read_hugcdn_labels(path),
    Format.XML: lambda path, _: read_scoring_xml(path),
    Format.WFDB_ANNOTATIONS: lambda path, _: read_wfdb_annotations(path),
    Format.STAGE_CODES: lambda path, _: event_lists.read_stage_codes(path),
    Format.UCDDB_EVENTS: event_lists.read_ucddb_events,
    Format.DOMINO_EVENTS: event_lists.read_domino_events,
    Format.EVENT_TABLE: read_event_table,
    Format.TEXT: read_event_table,  # Which says what such a table needs.
}


def read_night(
    path: str | os.PathLike[str],
    *,
    annotations: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None,
    channel: str | None = None,
    date_order: DateOrder | None = None,
    hypopneas: Hypopneas = "all",
    labels: LabelPolicy = "read",
) -> Night:
    """Read a recording's SpO2 at 1 Hz, with its events, epoch flags and sleep stages.

    Args:
        path: EDF, BDF, WFDB, HuGCDN2014-OXI, or an oximeter's table. See docs/formats.md.
        annotations: The file or files of labels. By default, those in and beside the recording.
        channel: The channel or column that holds SpO2.
        date_order: `dmy` or `mdy`, for dates such as 05/01/2024 that leave it open.
        hypopneas: Which scored hypopneas count: `all`, `desat3_or_arousal`, `desat3` or `desat4`.
        labels: `try` turns a fault in the labels into a note; `skip` reads the signal alone.

    Raises:
        InputError: A file is missing, damaged, ambiguous, over a limit, or holds no SpO2.
    """
    check_options(date_order=date_order, hypopneas=hypopneas, labels=labels)
    recording = Path(path)
    with opening(recording):
        recording = _header_of(recording)
        found = identify(recording)
        trace = _read_trace(recording, found, channel, date_order)
    scoring = Labels()
    if labels != "skip":
        try:
            with opening(recording):
                scoring = label(
                    trace, _sheets(recording, found, annotations, date_order), hypopneas
                )
        except InputError as fault:
            if labels == "read":
                raise
            scoring.notes.append(f"The labels were not used. {fault}")
    return Night(
        trace.spo2,
        events=scoring.events or (),
        start=trace.start,
        name=recording.stem,
        scored=scoring.events is not None,
        flags=scoring.flags,
        asleep=scoring.asleep,
        channel=trace.channel,
        notes=tuple(filter(None, (*trace.notes, trace.clock.note, *scoring.notes))),
    )


def check_options(**options: Any) -> None:
    """Refuse a value that `read_night` does not know for date_order, hypopneas or labels."""
    choices = {"date_order": DateOrder, "hypopneas": Hypopneas, "labels": LabelPolicy}
    for name, value in options.items():
        if value not in get_args(choices[name]) and (name, value) != ("date_order", None):
            known = ", ".join(get_args(choices[name]))
            raise InputError(f"{name}={value} is not known. Choose from {known}.")


def _header_of(path: Path) -> Path:
    """A WFDB record may be named by its signal file, or by no file at all."""
    if path.suffix.lower() in (".dat", ".mat") and path.with_suffix(".hea").is_file():
        return path.with_suffix(".hea")
    if not path.exists() and (header := Path(f"{path}.hea")).is_file():
        return header
    if path.suffix.lower() == ".dat" and path.is_file():
        for header in sorted(path.parent.glob("*.hea")):
            if path in record_files(header):
                return header
    return path


def _read_trace(
    path: Path, found: Format, channel: str | None, date_order: DateOrder | None
) -> Trace:
    if found in _SIGNAL_READERS:
        return _SIGNAL_READERS[found](path, channel)
    if path.suffix.lower() in EDF_SUFFIXES and not signal_layout(head_lines(read_head(path))):
        raise damaged(path, "it is empty" if found is Format.EMPTY else "it has no EDF header")
    # With its SpO2 under an unknown name, a table with a column of events looks like labels.
    if found is Format.TEXT or (found is Format.EVENT_TABLE and channel is not None):
        return read_signal_table(path, channel, date_order)
    if found in LABELS_ONLY:
        raise InputError(
            f"{path}: it is {found.value} and holds no SpO2 signal. "
            "Give the recording that it belongs to."
        )
    raise InputError(
        f"{path}: it is {found.value}. Give EDF, BDF, a WFDB header (.hea), "
        "or a table saved as CSV with a time column and an SpO2 column."
    )


def _sheets(
    recording: Path,
    found: Format,
    annotations: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None,
    date_order: DateOrder | None,
) -> list[Sheet]:
    """The sheets of labels, the one that takes precedence first."""
    if annotations is None:
        sheets = [_read_sheet(path, date_order) for path in find_labels(recording)]
        return sheets + ([read_embedded_annotations(recording)] if found is Format.EDF else [])
    named = [annotations] if isinstance(annotations, str | os.PathLike) else annotations
    paths = [Path(path) for path in named]
    sheets = [
        read_embedded_annotations(path)
        if found is Format.EDF and path.samefile(recording)
        else _read_sheet(path, date_order)
        for path in paths
    ]
    # Naming the events must not turn an AHI over sleep into one over the whole recording.
    if not any(only_stages(sheet.marks) for sheet in sheets):
        sheets += [_read_sheet(p, date_order) for p in find_labels(recording) if names_stages(p)]
        if found is Format.EDF:
            own = read_embedded_annotations(recording)
            sheets.append(Sheet(recording, only_stages(own.marks), lists_events=False))
    return sheets


def _read_sheet(path: Path, date_order: DateOrder | None) -> Sheet:
    found = identify(path)
    if found not in _LABEL_READERS:
        raise InputError(
            f"{path}: it is {found.value}, so its annotations cannot be read. "
            "Give a table with the header onset,duration,kind, or remove the file."
        )
    return _LABEL_READERS[found](path, date_order)
